// The server's warnings are written for someone with the JSON at hand. This words them for a reader of the page.

import { el } from "./dom.js";
import { FUNCTIONS } from "./words.js";

/** What the page calls the fields that warnings name. @type {Record<string, string>} */
const FIELDS = {
  beam_on_time: "the beam-on time",
  "beam_selection.count": "number of beams to choose",
  beta_x: "β for their tissue",
  cold_spot: "the cold spot limit",
  conflict: "the list above",
  delivery: "delivery",
  "delivery.mu_per_fluence": "the number of MU for a unit of fluence",
  energy_mv: "energy",
  fractions: "number of fractions",
  hot_spot: "the hot spot limit",
  level_set: "the level set method",
  max_seconds: "the limit for the arcs",
  normalize: "normalisation",
  origin_mm: "origin",
  "patient.frame_of_reference_uid": "the frame of reference",
  "patient.id": "the patient's ID",
  "patient.isocenter_mm": "the isocentre",
  "patient.name": "the patient's name",
  "patient.structure_set_uid": "structure set",
  "patient.study_uid": "study",
  radiation: "kind of radiation",
  "rbe.tissues": "the model's list of tissues",
  "solver.gap": "the gap to prove",
  source_axis_distance_mm: "source distance",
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

/** @param {string} text @param {string[]} [structures] */
export function warning(text, structures) {
  return el("p", { class: "warning" }, ...forReader(text, structures));
}
