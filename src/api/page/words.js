// Numbers, times, jobs and terms, as a planner would say them.

/** @param {number | null | undefined} value */
export function figure(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e7) ? value.toExponential(1) : String(Number(value.toPrecision(digits)));
}

/** To two digits, and never less than it is, so that a bound stays a bound. @param {number} value */
export function roundedUp(value) {
  const step = 10 ** (Math.floor(Math.log10(value)) - 1);
  return value > 0 ? figure(Math.ceil(value / step - 1e-9) * step) : "0";
}

/** @param {string} time */
export function when(time) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/** @param {Job} job */
export function jobName(job) {
  return job.name || `Plan ${job.id.slice(-6)}`;
}

/** What a goal measures, without its limit: "D95%" of "D95% >= 60 Gy". @param {{goal: string}} goal */
export function goalMetric({ goal }) {
  return String(goal)
    .split(/[<>≤≥⩽⩾=]/)[0]
    .trim();
}

/** Whether the plan keeps all that the model demands. @param {Result} result */
export function isUsable({ outcome }) {
  return outcome === "optimal" || outcome === "feasible";
}

/** @param {Job} job */
export function jobState(job) {
  if (job.status === "running" && job.cancel_requested) return "stopping";
  return job.status === "succeeded" ? (job.outcome ?? "") : job.status;
}

/** Without a name of its own, it goes by its largest file's. @param {Case} patient */
export function caseName(patient) {
  const largest = patient.files.reduce((a, b) => (b.bytes > a.bytes ? b : a));
  return patient.name || `${largest.name || "Case"} ${patient.id.slice(-6)}`;
}

/** @param {Case} patient */
export function caseSize(patient) {
  if (patient.has_ct) return "A CT with its contours";
  const scenarios = patient.scenarios > 1 ? `, ${patient.scenarios} scenarios` : "";
  return `${patient.voxels.toLocaleString()} voxels × ${patient.beamlets.toLocaleString()} beamlets${scenarios}`;
}

/**
 * The server's own table of its dose functions.
 * @type {Record<string, FunctionDefinition>}
 */
export const FUNCTIONS = (await (await fetch("model.schema.json")).json()).$defs.FunctionName["x-definitions"];

/** Each quantity's name, and what stands for Gy in it. @type {Record<string, string[]>} */
const QUANTITIES = {
  physical_dose: ["physical dose", "Gy"],
  effect: ["effect", ""],
  let_dose: ["LET × dose", "Gy·keV/µm"],
};

/** An ending for a term or a goal that is not on the dose. @param {unknown} quantity */
export function inQuantity(quantity) {
  return Object.hasOwn(QUANTITIES, String(quantity)) ? `, in ${QUANTITIES[String(quantity)][0]}` : "";
}

/** @param {Term} term */
const doseUnit = (term) => QUANTITIES[String(term.quantity)]?.[1] ?? "Gy";

/** @param {Term} term */
export function termName(term) {
  const details = [
    term.dose !== undefined && `${term.dose} ${doseUnit(term)}`.trim(),
    term.volume !== undefined && `${term.volume} %`,
    term.volume_cc !== undefined && `${term.volume_cc} cc`,
    term.power !== undefined && (term.power !== 2 || term.function.startsWith("geud")) && `power ${term.power}`,
  ].filter(Boolean);
  const isSquared = term.function === "eud_power" && (term.power ?? 2) === 2;
  const label = isSquared ? "Mean squared dose" : (FUNCTIONS[term.function]?.label ?? term.function);
  return (details.length ? `${label} (${details.join(", ")})` : label) + inQuantity(term.quantity);
}

/** What a constraint asks, and the unit in which it is missed. @param {Term} term */
export function limitWords(term) {
  const [tail, unit] = [
    FUNCTIONS[term.function]?.hard_limit,
    FUNCTIONS[term.function]?.unit?.replace("Gy", doseUnit(term)) ?? "",
  ];
  if (tail && !term.at_most)
    return {
      text: (term.dose === undefined ? tail : `${tail} ${term.dose} ${doseUnit(term)}`) + inQuantity(term.quantity),
      unit: doseUnit(term),
    };
  const sides = [];
  if (term.at_least !== undefined) sides.push(`≥ ${term.at_least} ${unit}`);
  if (term.at_most !== undefined || !sides.length) sides.push(`≤ ${term.at_most ?? 0} ${unit}`);
  return { text: `${termName(term)} ${sides.join(" and ")}`.trim(), unit };
}
