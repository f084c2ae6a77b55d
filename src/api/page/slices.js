// The dose in three planes of its grid, with the outlines of the structures.

import { colourBar, ticks } from "./chart.js";
import { ramp } from "./colours.js";
import { el, fill, hint, svg } from "./dom.js";
import { figure } from "./words.js";

const PIXELS = 420;
/** Each plane's fixed axis, and those that run down and across it: 0 is z, 1 is y and 2 is x. */
const PLANES = [
  [0, 1, 2],
  [1, 0, 2],
  [2, 0, 1],
];
/** Marching squares: for each pattern of a cell's corners, the pairs of its sides that the outline joins. */
const CUTS = ["", "30", "01", "31", "12", "3012", "02", "32", "23", "02", "0123", "12", "31", "01", "30", ""];
const SIDES = [
  [0.5, 0],
  [1, 0.5],
  [0.5, 1],
  [0, 0.5],
];

/** The part of the grid that holds any structure, and the matrix row at each of its voxels. */
class Box {
  /** @param {Grid} grid @param {Record<string, number[]>} structures */
  constructor(grid, structures) {
    const [, ny, nx] = grid.shape_zyx;
    this.place = (/** @type {number} */ row) => {
      const voxel = grid.voxel_of_row[row];
      return [Math.floor(voxel / nx / ny), Math.floor(voxel / nx) % ny, voxel % nx];
    };
    const [low, high] = [[...grid.shape_zyx], [0, 0, 0]];
    for (const row of Object.values(structures).flat()) {
      this.place(row).forEach(
        (at, axis) => ([low[axis], high[axis]] = [Math.min(low[axis], at), Math.max(high[axis], at)]),
      );
    }
    // Wide enough to show the dose around them where no structure is the body.
    const margins = grid.spacing_mm.map((mm) => Math.ceil(40 / mm));
    const [first, last] = [[...high], [...low]];
    const near = (/** @type {number[]} */ place) =>
      place.every((at, axis) => at >= low[axis] - margins[axis] && at <= high[axis] + margins[axis]);
    const rows = grid.voxel_of_row.map((_, row) => row).filter((row) => near(this.place(row)));
    for (const row of rows) {
      this.place(row).forEach(
        (at, axis) => ([first[axis], last[axis]] = [Math.min(first[axis], at), Math.max(last[axis], at)]),
      );
    }
    this.first = first;
    this.size = last.map((at, axis) => Math.max(1, at - first[axis] + 1));
    this.strides = [this.size[1] * this.size[2], this.size[2], 1];
    this.rows = new Int32Array(this.size[0] * this.strides[0]).fill(-1);
    for (const row of rows)
      this.rows[this.place(row).reduce((sum, at, axis) => sum + (at - first[axis]) * this.strides[axis], 0)] = row;
  }
}

/** @param {number} width @param {number} height @param {(column: number, line: number) => boolean} isInside */
function outline(width, height, isInside) {
  let path = "";
  for (let line = -1; line < height; line++) {
    for (let column = -1; column < width; column++) {
      const corners = [
        isInside(column, line),
        isInside(column + 1, line),
        isInside(column + 1, line + 1),
        isInside(column, line + 1),
      ];
      const sides = CUTS[corners.reduce((pattern, inside, corner) => pattern + (Number(inside) << corner), 0)];
      [...sides].forEach((side, index) => {
        const [x, y] = SIDES[Number(side)];
        path += `${index % 2 ? "L" : "M"}${column + x + 0.5} ${line + y + 0.5}`;
      });
    }
  }
  return path;
}

/**
 * Bands of equal dose. The dose is bilinear between voxels, over those that have one.
 * @param {HTMLCanvasElement} canvas @param {number} width @param {number} height
 * @param {(column: number, line: number) => number | undefined} doseAt @param {number[]} marks
 */
function wash(canvas, width, height, doseAt, marks) {
  const image = new ImageData(canvas.width, canvas.height);
  const bands = marks.slice(1).map((_, index) => [...ramp(index / (marks.length - 2)), 255]);
  for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
    const x = (((pixel % canvas.width) + 0.5) * width) / canvas.width - 0.5;
    const y = ((Math.floor(pixel / canvas.width) + 0.5) * height) / canvas.height - 0.5;
    let [sum, total] = [0, 0];
    for (let corner = 0; corner < 4; corner++) {
      const [column, line] = [Math.floor(x) + (corner & 1), Math.floor(y) + (corner >> 1)];
      const dose = doseAt(column, line);
      const weight = dose === undefined ? 0 : (1 - Math.abs(x - column)) * (1 - Math.abs(y - line));
      sum += weight * (dose ?? 0);
      total += weight;
    }
    if (total >= 0.5)
      image.data.set(bands[Math.min(bands.length - 1, Math.max(0, Math.floor(sum / total / marks[1])))], 4 * pixel);
  }
  canvas.getContext("2d")?.putImageData(image, 0, 0);
}

export class SliceView {
  /** @param {Grid} grid @param {Record<string, number[]>} structures @param {Map<string, Pen>} pens @param {Set<string>} shown */
  constructor(grid, structures, pens, shown) {
    this.grid = grid;
    this.box = new Box(grid, structures);
    this.members = new Map(Object.entries(structures).map(([name, rows]) => [name, new Set(rows)]));
    this.pens = pens;
    this.shown = shown;
    /** @type {ArrayLike<number>} */
    this.dose = [];
    this.marks = [0, 1, 2];
    this.readOut = hint("Point at a slice to read its dose. Outlines follow the structures ticked above.");
    this.readOut.classList.add("screen");
    this.planes = PLANES.map((axes) => this.#plane(axes));
    this.bar = el("div");
    this.element = el(
      "div",
      {},
      el("div", { class: "slices" }, ...this.planes.map((plane) => plane.element)),
      this.bar,
      this.readOut,
    );
  }

  /** @param {number[]} axes */
  #plane([fixed, down, across]) {
    const { box, grid } = this;
    const [width, height] = [box.size[across], box.size[down]];
    const extents = box.size.map((count, axis) => count * grid.spacing_mm[axis]);
    const pixels = (/** @type {number} */ axis) =>
      Math.max(1, Math.round((PIXELS * extents[axis]) / Math.max(...extents)));
    const canvas = el("canvas", {
      width: pixels(across),
      height: pixels(down),
      role: "img",
      "aria-label": `Dose in a plane of constant ${"zyx"[fixed]}`,
    });
    const outlines = svg("svg", {
      viewBox: `0 0 ${width} ${height}`,
      preserveAspectRatio: "none",
      "aria-hidden": "true",
    });
    const slider = el("input", { type: "range", min: 0, max: box.size[fixed] - 1, input: () => draw() });
    const position = el("span");
    /** z runs up the picture. @param {number} column @param {number} line */
    const rowAt = (column, line) => {
      if (column < 0 || column >= width || line < 0 || line >= height) return -1;
      return box.rows[
        slice * box.strides[fixed] +
          (down ? line : height - 1 - line) * box.strides[down] +
          column * box.strides[across]
      ];
    };
    let slice = 0;
    const draw = () => {
      slice = slider.valueAsNumber;
      const mm = (grid.origin_mm?.[fixed] ?? 0) + (box.first[fixed] + slice) * grid.spacing_mm[fixed];
      position.textContent = slider.ariaValueText = `${"zyx"[fixed]} = ${figure(mm)} mm`;
      wash(canvas, width, height, (column, line) => this.dose[rowAt(column, line)], this.marks);
      const paths = [...this.pens].flatMap(([name, { colour }]) => {
        const members = this.shown.has(name) && this.members.get(name);
        return members
          ? [{ d: outline(width, height, (column, line) => members.has(rowAt(column, line))), stroke: colour }]
          : [];
      });
      fill(
        outlines,
        ...paths.map(({ d }) => svg("path", { class: "halo", d })),
        ...paths.map((path) => svg("path", path)),
      );
    };
    const pointermove = (/** @type {PointerEvent} */ event) => {
      const { left, top, width: wide, height: tall } = canvas.getBoundingClientRect();
      const row = rowAt(
        Math.floor(((event.clientX - left) * width) / wide),
        Math.floor(((event.clientY - top) * height) / tall),
      );
      const names = [...this.members].filter(([, members]) => members.has(row)).map(([name]) => name);
      this.readOut.textContent =
        row < 0 ? "No dose is known here." : `${this.dose[row].toFixed(1)} Gy in ${names.join(", ") || "no structure"}`;
    };
    const picture = el("div", { class: "picture", pointermove }, canvas, outlines);
    const element = el("figure", {}, picture, el("label", {}, position, slider));
    // All three planes at one scale.
    element.style.flex = `${pixels(across)} 1 0`;
    element.style.maxWidth = `${1.1 * pixels(across)}px`;
    return { element, slider, draw, fixed };
  }

  /** @param {ArrayLike<number>} dose */
  draw(dose) {
    const rows = this.box.rows.filter((row) => row >= 0);
    const highest = rows.reduce((most, row) => Math.max(most, dose[row]), 0);
    if (!this.dose.length) {
      // Start in the middle of the high dose.
      const hot = [...rows.filter((row) => dose[row] >= 0.8 * highest)].map(this.box.place);
      for (const { slider, fixed } of this.planes) {
        slider.value = String(
          (hot.map((place) => place[fixed]).sort((a, b) => a - b)[hot.length >> 1] ?? 0) - this.box.first[fixed],
        );
      }
    }
    this.dose = dose;
    this.marks = ticks(0, highest, 20);
    fill(this.bar, colourBar(this.marks, "Gy"));
    this.planes.forEach((plane) => plane.draw());
  }
}
