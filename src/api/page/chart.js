// Line charts and their keys, as SVG.

import { ramp } from "./colours.js";
import { svg } from "./dom.js";
import { figure } from "./words.js";

export const TICK_WIDTH = 55;
const MARGIN = { left: 58, right: 16, top: 12, bottom: 42 };

/** @typedef {{title: string, low: number, high: number, log?: boolean}} Axis */

/** Round values that cover the range. @param {number} low @param {number} high */
export function ticks(low, high, most = 8) {
  const span = high > low ? high - low : Math.abs(low) || 1;
  const decade = 10 ** Math.floor(Math.log10(span / most));
  const step = decade * ([1, 2, 5].find((factor) => span / (factor * decade) <= most) ?? 10);
  const first = Math.floor(low / step + 1e-9);
  const count = Math.max(1, Math.ceil((low + span) / step - 1e-9) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

/** @param {Axis} axis @param {number} from @param {number} to @param {number} most */
function scale({ low, high, log }, from, to, most) {
  const warp = log ? Math.log10 : Number;
  const marks = log
    ? ticks(warp(low), warp(high), Math.min(most, Math.max(1, warp(high / low))))
    : ticks(low, high, most);
  const [first, span] = [marks[0], marks[marks.length - 1] - marks[0]];
  const place = (/** @type {number} */ value) =>
    from + (to - from) * Math.min(1, Math.max(0, (warp(value) - first) / span || 0));
  const valueAt = (/** @type {number} */ pixel) => first + (span * (pixel - from)) / (to - from);
  return { marks: marks.map((mark) => (log ? 10 ** mark : mark)), place, valueAt };
}

/** @param {Axis} across @param {Axis} up @param {Line[]} lines @param {number} width @param {number} height */
export function lineChart(across, up, lines, width, height) {
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const [x, y] = [scale(across, MARGIN.left, right, width / TICK_WIDTH), scale(up, bottom, MARGIN.top, height / 38)];
  /** @param {number} x @param {number} y @param {string} anchor @param {string} words @param {Fields} more */
  const text = (x, y, anchor, words, more = {}) => svg("text", { x, y, "text-anchor": anchor, ...more }, words);
  const grid = [
    ...x.marks.map((mark) => `M${x.place(mark)} ${MARGIN.top}V${bottom}`),
    ...y.marks.map((mark) => `M${MARGIN.left} ${y.place(mark)}H${right}`),
  ];
  /** @param {Line} line */
  const path = ({ points, colour, dash, width = 2, fill }) => {
    // The `h0` draws a lone point as a dot.
    const d = `M${points.map(([a, b]) => `${x.place(a).toFixed(1)} ${y.place(b).toFixed(1)}`).join("L")}h0`;
    const stroke = {
      fill: "none",
      stroke: colour,
      "stroke-width": points.length > 1 ? width : 2.5 * width,
      "stroke-dasharray": dash,
    };
    return svg("path", { class: "curve", d, ...(fill ? { fill: colour, opacity: 0.18 } : stroke) });
  };
  const element = svg(
    "svg",
    {
      class: "chart",
      viewBox: `0 0 ${width} ${height}`,
      role: "img",
      "aria-label": `${up.title} against ${across.title}`,
    },
    svg("path", { class: "grid", d: grid.join("") }),
    ...x.marks.map((mark) => text(x.place(mark), bottom + 16, "middle", figure(mark, 6))),
    ...y.marks.map((mark) => text(MARGIN.left - 6, y.place(mark) + 4, "end", figure(mark, 5).replace(".0e", "e"))),
    text((MARGIN.left + right) / 2, height - 6, "middle", across.title),
    text(-(MARGIN.top + bottom) / 2, 12, "middle", up.title, { transform: "rotate(-90)" }),
    ...lines.filter((line) => line.points.length).map(path),
  );
  return { element, x, y, top: MARGIN.top, bottom };
}

/** @param {{colour: string, dash?: string, width?: number}} line */
export function swatch({ colour, dash, width = 3 }) {
  const sample = svg("path", { d: "M1 5H29", stroke: colour, "stroke-width": width, "stroke-dasharray": dash });
  return svg("svg", { class: "swatch", viewBox: "0 0 30 10", "aria-hidden": "true" }, sample);
}

/** The ramp in equal bands between `marks`, with `title` after it. @param {number[]} marks @param {string} title */
export function colourBar(marks, title) {
  const [bands, width] = [marks.length - 1, 440 / (marks.length - 1)];
  const band = (/** @type {number} */ index) =>
    svg("rect", { x: 14 + index * width, width: width + 0.5, height: 12, fill: `rgb(${ramp(index / (bands - 1))})` });
  const label = (/** @type {number} */ mark, /** @type {number} */ index) =>
    index % Math.ceil(bands / 10) === 0 &&
    svg("text", { x: 14 + index * width, y: 27, "text-anchor": "middle" }, figure(mark, 3));
  const parts = [
    ...marks.slice(1).map((_, index) => band(index)),
    ...marks.map(label),
    svg("text", { x: 464, y: 11 }, title),
  ];
  return svg(
    "svg",
    {
      class: "chart bar",
      viewBox: "0 0 560 32",
      role: "img",
      "aria-label": `Colours from 0 to ${marks[bands]} ${title}`,
    },
    ...parts,
  );
}
