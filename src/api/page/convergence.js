// How the objective, its lower bound and the violation went, for one job or two.

import { lineChart, swatch } from "./chart.js";
import { el, svg } from "./dom.js";

const SERIES = /** @type {const} */ ({
  objective: { colour: "#332288", label: "objective" },
  lower_bound: { colour: "#44aa99", label: "lower bound: no plan can be better" },
  violation: { colour: "#882255", label: "largest violation" },
});
export const OTHER_DASH = "1 4";
/** Below this a value is drawn at the foot of a logarithmic axis. */
const SMALLEST = 1e-6;

/** Within one solve the bound never falls. @param {Progress} event @param {Progress | undefined} before */
function startsSolve(event, before) {
  return (
    event.level !== before?.level ||
    event.working_on !== before.working_on ||
    (event.lower_bound ?? -Infinity) < (before.lower_bound ?? -Infinity)
  );
}

/**
 * One line for each solve, since each level, and each plan of a front, has its own objective.
 * @param {Progress[]} events @param {keyof SERIES} name @param {string} [dash]
 */
function lines(events, name, dash) {
  /** @type {Line[]} */
  const solves = [];
  events.forEach((event, index) => {
    const value = event[name];
    if (startsSolve(event, events[index - 1])) solves.push({ points: [], colour: SERIES[name].colour, dash });
    if (value !== null && Math.abs(value) < 1e100) solves.at(-1)?.points.push([event.seconds, value]);
  });
  return solves;
}

/** @param {Progress[]} events @param {{name: string, events: Progress[]}} [other] */
export function convergenceCharts(events, other) {
  const both = (/** @type {keyof SERIES} */ name) => [
    ...lines(other?.events ?? [], name, OTHER_DASH),
    ...lines(events, name),
  ];
  const time = {
    title: "Seconds",
    low: 0,
    high: Math.max(0.1, events.at(-1)?.seconds ?? 0, other?.events.at(-1)?.seconds ?? 0),
  };
  /** Early bounds can be far below anything of interest, so only the last of each sets the range. @param {Line[]} main @param {Line[]} bounds @param {string} title */
  const chart = (main, bounds, title) => {
    const values = [...main.flatMap((line) => line.points), ...bounds.flatMap((line) => line.points.slice(-1))].map(
      (point) => point[1],
    );
    const [low, high] = values.length
      ? [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))]
      : [0, 1];
    const isPositive = main.every((line) => line.points.every((point) => point[1] >= 0));
    const log = isPositive && high > 30 * Math.max(low, SMALLEST);
    const axis = {
      title,
      low: log ? Math.max(low, SMALLEST) : isPositive ? Math.max(0, low - 0.15 * (high - low)) : low,
      high,
      log,
    };
    const { element, x, top, bottom } = lineChart(time, axis, [...bounds, ...main], 500, 230);
    const starts = events.filter((event, index) => event.levels > 1 && event.level !== events[index - 1]?.level);
    for (const { level, seconds } of starts) {
      const label = svg(
        "text",
        { x: x.place(seconds) + 3, y: top + 12 * (1 + (level % 3)) },
        starts.length > 5 ? String(level + 1) : `level ${level + 1}`,
      );
      element.append(svg("path", { class: "rule", d: `M${x.place(seconds)} ${top}V${bottom}` }), label);
    }
    return element;
  };
  const hasBound = both("lower_bound").some((line) => line.points.length);
  const keys = Object.values(SERIES)
    .filter((series) => hasBound || series !== SERIES.lower_bound)
    .map((series) => el("span", {}, swatch(series), series.label));
  const otherKey = other && el("span", {}, swatch({ colour: "#555", dash: OTHER_DASH, width: 2 }), other.name);
  return [
    el(
      "div",
      { class: "pair" },
      chart(both("objective"), both("lower_bound"), "Objective"),
      chart(both("violation"), [], "Violation"),
    ),
    el("div", { class: "row keys" }, ...keys, otherKey),
  ];
}
