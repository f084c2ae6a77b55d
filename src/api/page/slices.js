// The dose in three planes of its grid, with isodose lines and the outlines of the structures.

import { colourBar, ticks } from "./chart.js";
import { ramp } from "./colours.js";
import { el, fill, hint, svg } from "./dom.js";
import { isodoseKey, isodoses, outline } from "./isodoses.js";
import { figure } from "./words.js";

const PIXELS = 420;
/** The pictures reach this far past the last voxel with this share of the reference dose. */
const [MARGIN_MM, SHOWN_SHARE] = [20, 0.5];
/** A window for soft tissue, and a wash through which that still shows. */
const [BLACK_HU, WHITE_HU, WASH_OPACITY] = [-200, 300, 0.45];
/** Each plane's fixed axis, and those that run down and across it: 0 is z, 1 is y and 2 is x. */
const PLANES = [
  [0, 1, 2],
  [1, 0, 2],
  [2, 0, 1],
];

/** The part of the grid around the dose that matters, and the matrix row at each of its voxels. */
class Box {
  /** @param {Grid} grid @param {ArrayLike<number>} dose @param {number} reference */
  constructor(grid, dose, reference) {
    const [, ny, nx] = grid.shape_zyx;
    const place = (/** @type {number} */ row) => {
      const voxel = grid.voxel_of_row[row];
      return [Math.floor(voxel / nx / ny), Math.floor(voxel / nx) % ny, voxel % nx];
    };
    const rows = [...grid.voxel_of_row.keys()];
    /** Along each axis, the sorted places of the rows with this share of the reference dose. @param {number} share */
    const spread = (share) => {
      const found = rows.filter((row) => dose[row] >= share * reference);
      const places = (found.length ? found : rows).map(place);
      return [0, 1, 2].map((axis) => Int32Array.from(places, (place) => place[axis]).sort());
    };
    const [warm, margins] = [spread(SHOWN_SHARE), grid.spacing_mm.map((mm) => Math.ceil(MARGIN_MM / mm))];
    this.first = warm.map((along, axis) => Math.max(0, along[0] - margins[axis]));
    this.size = warm.map(
      (along, axis) => Math.min(grid.shape_zyx[axis], along[along.length - 1] + margins[axis] + 1) - this.first[axis],
    );
    /** The middle of the high dose. */
    this.centre = spread(0.95).map((along, axis) => along[along.length >> 1] - this.first[axis]);
    this.strides = [this.size[1] * this.size[2], this.size[2], 1];
    this.rows = new Int32Array(this.size[0] * this.strides[0]).fill(-1);
    for (const row of rows) {
      const at = place(row).map((at, axis) => at - this.first[axis]);
      if (at.every((at, axis) => at >= 0 && at < this.size[axis]))
        this.rows[at[0] * this.strides[0] + at[1] * this.strides[1] + at[2]] = row;
    }
  }
}

/** @typedef {(column: number, line: number) => number | undefined} Sampler */

/** Bilinear between voxels, over those that have a value. @param {Sampler} at @param {number} x @param {number} y */
function between(at, x, y) {
  let [sum, total] = [0, 0];
  for (let corner = 0; corner < 4; corner++) {
    const [column, line] = [Math.floor(x) + (corner & 1), Math.floor(y) + (corner >> 1)];
    const value = at(column, line);
    const weight = value === undefined ? 0 : (1 - Math.abs(x - column)) * (1 - Math.abs(y - line));
    sum += weight * (value ?? 0);
    total += weight;
  }
  return total >= 0.5 ? sum / total : undefined;
}

/**
 * Bands of equal dose, over the CT if there is one.
 * @param {HTMLCanvasElement} canvas @param {number} width @param {number} height
 * @param {Sampler} doseAt @param {number[]} marks @param {Sampler} [ctAt]
 */
function wash(canvas, width, height, doseAt, marks, ctAt) {
  const image = new ImageData(canvas.width, canvas.height);
  const bands = marks.slice(1).map((_, index) => ramp(index / (marks.length - 2)));
  for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
    const x = (((pixel % canvas.width) + 0.5) * width) / canvas.width - 0.5;
    const y = ((Math.floor(pixel / canvas.width) + 0.5) * height) / canvas.height - 0.5;
    const dose = between(doseAt, x, y);
    if (dose === undefined) continue;
    const band = Math.min(bands.length - 1, Math.max(0, Math.floor(dose / marks[1])));
    const units = ctAt ? (between(ctAt, x, y) ?? BLACK_HU) : BLACK_HU;
    const grey = 255 * Math.min(1, Math.max(0, (units - BLACK_HU) / (WHITE_HU - BLACK_HU)));
    const opacity = ctAt ? Math.min(1, band) * WASH_OPACITY : 1;
    image.data.set([...bands[band].map((part) => opacity * part + (1 - opacity) * grey), 255], 4 * pixel);
  }
  canvas.getContext("2d")?.putImageData(image, 0, 0);
}

export class SliceView {
  /**
   * @param {Grid} grid @param {ArrayLike<number>} dose @param {number} reference
   * @param {Record<string, number[]>} structures @param {Map<string, Pen>} pens @param {Set<string>} shown
   * @param {number[]} [ct]  each row's Hounsfield units
   */
  constructor(grid, dose, reference, structures, pens, shown, ct) {
    this.ct = ct;
    this.grid = grid;
    this.box = new Box(grid, dose, reference);
    this.members = new Map(Object.entries(structures).map(([name, rows]) => [name, new Set(rows)]));
    this.pens = pens;
    this.shown = shown;
    this.dose = dose;
    this.marks = [0, 1, 2];
    this.isodoses = isodoses([]);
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
    const { box, grid, ct } = this;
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
    const slider = el("input", {
      type: "range",
      min: 0,
      max: box.size[fixed] - 1,
      value: box.centre[fixed],
      input: () => draw(),
    });
    const position = el("span");
    /** z runs up the picture. @param {number} column @param {number} line */
    const rowAt = (column, line) => {
      // Past its edge the picture goes on as it ends, so that no outline closes where it is only cut off.
      [column, line] = [Math.min(width - 1, Math.max(0, column)), Math.min(height - 1, Math.max(0, line))];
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
      const doseAt = (/** @type {number} */ column, /** @type {number} */ line) => this.dose[rowAt(column, line)];
      wash(canvas, width, height, doseAt, this.marks, ct && ((column, line) => ct[rowAt(column, line)]));
      // The first on top, since unions of targets tend to come after their parts.
      const paths = [...this.pens].reverse().flatMap(([name, { colour }]) => {
        const members = this.shown.has(name) && this.members.get(name);
        return members
          ? [
              {
                d: outline(width, height, (column, line) => Number(members.has(rowAt(column, line))), 0.5),
                stroke: colour,
              },
            ]
          : [];
      });
      fill(
        outlines,
        ...paths.map(({ d }) => svg("path", { class: "halo", d })),
        ...paths.map((path) => svg("path", path)),
        ...this.isodoses.map(({ dose, look }) => svg("path", { ...look, d: outline(width, height, doseAt, dose) })),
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
    return { element, draw };
  }

  /** @param {ArrayLike<number>} dose @param {number} top  of the colour scale @param {number[]} prescriptions */
  draw(dose, top, prescriptions) {
    this.isodoses = isodoses(prescriptions);
    this.dose = dose;
    this.marks = ticks(0, top, 20);
    fill(this.bar, colourBar(this.marks, "Gy"), isodoseKey(this.isodoses));
    this.planes.forEach((plane) => plane.draw());
  }
}
