// Each beam's fluence map, all at one scale and in the same colours.

import { colourBar, ticks } from "./chart.js";
import { ramp } from "./colours.js";
import { el, hint } from "./dom.js";
import { figure } from "./words.js";

const PIXELS = 240;

/** @param {Beamlets} beamlets @param {number[]} fluence */
export function fluenceMaps({ beam, x_mm, y_mm, width_mm, widths_mm, gantry_degrees }, fluence) {
  /** For each beam, x, y and the fluence at each place. @type {Map<number, Map<string, number[]>>} */
  const beams = new Map();
  beam.forEach((number, column) => {
    const [cells, place] = [beams.get(number) ?? new Map(), `${x_mm[column]} ${y_mm[column]}`];
    beams.set(number, cells.set(place, [x_mm[column], y_mm[column], (cells.get(place)?.[2] ?? 0) + fluence[column]]));
  });
  const all = [...beams.values()].flatMap((cells) => [...cells.values()]);
  const extreme = (/** @type {number} */ part, /** @type {(a: number, b: number) => number} */ pick) =>
    all.reduce((value, cell) => pick(value, cell[part]), all[0][part]);
  const [left, top] = [extreme(0, Math.min), extreme(1, Math.max)];
  const widest = Math.max(...(widths_mm ?? [width_mm]));
  const [wide, tall] = [extreme(0, Math.max) - left + widest, top - extreme(1, Math.min) + widest];
  const values = Float64Array.from(all, (cell) => cell[2]).sort();
  const [usual, highest] = [values[Math.floor(0.98 * (values.length - 1))], values[values.length - 1]];
  // A few spikes must not flatten everything else.
  const marks = ticks(0, usual > 0 && highest > 3 * usual ? 1.5 * usual : highest, 20);
  const [scale, spikes] = [
    PIXELS / Math.max(wide, tall),
    values.filter((value) => value > marks[marks.length - 1]).length,
  ];
  /** @param {[number, Map<string, number[]>]} entry */
  const map = ([number, cells]) => {
    const title = `Beam ${number + 1}${number < gantry_degrees.length ? `, ${Math.round(gantry_degrees[number])}°` : ""}`;
    const canvas = el("canvas", {
      width: Math.ceil(scale * wide),
      height: Math.ceil(scale * tall),
      role: "img",
      "aria-label": `Fluence of ${title}`,
    });
    const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    for (const [x, y, value] of cells.values()) {
      context.fillStyle = `rgb(${ramp((value / marks[1] - 0.5) / (marks.length - 2))})`;
      const side = Math.ceil(scale * (widths_mm?.[number] ?? width_mm));
      context.fillRect(Math.floor(scale * (x - left)), Math.floor(scale * (top - y)), side, side);
    }
    return el("figure", {}, canvas, el("figcaption", {}, title));
  };
  const layers = all.length < beam.length ? " Spots that share a place, as energy layers do, are added up." : "";
  return [
    el("div", { class: "maps" }, ...[...beams].sort((a, b) => a[0] - b[0]).map(map)),
    colourBar(marks, "fluence"),
    spikes > 0 &&
      el(
        "p",
        { class: "warning" },
        `${spikes} of ${all.length} beamlets are off this scale, up to ${figure(highest, 3)}. To tame them, add a fluence roughness objective, or set variables.max in the JSON.`,
      ),
    hint(
      `Each map is ${figure(wide, 3)} × ${figure(tall, 3)} mm. Fluence is for the whole course, in the matrix's unit.${layers}`,
    ),
  ];
}
