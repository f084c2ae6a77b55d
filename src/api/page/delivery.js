// What the machine does: MU and time, and each field's leaves along a slider.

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

/** @param {Delivery} delivery */
function player({ beams, technique }) {
  // A static segment is two control points of one shape.
  const stride = technique === "step_and_shoot" ? 2 : 1;
  const [picture, caption] = [el("div", { class: "aperture" }), hint()];
  const draw = () => {
    const field = beams[Number(picker.value)];
    const points = field.control_points;
    slider.max = String(points.length / stride - 1);
    const [step, index] = [slider.valueAsNumber + 1, stride * slider.valueAsNumber];
    picture.replaceChildren(aperture(field, index));
    caption.textContent =
      stride === 2
        ? `Segment ${step} of ${points.length / 2}, with ${(points[index + 1].mu - points[index].mu).toFixed(1)} MU.`
        : `Control point ${step} of ${points.length}, after ${points[index].mu.toFixed(1)} MU.`;
  };
  const name = (/** @type {Field} */ field, /** @type {number} */ index) => [
    String(index),
    `Field ${index + 1}: ${Math.round(field.gantry_degrees)}°, ${field.mu.toFixed(1)} MU`,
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

/** @param {Delivery} delivery */
export function deliveryCard(delivery) {
  const { technique, machine, mu, seconds, beams, segments, is_calibrated, unconfirmed } = delivery;
  const figures = [
    technique.replaceAll("_", " "),
    machine.name,
    `${mu.toFixed(0)}${is_calibrated ? "" : " (not calibrated)"}`,
    `${figure(seconds, 3)} s`,
    String(beams.length),
    String(segments),
  ];
  return card(
    "Delivery",
    "",
    table(["Technique", "Machine", "MU", "Time", "Fields", "Segments"], [figures], [2, 3, 4, 5]),
    beams.length > 0 && player(delivery),
    hint(
      "MU and time are for one fraction, without the gantry's moves. ",
      unconfirmed.length > 0 && `No source confirms this machine's ${unconfirmed.join(", ")}.`,
    ),
  );
}
