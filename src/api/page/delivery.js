// What the machine does: MU and time, and each field's leaves along a slider. Also the beams that were chosen.

import { button, card, el, hint, select, svg, table } from "./dom.js";
import { figure } from "./words.js";

/** A playback of one field takes this long, whatever its control points. */
const PLAYBACK_MS = 8000;
const MARGIN_MM = 10;

/** A field's leaves at one control point, as the source sees them. @param {Field} field @param {number} index */
function aperture({ control_points, leaf_edges_mm, first_leaf, x_jaws_mm, y_jaws_mm }, index) {
  const { left_mm, right_mm } = control_points[index];
  const [left, right] = x_jaws_mm ?? [
    Math.min(...control_points.map((point) => Math.min(...point.left_mm))),
    Math.max(...control_points.map((point) => Math.max(...point.right_mm))),
  ];
  const [bottom, top] = y_jaws_mm;
  /** @param {number} pair @param {number} from @param {number} to */
  const leaf = (pair, from, to) => {
    const [low, high] = leaf_edges_mm.slice(first_leaf + pair);
    return svg("rect", { class: "leaf", x: from, y: -high, width: Math.max(0, to - from), height: high - low });
  };
  const box = [left - MARGIN_MM, -top - MARGIN_MM, right - left + 2 * MARGIN_MM, top - bottom + 2 * MARGIN_MM];
  return svg(
    "svg",
    { viewBox: box.join(" "), role: "img", "aria-label": "The leaves, seen from the source" },
    svg("rect", { class: "open", x: left, y: -top, width: right - left, height: top - bottom }),
    ...left_mm.flatMap((tip, pair) => [leaf(pair, box[0], tip), leaf(pair, right_mm[pair], right + MARGIN_MM)]),
  );
}

/** The gantry around the patient, as seen from the foot of the couch. @param {number} degrees */
function gantry(degrees) {
  return svg(
    "svg",
    {
      class: "gantry",
      viewBox: "-110 -110 220 220",
      role: "img",
      "aria-label": `The gantry, at ${degrees.toFixed(0)}°`,
    },
    svg("circle", { class: "ring", r: 85 }),
    svg("ellipse", { class: "leaf", rx: 30, ry: 20 }),
    svg(
      "g",
      { transform: `rotate(${degrees})` },
      svg("path", { class: "open", d: "M0 -85 L14 30 H-14 Z", opacity: 0.7 }),
      svg("rect", { class: "leaf", x: -14, y: -100, width: 28, height: 24 }),
    ),
  );
}

/** @param {Arc} arc */
const sweep = ({ from, to, direction }) => `${figure(from, 4)}° to ${figure(to, 4)}°, ${direction}`;

/** @param {Delivery} delivery */
function player({ beams, arcs, technique }) {
  // A static segment is two control points of one shape.
  const stride = technique === "step_and_shoot" ? 2 : 1;
  const [picture, caption] = [el("div", { class: "aperture" }), hint()];
  const draw = () => {
    const field = beams[Number(picker.value)];
    const points = field.control_points;
    slider.max = String(points.length / stride - 1);
    const [step, index] = [slider.valueAsNumber + 1, stride * slider.valueAsNumber];
    picture.replaceChildren(aperture(field, index), gantry(points[index].gantry_degrees ?? field.gantry_degrees));
    caption.textContent =
      stride === 2
        ? `Segment ${step} of ${points.length / 2}, with ${(points[index + 1].mu - points[index].mu).toFixed(1)} MU.`
        : `Control point ${step} of ${points.length}, ${arcs ? `at ${points[index].gantry_degrees?.toFixed(1)}° ` : ""}after ${points[index].mu.toFixed(1)} MU.`;
  };
  const name = (/** @type {Field} */ field, /** @type {number} */ index) => [
    String(index),
    `${arcs ? `Arc ${index + 1}: ${sweep(arcs[index])}` : `Field ${index + 1}: ${Math.round(field.gantry_degrees)}°`}, ${field.mu.toFixed(1)} MU`,
  ];
  const picker = select(beams.map(name), "0", { "aria-label": "Field", change: draw });
  const slider = el("input", { type: "range", min: 0, value: 0, "aria-label": "Control point", input: draw });
  let timer = 0;
  const play = () => {
    clearInterval(timer);
    const advance = () => {
      if (slider.value === slider.max || !slider.isConnected) clearInterval(timer);
      slider.stepUp();
      draw();
    };
    slider.value = "0";
    draw();
    timer = setInterval(advance, PLAYBACK_MS / (Number(slider.max) + 1));
  };
  draw();
  return el("div", {}, el("div", { class: "row screen" }, picker, slider, button("Play", play)), picture, caption);
}

/** @param {Arc[]} arcs */
function arcTable(arcs) {
  const row = (/** @type {Arc} */ arc) => [
    sweep(arc),
    arc.mu.toFixed(0),
    `${figure(arc.seconds, 3)} s`,
    arc.modulation_complexity_score.toFixed(2),
    `${arc.edge_metric_per_mm.toFixed(3)} /mm`,
    `${(100 * arc.small_aperture_score).toFixed(0)} %`,
  ];
  return table(
    ["Arc", "MU", "Time", "Modulation complexity score", "Edge metric", "Gaps under 5 mm"],
    arcs.map(row),
    [1, 2, 3, 4, 5],
  );
}

/** @param {BeamSelection} selection */
export function beamsCard({ beams, gantry_degrees, outcome_with_these_beams }) {
  const name = (/** @type {number} */ beam, /** @type {number} */ index) =>
    `${beam + 1}${gantry_degrees ? ` (${figure(gantry_degrees[index], 4)}°)` : ""}`;
  return card(
    "Chosen beams",
    "",
    el("p", {}, `Beams ${beams.map(name).join(", ")}.`),
    hint(
      outcome_with_these_beams === "optimal" && "No fluence with these beams is better. ",
      "They come from a local search, which does not try every choice.",
    ),
  );
}

/** @param {Delivery} delivery */
export function deliveryCard(delivery) {
  const { technique, machine, mu, seconds, beams, segments, is_calibrated, unconfirmed } = delivery;
  const figures = [
    technique === "vmat" ? "VMAT" : technique.replaceAll("_", " "),
    machine?.name,
    `${mu.toFixed(0)}${is_calibrated ? "" : " (not calibrated)"}`,
    `${figure(seconds, 3)} s`,
    String(beams.length),
    String(segments),
  ];
  return card(
    "Delivery",
    "",
    table(["Technique", "Machine", "MU", "Time", "Fields", "Segments"], [figures], [2, 3, 4, 5]),
    delivery.arcs && arcTable(delivery.arcs),
    beams.length > 0 && player(delivery),
    hint(
      "MU and time are for one fraction, without the gantry's moves between fields. ",
      unconfirmed.length > 0 && `No source confirms this machine's ${unconfirmed.join(", ")}.`,
    ),
  );
}
