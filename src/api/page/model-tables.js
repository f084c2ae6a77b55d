// A model's goals, objectives and constraints as tables. Every field writes straight into the model.

import { beamSettings } from "./beams.js";
import { button, el, hint, select, table } from "./dom.js";
import { prescriptionBoxes } from "./prescriptions.js";
import { FUNCTIONS } from "./words.js";

/** @type {Record<string, string>} */
const LABELS = {
  dose: "dose, Gy",
  volume: "volume, %",
  volume_cc: "volume, cc",
  distance_mm: "falls over, mm",
  start_percent: "from, %",
  end_percent: "to, %",
  at_most: "at most",
  at_least: "at least",
};
/** @type {Record<string, string>} */
const DEFAULTS = { power: "2", weight: "1", priority: "1", distance_mm: "25", start_percent: "105", end_percent: "50" };
const USUAL = "usual";
const TECHNIQUES = [
  ["", "Fluence only"],
  ["sliding_window", "Sliding window"],
  ["step_and_shoot", "Step and shoot"],
  ["vmat", "Arcs (VMAT)"],
  ["spot_scanning", "Spot scanning"],
];
const IN_TABLES = [
  "goals",
  "objectives",
  "constraints",
  "prescription",
  "fractions",
  "pareto",
  "beam_selection",
  "delivery",
  "beams",
];
/** Fields that a row of a table cannot hold, or holds only when they are given. */
const NOT_IN_ROWS = ["coefficients", "doses", "volume_cc"];
const NOT_OFFERED = { objectives: "dose_volume_limit", constraints: "dose_volume_penalty" };

/** @param {string} name */
function fieldsOf(name) {
  return FUNCTIONS[name]?.fields.filter((field) => !NOT_IN_ROWS.includes(field)) ?? [];
}

/**
 * Text that is no number is sent as it stands, for the server to name.
 * @param {unknown} value @param {(value: unknown) => void} set @param {Fields} attributes
 */
function numberInput(value, set, attributes) {
  const input = () => {
    const text = field.value.trim();
    // `1,000` could mean two things, so only a comma that cannot mark thousands is a decimal one.
    const number = Number(/^[1-9]\d*,\d{3}$/.test(text) ? NaN : text.replace(",", "."));
    set(text === "" ? undefined : Number.isFinite(number) ? number : text);
  };
  const field = el("input", { class: "short", inputmode: "decimal", value: value ?? "", input, ...attributes });
  return field;
}

/** @param {Goal} goal @param {number} index @param {() => void} changed */
export function goalInput(goal, index, changed = () => {}) {
  const input = () => {
    goal.goal = field.value;
    changed();
  };
  const about = { "aria-label": `Goal ${index + 1}`, "data-pointer": `/model/goals/${index}/goal` };
  const field = el("input", { value: goal.goal, placeholder: "D95% >= 70 Gy", spellcheck: "false", input, ...about });
  return field;
}

/** Whether the tables can show it. @param {Model} model */
export function fitsTables(model) {
  const isObject = (/** @type {unknown} */ value) => value?.constructor === Object;
  const lists = () => [model.goals, model.objectives, model.constraints];
  return (
    isObject(model) && lists().every((list) => list === undefined || (Array.isArray(list) && list.every(isObject)))
  );
}

/** @param {Model} model @param {Case} patient @param {(focus: string) => void} redraw  takes a selector */
export function modelTables(model, patient, redraw) {
  const names = [...Object.keys(patient.structures), ...Object.keys(model.structures ?? {})];

  /** The fields of one row. @param {"goals" | "objectives" | "constraints"} list @param {Fields} item @param {number} index */
  function row(list, item, index) {
    const title = `${list.slice(0, -1)} ${index + 1}`;
    const about = (/** @type {string} */ field) => ({
      "aria-label": `${LABELS[field] ?? field} of ${title}`,
      "data-pointer": `/model/${list}/${index}/${field}`,
    });
    const number = (/** @type {string} */ field) =>
      numberInput(item[field], (value) => (item[field] = value), { placeholder: DEFAULTS[field], ...about(field) });
    const choices = [...new Set([...names, String(item.structure ?? "")])].map((name) => [name, name]);
    const structure = select(choices, String(item.structure ?? ""), {
      change: () => (item.structure = structure.value),
      ...about("structure"),
    });
    const remove = () => {
      model[list]?.splice(index, 1);
      redraw(`.add-${list}`);
    };
    const whole = { class: "quiet", "aria-label": `Remove ${title}`, "data-pointer": `/model/${list}/${index}` };
    return { about, number, structure, remove: button("Remove", remove, whole) };
  }

  /** @param {"objectives" | "constraints"} list @param {Term} term @param {number} index */
  function termRow(list, term, index) {
    const { about, number, structure, remove } = row(list, term, index);
    const [isLimit, fields] = [list === "constraints", fieldsOf(term.function)];
    const { may_be_concave: concave, hard_limit: tail } = FUNCTIONS[term.function] ?? {};
    const change = () => {
      const kept = [
        "weight",
        "priority",
        ...(FUNCTIONS[kind.value].takes_structure ? ["quantity"] : []),
        ...fieldsOf(kind.value),
      ];
      Object.keys(term).forEach((field) => kept.includes(field) || delete term[field]);
      term.function = kind.value;
      if (FUNCTIONS[kind.value].takes_structure) term.structure = structure.value || names[0];
      if (!isLimit && FUNCTIONS[kind.value].is_always_concave) term.maximize = true;
      redraw(`[data-pointer="/model/${list}/${index}/function"]`);
    };
    const offered = Object.keys(FUNCTIONS).filter(
      (name) => FUNCTIONS[name].role !== NOT_OFFERED[list] && !FUNCTIONS[name].fields.includes("coefficients"),
    );
    const label = (/** @type {string} */ name) => {
      const hard = isLimit && !(name === term.function && term.at_most) && FUNCTIONS[name]?.hard_limit;
      const ending = fieldsOf(name).includes("dose") ? " dose" : "";
      return hard ? `${hard[0].toUpperCase()}${hard.slice(1)}${ending}` : (FUNCTIONS[name]?.label ?? name);
    };
    const kind = select(
      [...new Set([...offered, term.function])].map((name) => [name, label(name)]),
      term.function,
      { change, ...about("function") },
    );
    const ofHardLimit = fields.filter((field) => field !== "power");
    const wanted = !isLimit ? fields : tail ? ofHardLimit : [...fields, ...(concave ? ["at_least"] : []), "at_most"];
    const given = ["dose", "power", "volume", "volume_cc", "alpha", "at_least", "at_most"].filter(
      (field) => term[field] !== undefined,
    );
    const shown = [...new Set([...wanted, ...given])].filter(
      (field) => field !== "volume" || !given.includes("volume_cc"),
    );
    const settings = shown.map((field) => el("label", {}, LABELS[field] ?? field, number(field)));
    if (!isLimit && (concave || term.maximize)) {
      const toggle = () => (term.maximize = box.checked || undefined);
      const box = el("input", {
        type: "checkbox",
        checked: term.maximize === true,
        change: toggle,
        ...about("maximize"),
      });
      settings.push(el("label", {}, box, "maximise"));
    }
    const start = [
      !FUNCTIONS[term.function]?.takes_structure === false && structure,
      kind,
      el("div", { class: "row" }, ...settings),
    ];
    return [...start, ...(isLimit ? [] : [number("weight"), number("priority")]), remove];
  }

  /** @param {Goal} goal @param {number} index */
  function goalRow(goal, index) {
    const { number, structure, remove } = row("goals", goal, index);
    return [structure, goalInput(goal, index), number("priority"), remove];
  }

  /**
   * @param {"goals" | "objectives" | "constraints"} list @param {string} advice @param {string[]} header
   * @param {import("./dom.js").Child[][] | undefined} rows @param {Fields} blank
   */
  function section(list, advice, header, rows, blank) {
    const add = () => {
      const count = /** @type {Fields[]} */ (model[list] ??= []).push({ structure: names[0], ...blank });
      redraw(`[data-pointer="/model/${list}/${count - 1}/structure"]`);
    };
    const adder = button(`Add ${list.slice(0, -1)}`, add, { class: `add-${list}`, "data-pointer": `/model/${list}` });
    const title = el("h3", {}, list[0].toUpperCase() + list.slice(1));
    return el("div", {}, title, hint(advice), !!rows?.length && table(header, rows), adder);
  }

  /** @param {string} label @param {string} pointer @param {unknown} value @param {(value: unknown) => void} set */
  const setting = (label, pointer, value, set) =>
    el("label", {}, label, numberInput(value, set, { "data-pointer": `/model/${pointer}` }));
  const prescriptions = prescriptionBoxes(model, names, setting);
  // On a CT, a model that names no delivery gets the usual one.
  const [none, techniques] = patient.has_ct
    ? [null, [[USUAL, "Usual for the radiation"], ...TECHNIQUES]]
    : [undefined, TECHNIQUES];
  const setTechnique = (/** @type {Event} */ event) => {
    const technique = /** @type {HTMLSelectElement} */ (event.target).value;
    model.delivery = technique === USUAL ? undefined : technique ? { ...model.delivery, technique } : none;
  };
  const setPlans = (/** @type {unknown} */ plans) =>
    (model.pareto = plans === undefined ? undefined : { ...model.pareto, plans });
  const setBeams = (/** @type {unknown} */ count) =>
    (model.beam_selection = count === undefined ? undefined : { ...model.beam_selection, count });
  const others = Object.keys(model).filter((field) => !IN_TABLES.includes(field) && model[field] !== undefined);
  const goals = section(
    "goals",
    "Such as D95% >= 70 Gy, V30Gy <= 50% or Dmean <= 26 Gy. Priority 1 comes first. Where an objective asks a dose of a target, goals are only checked.",
    ["Structure", "Goal", "Priority", ""],
    model.goals?.map(goalRow),
    { goal: "" },
  );
  for (const part of [goals, prescriptions.element]) part.addEventListener("change", prescriptions.refresh);
  return [
    goals,
    section(
      "objectives",
      "What to minimise. Those of one priority are weighed against each other.",
      ["Structure", "Function", "Settings", "Weight", "Priority", ""],
      model.objectives?.map((term, index) => termRow("objectives", term, index)),
      { function: "eud_power" },
    ),
    section(
      "constraints",
      "Hard limits, which every plan must keep.",
      ["Structure", "Limit", "Settings", ""],
      model.constraints?.map((term, index) => termRow("constraints", term, index)),
      { function: "upper_tail" },
    ),
    el("h3", {}, "Course"),
    prescriptions.element,
    el(
      "div",
      { class: "row" },
      setting("Fractions", "fractions", model.fractions, (count) => (model.fractions = count)),
      setting("Plans on a Pareto front", "pareto", model.pareto?.plans, setPlans),
      setting("Beams to choose", "beam_selection", model.beam_selection?.count, setBeams),
      el(
        "label",
        {},
        "Delivery",
        select(techniques, model.delivery?.technique ?? (patient.has_ct && model.delivery !== null ? USUAL : ""), {
          "data-pointer": "/model/delivery",
          change: setTechnique,
        }),
      ),
    ),
    ...(patient.has_ct ? beamSettings(model, setting) : []),
    others.length > 0 && hint(`Also set, in the JSON: ${others.join(", ")}.`),
  ];
}
