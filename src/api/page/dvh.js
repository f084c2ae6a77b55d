// Dose-volume histograms with goal markers, a read-out, and the choice of structures to show.

import { lineChart, swatch, TICK_WIDTH, ticks } from "./chart.js";
import { OTHER_DASH } from "./convergence.js";
import { el, fill, hint, svg, table } from "./dom.js";

const [WIDTH, HEIGHT] = [680, 420];
/** A mean has no volume. Its marker sits just above the axis, clear of those for maximum doses. */
const MEAN_MARKER_VOLUME = 4;

/** Linear between the histogram's points. @param {Dvh} dvh @param {string} name @param {number} dose */
function volumeAt(dvh, name, dose) {
  if (!Object.hasOwn(dvh.structures, name)) return undefined;
  const [curve, place] = [dvh.structures[name], dose / dvh.dose[1]];
  const [low, high] = [curve[Math.floor(place)] ?? 0, curve[Math.floor(place) + 1] ?? 0];
  return low + (place % 1) * (high - low);
}

/** @param {GoalResult} goal @param {string} colour @param {number} x @param {number} y */
function marker(goal, colour, x, y) {
  const shape = goal.volume === undefined ? "M0-7 6 0 0 7-6 0z" : goal.is_at_least ? "M0-7 7 5H-7z" : "M0 7 7-5H-7z";
  const title = svg("title", {}, `${goal.structure} ${goal.goal}: ${goal.pass ? "passes" : "fails"}`);
  const paint = {
    fill: goal.pass ? colour : "white",
    stroke: goal.pass ? "white" : colour,
    "stroke-width": goal.pass ? 1 : 2.5,
  };
  return svg("path", { class: "marker", d: shape, transform: `translate(${x} ${y})`, ...paint }, title);
}

export class DvhView {
  /** @param {Map<string, Pen>} pens  every structure, in order @param {Set<string>} shown @param {() => void} toggled */
  constructor(pens, shown, toggled) {
    this.pens = pens;
    this.shown = shown;
    this.plot = el("div");
    this.cursor = el("input", {
      type: "range",
      min: 0,
      step: 0.1,
      value: 0,
      "aria-label": "Dose to read the volumes at",
      input: () => this.readOut(),
    });
    /** @param {[string, Pen]} entry */
    const row = ([name, pen]) => {
      const change = () => {
        if (!shown.delete(name)) shown.add(name);
        toggled();
      };
      return [
        el("label", {}, el("input", { type: "checkbox", checked: shown.has(name), change }), swatch(pen), name),
        "",
        "",
      ];
    };
    this.key = table(["Structure", "", ""], [...pens].map(row), [1, 2]);
    this.caption = hint();
    const slider = el("label", { class: "screen" }, "Read at", this.cursor);
    this.element = el("div", { class: "dvh" }, el("div", {}, this.plot, this.caption), el("div", {}, slider, this.key));
    this.readOut = () => {};
  }

  /** @param {Plan} plan @param {number | undefined} cut  the dose to end at, if not the highest @param {{name: string, dvh: Dvh}} [other] */
  draw({ dvh, goals }, cut, other) {
    /** @type {Line[]} */
    const lines = [];
    const points = (/** @type {Dvh} */ of, /** @type {number[]} */ curve) =>
      curve.map((volume, index) => [of.dose[index], volume]);
    const drawn = [...this.pens].filter(([name]) => this.shown.has(name));
    for (const [name, pen] of drawn) {
      const band = dvh.bands && Object.hasOwn(dvh.bands, name) && dvh.bands[name];
      if (band)
        lines.push({ ...pen, fill: true, points: [...points(dvh, band.low), ...points(dvh, band.high).reverse()] });
      if (other && Object.hasOwn(other.dvh.structures, name))
        lines.push({ ...pen, dash: OTHER_DASH, points: points(other.dvh, other.dvh.structures[name]) });
      lines.push({ ...pen, points: points(dvh, dvh.structures[name]) });
    }
    const own = cut ?? dvh.dose.at(-1) ?? 0;
    const high = Math.max(own, Math.min(1.5 * own, other?.dvh.dose.at(-1) ?? 0), ...goals.map((goal) => goal.dose));
    const end = ticks(0, high, WIDTH / TICK_WIDTH).at(-1) ?? high;
    lines.forEach((line) => (line.points = line.points.filter(([dose]) => dose <= end)));
    const chart = lineChart(
      { title: "Dose, Gy", low: 0, high },
      { title: "Volume, %", low: 0, high: 100 },
      lines,
      WIDTH,
      HEIGHT,
    );
    const rule = svg("path", { class: "rule" });
    chart.element.append(rule);
    for (const [name, { colour }] of drawn) {
      const marked = goals.filter((goal) => goal.structure === name);
      chart.element.append(
        ...marked.map((goal) =>
          marker(goal, colour, chart.x.place(goal.dose), chart.y.place(goal.volume ?? MEAN_MARKER_VOLUME)),
        ),
      );
    }
    const isFirstDrawing = !this.cursor.max;
    this.cursor.max = String(chart.x.marks.at(-1));
    this.cursor.step = String(Number((chart.x.marks[1] / 100).toPrecision(1)));
    if (isFirstDrawing) this.cursor.value = String(chart.x.marks[chart.x.marks.length >> 1]);
    this.readOut = () => {
      const [dose, [head, ...rows]] = [this.cursor.valueAsNumber, this.key.rows];
      rule.setAttribute("d", `M${chart.x.place(dose)} ${chart.top}V${chart.bottom}`);
      head.cells[1].textContent = this.cursor.ariaValueText = `≥ ${dose} Gy`;
      head.cells[2].textContent = other ? "Other" : "";
      [...this.pens.keys()].forEach((name, index) => {
        const volumes = [volumeAt(dvh, name, dose), other && volumeAt(other.dvh, name, dose)];
        volumes.forEach(
          (volume, column) =>
            (rows[index].cells[column + 1].textContent = volume === undefined ? "" : `${volume.toFixed(1)} %`),
        );
      });
    };
    chart.element.addEventListener("pointermove", (event) => {
      const box = chart.element.getBoundingClientRect();
      this.cursor.value = String(chart.x.valueAt(((event.clientX - box.left) * WIDTH) / box.width));
      this.readOut();
    });
    fill(this.plot, chart.element);
    const markers = "▲ at least, ▼ at most, ◆ mean. A hollow marker is a goal that fails. ";
    fill(this.caption, goals.length > 0 && markers, other && `Dotted: ${other.name}.`);
    this.readOut();
  }
}
