// The server's warnings are written for someone with the JSON at hand. This words them for a reader of the page.

import { el } from "./dom.js";
import { FUNCTIONS } from "./words.js";

/** What the page calls the fields that warnings name. @type {Record<string, string>} */
const FIELDS = {
  beam_on_time: "the beam-on time",
  "beam_selection.count": "number of beams to choose",
  cold_spot: "the cold spot limit",
  conflict: "the list above",
  delivery: "delivery",
  "delivery.mu_per_fluence": "the number of MU for a unit of fluence",
  "delivery.scanner.source_axis_distances_mm": "the scanner's source distances",
  fractions: "the number of fractions",
  "grid.origin_mm": "the grid's origin",
  hot_spot: "the hot spot limit",
  level_set: "the level set method",
  max_seconds: "the limit for the arcs",
  normalize: "normalisation",
  "patient.frame_of_reference_uid": "the frame of reference",
  "patient.id": "the patient's ID",
  "patient.isocenter_mm": "the isocentre",
  "patient.name": "the patient's name",
  "patient.structure_set_uid": "structure set",
  "patient.study_uid": "study",
  "solver.gap": "the gap to prove",
  start_from: "the re-plan",
  "variables.max": "largest fluence",
  "variables.min": "least fluence",
};

/** @param {string} name  as it stood between backticks @param {string[]} structures */
function inWords(name, structures) {
  if (structures.includes(name)) return el("b", {}, name);
  if (Object.hasOwn(FIELDS, name)) return FIELDS[name];
  if (Object.hasOwn(FUNCTIONS, name)) return FUNCTIONS[name].label.toLowerCase();
  if (/^patient\.\w+$/.test(name)) return name.slice("patient.".length).replaceAll("_", " ");
  // What is left is from the user's own files: a goal, a cell, or a variable of matRad's.
  return `“${name}”`;
}

/** The JSON counts constraints from 0, and the page's table from 1. @param {string} text */
function renumbered(text) {
  return text.replace(/\bconstraint (\d+)\b/g, (_, index) => `hard limit ${Number(index) + 1}`);
}

/** As a sentence. @param {string} text @param {string[]} structures  whose names are never taken for a field's */
export function forReader(text, structures = []) {
  const parts = text.split("`").map((part, index) => (index % 2 ? inWords(part, structures) : renumbered(part)));
  const first = parts.findIndex((part) => part !== "");
  const start = parts[first];
  if (typeof start === "string" && !structures.some((name) => start.startsWith(name)))
    parts[first] = start[0].toUpperCase() + start.slice(1);
  return /[.!?]$/.test(text) ? parts : [...parts, "."];
}

/** Warnings whose sentence has a row's number or a field's value, which a reader of the page never sees. @param {Warning} detail */
function ownWords(detail) {
  if (detail.code === "hot_spot") {
    const { dose, limit, voxels, structure, position_mm, scenario } = /** @type {HotSpot} */ (detail);
    const place = position_mm?.map((mm, axis) => `${"xyz"[axis]} ${mm.toFixed(1)}`).join(", ");
    return [
      `Hot spot: ${dose.toFixed(1)} Gy in `,
      structure ? el("b", {}, structure) : "no structure",
      place && `, at ${place} mm`,
      scenario !== undefined && `, in scenario ${scenario}`,
      `. The limit there is ${limit.toFixed(1)} Gy. Voxels over their limit: ${voxels}.`,
    ];
  }
  if (detail.code === "unreached_voxels")
    return [`No beamlet reaches ${detail.count} of the voxels of `, el("b", {}, String(detail.structure)), "."];
  return undefined;
}

/** @param {Warnings} source  a case or a result @param {string[]} structures */
export function warningsOf({ warnings, warning_details }, structures) {
  return warnings.map((text, index) => {
    const detail = warning_details?.[index];
    const words = (detail && ownWords(detail)) ?? forReader(text, structures);
    return el("p", { class: "warning", "data-code": detail?.code }, ...words);
  });
}
