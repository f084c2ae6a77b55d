// Sliders along a Pareto front: one for each objective. Moving one finds the blend of the front's
// plans that has that value and does best by the others; the server then works out its doses.

import { post } from "./api.js";
import { button, card, el, hint, save } from "./dom.js";
import { attempt } from "./problems.js";
import { figure, termName } from "./words.js";

/** How much more the moved objective counts than the others. */
const FIRMNESS = 3000;
const MOST_SWEEPS = 300;

/** @param {number[][]} plans @param {number[]} weights */
function mix(plans, weights) {
  return plans[0].map((_, objective) => plans.reduce((sum, plan, index) => sum + weights[index] * plan[objective], 0));
}

/**
 * Minimises Σ cⱼ (fⱼ − aimⱼ)² over blends, by shifting weight between pairs of plans. The other
 * objectives aim a whole range below where they are, so they improve wherever they can.
 * @param {number[][]} plans  each objective from 0, its best, to 1
 * @param {number[]} start @param {number} moved @param {number} target
 */
function blendFor(plans, start, moved, target) {
  const weights = [...start];
  const misses = mix(plans, weights).map((value, objective) => (objective === moved ? value - target : 1));
  const dot = (/** @type {number[]} */ a, /** @type {number[]} */ b) =>
    a.reduce((sum, value, objective) => sum + (objective === moved ? FIRMNESS : 1) * value * b[objective], 0);
  for (let sweep = 0, shifted = 1; sweep < MOST_SWEEPS && shifted > 1e-7; sweep++) {
    shifted = 0;
    for (const from of plans.keys()) {
      for (let to = 0; to < plans.length && weights[from] > 0; to++) {
        const step = plans[to].map((value, objective) => value - plans[from][objective]);
        const share = Math.min(weights[from], Math.max(0, -dot(misses, step) / dot(step, step) || 0));
        weights[from] -= share;
        weights[to] += share;
        shifted += share;
        step.forEach((change, objective) => (misses[objective] += share * change));
      }
    }
  }
  return weights;
}

/** @param {string} id @param {Result} result @param {boolean} withDose @param {(blend?: Blend) => void} show */
export function frontCard(id, result, withDose, show) {
  const [terms, front] = [result.model.objectives ?? [], result.front?.plans ?? []];
  const values = front.map((plan) => plan.objectives);
  const ends = terms.map((term, objective) => {
    const sorted = values.map((plan) => plan[objective]).sort((a, b) => (term.maximize ? b - a : a - b));
    return [sorted[0], sorted[sorted.length - 1]];
  });
  const plans = values.map((plan) =>
    ends.map(([best, worst], objective) => (plan[objective] - best) / (worst - best) || 0),
  );
  const first = front.map((_, index) => Number(index === 0));
  let [weights, isAsking] = [first, false];
  /** @type {Blend | undefined} */
  let blend;

  /** One request at a time, and always the latest last. */
  async function ask() {
    if (isAsking) return;
    isAsking = true;
    try {
      for (let asked; asked !== weights;) {
        asked = weights;
        blend = asked === first ? undefined : await post(`v1/jobs/${id}/navigate`, { weights: asked, dose: withDose });
        show(blend);
        describe(asked);
      }
    } finally {
      isAsking = false;
    }
  }

  /** @param {number[]} shown */
  function describe(shown) {
    mix(values, shown).forEach((value, objective) => {
      const { structure, maximize } = terms[objective];
      const mean = structure ? `; mean dose ${(blend ?? result).structures[structure].mean.toFixed(1)} Gy` : "";
      const side = blend ? (maximize ? "≥ " : "≤ ") : "";
      readOuts[objective].textContent = sliders[objective].ariaValueText = `${side}${figure(value)}${mean}`;
    });
  }

  /** @param {number[]} chosen @param {number} [moved]  the slider that is being held */
  function move(chosen, moved) {
    weights = chosen;
    mix(plans, weights).forEach(
      (share, objective) => objective === moved || (sliders[objective].valueAsNumber = share),
    );
    attempt(element, actions, ask);
  }

  const sliders = terms.map((_, objective) => {
    const input = () => move(blendFor(plans, weights, objective, slider.valueAsNumber), objective);
    const slider = el("input", { type: "range", min: 0, max: 1, step: 0.01, value: plans[0][objective], input });
    return slider;
  });
  const readOuts = terms.map(() => el("output"));
  const rows = terms.map((term, index) =>
    el("label", {}, el("span", {}, el("b", {}, term.structure), ` ${termName(term)}`), sliders[index], readOuts[index]),
  );
  const download = () => {
    const lines = (blend ?? result).fluence.map((value, beamlet) => `${beamlet},${value}\n`);
    save(new Blob(["beamlet,fluence\n", ...lines], { type: "text/csv" }), "blend-fluence.csv");
  };
  const actions = el(
    "div",
    { class: "row" },
    button("Back to the first plan", () => move(first)),
    button("Download this blend's fluence", download),
  );
  const advice = hint(
    `Drag an objective left to improve it; the others give way as little as they can. The front has ${front.length} plans.`,
  );
  const broken = front.some((plan) => !["optimal", "feasible"].includes(plan.outcome));
  const warning =
    broken && el("p", { class: "warning" }, "Some of the front's plans miss a hard limit, and so may a blend.");
  const element = card("Trade-offs", "screen", advice, warning, el("div", { class: "front" }, ...rows), actions);
  describe(first);
  return element;
}
