// Outlines by marching squares, and the isodose lines that are drawn with them.

import { el, svg } from "./dom.js";

/** For each pattern of a cell's corners, the pairs of its sides that the outline joins. Side k runs from corner k to the next. */
const CUTS = ["", "30", "01", "31", "12", "3012", "02", "32", "23", "02", "0123", "12", "31", "01", "30", ""];
const CORNERS = [
  [0, 0],
  [1, 0],
  [1, 1],
  [0, 1],
];
/** In % of a prescription, each with its dashes. */
const LINES = [
  { percent: 50, dashes: "1 4" },
  { percent: 95, dashes: "none" },
  { percent: 107, dashes: "6 3" },
];
/** By prescription, highest first. They differ from the colours of the dose and of the structures. */
const COLOURS = ["#000000", "#5b2a86", "#00524a", "#6b4200"];

/**
 * An SVG path along which the value crosses `level`. Where a voxel has no value, it runs midway.
 * @param {number} width @param {number} height
 * @param {(column: number, line: number) => number | undefined} valueAt @param {number} level
 */
export function outline(width, height, valueAt, level) {
  let path = "";
  for (let line = -1; line < height; line++) {
    for (let column = -1; column < width; column++) {
      const values = CORNERS.map(([x, y]) => valueAt(column + x, line + y) ?? NaN);
      const sides = CUTS[values.reduce((pattern, value, corner) => pattern + (Number(value >= level) << corner), 0)];
      [...sides].map(Number).forEach((from, index) => {
        const to = (from + 1) % 4;
        const crossing = (level - values[from]) / (values[to] - values[from]);
        const part = Number.isNaN(crossing) ? 0.5 : crossing;
        const [x, y] = [0, 1].map((axis) => CORNERS[from][axis] + part * (CORNERS[to][axis] - CORNERS[from][axis]));
        path += `${index % 2 ? "L" : "M"}${(column + x + 0.5).toFixed(2)} ${(line + y + 0.5).toFixed(2)}`;
      });
    }
  }
  return path;
}

/** Each line's dose, name and look. @param {number[]} prescriptions */
export function isodoses(prescriptions) {
  return [...new Set(prescriptions)]
    .sort((a, b) => b - a)
    .flatMap((prescription, rank) =>
      LINES.map(({ percent, dashes }) => ({
        dose: (percent * prescription) / 100,
        name: `${percent} % of ${prescription} Gy`,
        look: { class: "isodose", stroke: COLOURS[rank % COLOURS.length], "stroke-dasharray": dashes },
      })),
    );
}

/** @param {ReturnType<typeof isodoses>} lines */
export function isodoseKey(lines) {
  const entry = (/** @type {(typeof lines)[number]} */ { name, look }) =>
    el(
      "span",
      {},
      svg("svg", { width: 26, height: 8, "aria-hidden": "true" }, svg("path", { ...look, d: "M0 4H26" })),
      name,
    );
  return el("p", { class: "hint isodose-key" }, ...lines.map(entry));
}
