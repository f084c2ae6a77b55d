// A scanned plan: its MU and time, and each beam's spots, one energy layer at a time.

import { card, el, hint, select, svg, table } from "./dom.js";
import { figure } from "./words.js";

const MARGIN_MM = 10;
/** The radius of a beam's largest spot. A spot's area is in proportion to its MU. */
const LARGEST_RADIUS_MM = 4;

/** @param {number[]} values */
const range = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];

/** One layer as the source sees it, at the scale of its whole beam. @param {SpotBeam} beam @param {Layer} layer */
function spotMap({ layers }, { x_mm, y_mm, mu }) {
  const [left, right] = range(layers.flatMap((each) => each.x_mm));
  const [bottom, top] = range(layers.flatMap((each) => each.y_mm));
  const [, largest] = range(layers.flatMap((each) => each.mu));
  const box = [left - MARGIN_MM, -top - MARGIN_MM, right - left + 2 * MARGIN_MM, top - bottom + 2 * MARGIN_MM];
  const spot = (/** @type {number} */ own, /** @type {number} */ index) =>
    svg(
      "circle",
      { class: "spot", cx: x_mm[index], cy: -y_mm[index], r: LARGEST_RADIUS_MM * Math.sqrt(own / largest) },
      svg("title", {}, `${figure(own, 3)} MU`),
    );
  return svg(
    "svg",
    { viewBox: box.join(" "), role: "img", "aria-label": "The layer's spots, seen from the source" },
    svg("rect", { class: "frame", x: box[0], y: box[1], width: box[2], height: box[3] }),
    ...mu.map(spot),
  );
}

/** @param {SpotBeam[]} beams */
function layerViewer(beams) {
  const [picture, caption] = [el("div", { class: "aperture" }), hint()];
  const draw = () => {
    const beam = beams[Number(picker.value)];
    slider.max = String(beam.layers.length - 1);
    const layer = beam.layers[slider.valueAsNumber];
    const mu = layer.mu.reduce((a, b) => a + b);
    picture.replaceChildren(spotMap(beam, layer));
    caption.textContent = `Layer ${slider.valueAsNumber + 1} of ${beam.layers.length}: ${figure(layer.energy_mev, 5)} MeV, ${layer.mu.length} spots, ${figure(mu)} MU. A spot's area shows its MU.`;
  };
  const name = (/** @type {SpotBeam} */ beam, /** @type {number} */ index) => [
    String(index),
    `Beam ${beam.beam + 1}: ${Math.round(beam.gantry_degrees)}°, ${figure(beam.mu)} MU`,
  ];
  const picker = select(beams.map(name), "0", { "aria-label": "Beam", change: draw });
  const slider = el("input", { type: "range", min: 0, value: 0, "aria-label": "Energy layer", input: draw });
  draw();
  return el("div", {}, el("div", { class: "row screen" }, picker, slider), picture, caption);
}

/** @param {Delivery} delivery */
export function spotsCard({ radiation, mu, is_calibrated, seconds, spots, layers, min_spot_mu, spot_beams = [] }) {
  const figures = [
    `spot scanning, ${radiation}`,
    `${figure(mu)}${is_calibrated ? "" : " (not calibrated)"}`,
    `${figure(seconds, 3)} s`,
    String(layers),
    String(spots),
    figure(min_spot_mu, 3),
  ];
  return card(
    "Delivery",
    "",
    table(["Technique", "MU", "Time", "Layers", "Spots", "Least MU of a spot"], [figures], [1, 2, 3, 4, 5]),
    spot_beams.length > 0 && layerViewer(spot_beams),
    hint("MU and time are for one fraction, without the gantry's moves between beams. The time is an estimate."),
  );
}
