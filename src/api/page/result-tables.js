// A plan's goals, hard limits and statistics.

import { el, table } from "./dom.js";
import { figure, goalMetric, inQuantity, limitWords } from "./words.js";

/** @param {boolean} passes @param {string} text */
function badge(passes, text) {
  return el("span", { class: passes ? "pass" : "fail" }, `${passes ? "✓" : "✗"} ${text}`);
}

/** With as many decimals as it takes not to look like the limit that it misses. @param {number} value @param {GoalResult} goal */
function reached(value, goal) {
  const decimals = [1, 2, 3, 4].find((decimals) => goal.pass || Number(value.toFixed(decimals)) !== goal.limit) ?? 6;
  return `${value.toFixed(decimals)} ${goal.unit}`;
}

/**
 * @param {GoalResult[]} goals @param {GoalResult[] | undefined} others  the compared plan's
 * @param {(goal: GoalResult) => Element | undefined} changer  a field for the next plan's goal
 */
export function goalTable(goals, others, changer) {
  const metric = (/** @type {GoalResult} */ goal) =>
    JSON.stringify([goal.structure, goal.quantity, goal.unit, goalMetric(goal)]);
  const row = (/** @type {GoalResult} */ goal) => {
    const other = others?.find((other) => metric(other) === metric(goal));
    const voxelwise =
      goal.voxelwise &&
      `; voxelwise ${reached(goal.voxelwise.value, goal)}, which ${goal.voxelwise.pass ? "passes" : "fails"}`;
    const value =
      reached(goal.value, goal) +
      (goal.worst === undefined ? "" : ` (worst ${reached(goal.worst, goal)}${voxelwise ?? ""})`);
    const asked = goal.goal.replace(">=", "≥").replace("<=", "≤") + inQuantity(goal.quantity);
    const compared = others ? [other && reached(other.value, other)] : [];
    return [
      goal.verdict === "acceptable"
        ? el("span", { class: "acceptable" }, "≈ acceptable")
        : badge(goal.pass, goal.pass ? "pass" : "fail"),
      goal.structure,
      asked,
      String(goal.priority),
      value,
      ...compared,
      changer(goal),
    ];
  };
  return table(
    ["", "Structure", "Goal", "Priority", "Reached", ...(others ? ["Other plan"] : []), "Goal for the next plan"],
    goals.map(row),
    others ? [3, 4, 5] : [3, 4],
  );
}

/** @param {Result} result */
export function limitTable({ model, constraints, conflict }) {
  const rows = (model.constraints ?? []).map((term, index) => {
    const [{ text, unit }, { met, violation }] = [limitWords(term), constraints[index]];
    const miss = violation > 0 ? `${figure(violation, 3)} ${unit}${met ? ", within tolerance" : ""}` : "";
    return [
      badge(met, met ? "kept" : "missed"),
      term.structure ?? "Fluence",
      text + (conflict?.includes(index) ? " (clashes)" : ""),
      miss,
    ];
  });
  return table(["", "Structure", "Limit", "Missed by"], rows, [3]);
}

/** @param {Record<string, Statistics>} structures @param {Iterable<string>} names */
export function statisticsTable(structures, names) {
  const hasLet = Object.values(structures).some((each) => each.dose_averaged_let !== undefined);
  const row = (/** @type {string} */ name) => {
    const { volume_cc, min, D95, mean, D2, max, dose_averaged_let } = structures[name];
    return [
      name,
      ...[volume_cc, min, D95, mean, D2, max, ...(hasLet ? [dose_averaged_let] : [])].map((value) => value?.toFixed(1)),
    ];
  };
  return table(
    ["Structure", "Volume, cc", "Min, Gy", "D95", "Mean", "D2", "Max", ...(hasLet ? ["LET, keV/µm"] : [])],
    [...names].map(row),
    [1, 2, 3, 4, 5, 6, 7],
  );
}

/** @param {Quality} quality */
export function qualityTable({ conformity, hottest_outside_targets, gradient_index }) {
  const row = ["All targets", conformity.toFixed(2), hottest_outside_targets?.toFixed(1), gradient_index?.toFixed(1)];
  return table(["", "Conformity", "Hottest outside, Gy", "Gradient index"], [row], [1, 2, 3]);
}
