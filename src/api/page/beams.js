// The beams of a plan on a CT.

import { el, hint, select } from "./dom.js";

const RADIATIONS = ["photons", "protons", "helium", "carbon"];
const NUMBERS = {
  count: "Beams",
  beamlet_mm: "Beamlet, mm",
  grid_mm: "Grid, mm",
  setup_error_mm: "Setup error, mm",
  range_error_percent: "Range error, %",
};

/**
 * @param {Model} model
 * @param {(label: string, pointer: string, value: unknown, set: (value: unknown) => void) => HTMLElement} setting
 */
export function beamSettings(model, setting) {
  const set = (/** @type {string} */ field) => (/** @type {unknown} */ value) =>
    (model.beams = { ...model.beams, [field]: value });
  const choices = [["", "Default"], ...RADIATIONS.map((name) => [name, name])];
  const radiation = select(choices, String(model.beams?.radiation ?? ""), {
    "data-pointer": "/model/beams/radiation",
    change: () => set("radiation")(radiation.value || undefined),
  });
  const numbers = Object.entries(NUMBERS).map(([field, label]) =>
    setting(label, `beams/${field}`, model.beams?.[field], set(field)),
  );
  return [
    el("h3", { "data-pointer": "/model/beams" }, "Beams"),
    hint("Empty boxes take their defaults. Angles go in the JSON, as `beams.gantry_degrees`."),
    el("div", { class: "row" }, el("label", {}, "Radiation", radiation), ...numbers),
  ];
}
