// What a result claims, in plain words. It says no more than the result proves.

import { el } from "./dom.js";
import { doseScale } from "./scale.js";
import { forReader, warningsOf } from "./warnings.js";
import { figure, FUNCTIONS, isUsable, limitWords, roundedUp } from "./words.js";

/** @type {Record<string, string>} */
const STOPS = {
  time_limit: "It reached its time limit.",
  cancelled: "It was cancelled; this is the best plan that it had by then.",
  iteration_limit: "It reached its limit of iterations.",
  stalled: "It stopped making progress.",
  unbounded: "The objective can fall without end, so the model needs another limit.",
};

/** What delivery and a choice of beams can have cost, against the bound and rounded up. @param {Result} result */
function costOfRestriction({ delivery, beam_selection, levels: [first] }) {
  const restricted = delivery ?? beam_selection;
  if (!restricted || typeof first?.lower_bound !== "number" || typeof first.objective !== "number") return undefined;
  const ratio = restricted.objective_over_bound ?? Infinity;
  const share =
    ratio < 2 ? `${roundedUp(100 * (ratio - 1))} % over` : ratio < 1000 ? `${roundedUp(ratio)} times` : "against";
  return `${delivery ? "As delivered" : "With the chosen beams"}, the first priority's objective is ${figure(first.objective, 4)}, ${share} the bound of ${figure(first.lower_bound, 4)} that no fluence${beam_selection ? " with all the beams" : ""} can beat.`;
}

/** @param {GoalResult[]} goals */
function goalCount(goals) {
  const passed = goals.filter((goal) => goal.pass).length;
  if (goals.length === 1) return passed ? "The goal passes" : "The goal fails";
  return passed === goals.length ? `All ${passed} goals pass` : `${passed} of ${goals.length} goals pass`;
}

/** @param {Result} result @param {number[]} indices @param {(miss: number, unit: string) => string} remark */
function limitList(result, indices, remark) {
  const item = (/** @type {number} */ index) => {
    const term = (result.model.constraints ?? [])[index];
    const [{ text, unit }, { violation, met }] = [limitWords(term), result.constraints[index]];
    return el(
      "li",
      {},
      el("b", {}, `${term.structure ?? "Fluence"}: ${text}`),
      met ? " holds in the plan below" : remark(violation, unit),
    );
  };
  return el("ul", {}, ...indices.map(item));
}

/** @param {Result} result @returns {[string, ...import("./dom.js").Child[]]} the headline, and what follows it */
function claim(result) {
  const { levels, model, constraints, goals } = result;
  const missed = constraints.flatMap((limit, index) => (limit.met ? [] : [index]));
  const limits = constraints.length ? "Every hard limit is kept. " : "";
  const stop = STOPS[result.stop_reason] ?? "";
  switch (result.outcome) {
    case "optimal": {
      const gap = Math.max(...levels.map((level) => level.gap ?? Infinity));
      const order =
        levels.length > 1
          ? "The proof holds for each priority in turn; later ones may use the slack that earlier ones leave."
          : "";
      const rival = levels.some((level) => level.leans_on_tolerance)
        ? "the best plan that uses the limits' tolerance no more than this one"
        : "the best possible plan";
      // A level whose optimum is about zero is proven by an absolute margin, where a share means nothing.
      const headline =
        gap < 0.5
          ? `Proven within ${roundedUp(Math.max(1e-3, 100 * gap))} % of ${rival}`
          : "Proven optimal, within the model's tolerance";
      return [headline, el("p", {}, goals.length > 0 && `${goalCount(goals)}. `, limits, order)];
    }
    case "feasible": {
      const isNotConvex = [...(model.objectives ?? []), ...(model.constraints ?? [])].some(
        (term) => FUNCTIONS[term.function]?.role !== "convex",
      );
      const proof = model.goals_first
        ? stop
          ? ""
          : "Goals were met in order of priority; then the targets were brought to their prescription and the organs spared."
        : isNotConvex
          ? "With dose-volume terms no plan can be proven the best, so a better one may exist."
          : (costOfRestriction(result) ??
            (model.rbe && !result.rbe
              ? "With a variable RBE the search is local, so a better plan may exist."
              : "It is not proven how near the best this plan is."));
      const headline = goals.length
        ? goalCount(goals)
        : constraints.length
          ? "A plan that keeps every hard limit"
          : "A plan, without proof";
      return [headline, el("p", {}, goals.length > 0 && limits, levels.length > 0 && `${proof} `, stop)];
    }
    case "infeasible": {
      const conflict = result.conflict ?? [];
      const others = missed.filter((index) => !conflict.includes(index));
      const giveWay = (/** @type {number} */ miss, /** @type {string} */ unit) =>
        ` gives way by ${figure(miss, 3)} ${unit}`;
      return [
        "No plan can keep all the hard limits",
        el(
          "p",
          {},
          conflict.length === 1 ? "It is proven that this one cannot be kept:" : "It is proven that these clash:",
        ),
        limitList(result, conflict, giveWay),
        others.length > 0 && el("p", {}, "The plan below misses these too:"),
        others.length > 0 && limitList(result, others, giveWay),
        el(
          "p",
          {},
          "Do not use the plan below. It only shows how little the limits can be missed by. Relax them by more than that, and re-plan.",
        ),
      ];
    }
    default:
      if (!missed.length) return ["This plan is not for use", el("p", {}, `It is not what the model demands. ${stop}`)];
      return [
        "No plan was found that keeps the hard limits",
        el("p", {}, `Nor is it proven that there is none. ${stop} Do not use the plan below. It breaks these:`),
        limitList(result, missed, (miss, unit) => ` is missed by ${figure(miss, 3)} ${unit}`),
      ];
  }
}

/** Why each missed goal is missed, where that is known. @param {GoalResult[]} goals @param {string[]} structures */
function reasons(goals, structures) {
  const item = (/** @type {GoalResult} */ goal) => {
    const state = goal.out_of_reach ? "is proven out of reach" : "is missed";
    return el(
      "li",
      {},
      el("b", {}, `${goal.structure}: ${goal.goal} ${state}.`),
      " ",
      ...forReader(goal.reason ?? "", structures),
    );
  };
  const missed = goals.filter((goal) => goal.reason);
  return missed.length > 0 && el("ul", { class: "reasons" }, ...missed.map(item));
}

/** @param {string[] | undefined} sentences @param {string[]} structures */
function tradeOffs(sentences, structures) {
  return sentences && el("ul", {}, ...sentences.map((text) => el("li", {}, ...forReader(text, structures))));
}

/** @param {Result} result @param {Blend} [blend]  shown in place of the result's own plan */
export function verdict(result, blend) {
  const blended =
    "It keeps every hard limit that they all keep. The proof of optimality is for the plans, not for their blend.";
  const [headline, ...rest] = blend
    ? ["A blend of the front's plans", el("p", {}, blend.goals.length > 0 && `${goalCount(blend.goals)}. `, blended)]
    : claim(result);
  const isGood = (blend ?? result).goals.every((goal) => goal.pass) && !STOPS[result.stop_reason];
  const structures = Object.keys(result.structures ?? {});
  const { hot } = doseScale(result.model, blend ?? result);
  const offScale =
    hot &&
    el(
      "p",
      { class: "warning" },
      `${hot.name} has a hot spot of ${hot.dose.toFixed(0)} Gy, which is off the scale of the pictures.`,
    );
  // A result that an earlier release stored has no codes, so any of its warnings may be of a hot spot.
  const codes = result.warnings.map((_, index) => result.warning_details?.[index]?.code);
  const isEven = !hot && codes.every((code) => code && code !== "hot_spot" && code !== "cold_spot");
  const tone = !isUsable(result) ? "bad" : isGood && isEven ? "good" : "mixed";
  return el(
    "section",
    { class: `verdict ${tone}`, "aria-label": "Verdict" },
    el("h2", {}, headline),
    reasons((blend ?? result).goals, structures),
    ...rest,
    !blend && tradeOffs(result.trade_offs, structures),
    offScale,
    ...warningsOf(result, structures),
  );
}
