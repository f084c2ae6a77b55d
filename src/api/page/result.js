// A finished plan: the verdict, tables and pictures, a comparison, downloads, and the next plan.

import { dose, follow, get, request } from "./api.js";
import { pen } from "./colours.js";
import { convergenceCharts } from "./convergence.js";
import { beamsCard, deliveryCard } from "./delivery.js";
import { button, card, el, fill, hint, save, select } from "./dom.js";
import { DvhView } from "./dvh.js";
import { Editor } from "./editor.js";
import { fluenceMaps } from "./fluence.js";
import { frontCard } from "./front.js";
import { goalInput } from "./model-tables.js";
import { prescriptionWords } from "./prescriptions.js";
import { attempt } from "./problems.js";
import { goalTable, limitTable, qualityTable, statisticsTable } from "./result-tables.js";
import { doseScale } from "./scale.js";
import { SliceView } from "./slices.js";
import { spotsCard } from "./spots.js";
import { verdict } from "./verdict.js";
import { forReader } from "./warnings.js";
import { figure, goalMetric, isUsable, jobName, when } from "./words.js";

/** @typedef {{name: string, dvh: Dvh, goals: GoalResult[], events: Progress[]}} Other */

/** @type {Record<string, string>} */
const RBE_MODELS = {
  linear_quadratic: "the linear-quadratic model",
  mcnamara: "McNamara's model",
  wedenberg: "Wedenberg's model",
};

/** @type {["physical_dose" | "least_dose" | "greatest_dose", string][]} */
const OTHER_DOSES = [
  ["physical_dose", "Physical dose"],
  ["least_dose", "Each voxel's least dose over the scenarios"],
  ["greatest_dose", "Each voxel's greatest dose over the scenarios"],
];

/** The structures that the model names come first and are shown; others are a tick away. @param {Model} model @param {Plan} plan @param {Case} patient */
function chooseStructures(model, plan, patient) {
  const named = [model.goals, model.constraints, model.objectives].flatMap(
    (list) => list?.map((item) => item.structure) ?? [],
  );
  const all = [...Object.keys(patient.structures), ...Object.keys(model.structures ?? {})].filter((name) =>
    Object.hasOwn(plan.structures, name),
  );
  const shown = new Set(all.filter((name) => named.includes(name)));
  const pens = new Map([...new Set([...shown, ...all])].map((name, index) => [name, pen(index)]));
  return { pens, shown: shown.size ? shown : new Set(all) };
}

/** @param {Case} patient @returns {Promise<Anatomy>} */
async function anatomyOf({ id, has_grid }) {
  const parts = [get(`v1/cases/${id}/geometry`), has_grid ? get(`v1/cases/${id}/structures`) : undefined];
  const [geometry, structures] = await Promise.all(parts);
  return { geometry, structures };
}

/** @param {Job} job @param {Case | undefined} patient @param {Result} result */
function downloads(job, patient, result) {
  const hasPlan = result.delivery?.beams.length || result.delivery?.spots;
  const dicom = isUsable(result) ? [...(hasPlan ? ["plan.dcm"] : []), ...(patient?.has_grid ? ["dose.dcm"] : [])] : [];
  const quantities = [
    ...(result.physical_dose ? ["physical_dose"] : []),
    ...((patient?.has_ct || patient?.matrices?.includes("let_dose")) &&
    Object.values(result.structures).some((each) => each.dose_averaged_let)
      ? ["let"]
      : []),
    ...(result.least_dose ? ["least_dose", "greatest_dose"] : []),
  ];
  const ofCase = [
    ...dicom,
    ...(patient?.has_grid ? ["dose.nrrd"] : []),
    "dose.npy",
    "dose.mat",
    ...quantities.map((name) => `${name}.${patient?.has_grid ? "nrrd" : "npy"}`),
    "dvh.csv",
    "goals.csv",
  ];
  const warning = el("p", { class: "warning", hidden: true });
  const download = async (/** @type {string} */ name) => {
    const [part, format] = name.split(".");
    const route = quantities.includes(part) ? `dose?quantity=${part}&` : `${part}?`;
    const response = await request(`v1/jobs/${job.id}/${part === "result" ? part : `${route}format=${format}`}`);
    save(await response.blob(), `${jobName(job)} ${isUsable(result) ? "" : `${result.outcome} `}${name}`);
    const text = isUsable(result) && response.headers.get("Isodose-Warning");
    warning.replaceChildren(...(text ? forReader(text) : []));
    warning.hidden = !text;
  };
  const names = ["result.json", "fluence.csv", "fluence.npy", "fluence.mat", ...(patient ? ofCase : [])];
  /** @type {HTMLElement} */
  const row = el(
    "div",
    { class: "row" },
    ...names.map((name) => button(name, () => attempt(element, row, () => download(name)))),
  );
  const element = card(
    "Downloads",
    "screen",
    !isUsable(result) &&
      el(
        "p",
        { class: "warning" },
        `Not for use: the plan is ${result.outcome}. It has no DICOM files, and these only show what went wrong.`,
      ),
    row,
    warning,
    hint("The .mat files are for one fraction, as matRad expects. All are of the job's own plan, never of a blend."),
  );
  return element;
}

/** @param {JobWithModel} job @param {AbortSignal} signal @param {(other?: Other) => void} show */
async function comparison(job, signal, show) {
  /** @type {Job[]} */
  const siblings = (await get(`v1/jobs?limit=100&case_id=${job.case_id}`)).items;
  const others = siblings.filter((other) => other.outcome && other.id !== job.id);
  const change = async () => {
    const other = others.find((each) => each.id === picker.value);
    if (!other) return show();
    /** @type {Progress[]} */
    const events = [];
    const history = follow(
      other.id,
      { status: () => (events.length = 0), progress: (event) => events.push(event) },
      signal,
    );
    const [dvh, { goals }] = await Promise.all([
      get(`v1/jobs/${other.id}/dvh`),
      get(`v1/jobs/${other.id}/goals`),
      history,
    ]);
    if (picker.value === other.id) show({ name: jobName(other), dvh, goals, events });
  };
  const options = [
    ["", "No other plan"],
    ...others.map((other) => [other.id, `${jobName(other)} · ${when(other.created_at)}`]),
  ];
  const compare = () => attempt(element, picker, change);
  const picker = select(options, job.model.start_from ?? "", { change: compare });
  const element = el("label", { hidden: !others.length }, "Compare with", picker);
  return { element, compare };
}

/** "Head" becomes "Head (2)", and that "Head (3)". @param {Job} job */
function nextName(job) {
  const [, stem, count] = /^(.*?)(?: \((\d+)\))?$/s.exec(jobName(job)) ?? [];
  return `${[...stem].slice(0, 180).join("")} (${Number(count ?? 1) + 1})`;
}

/**
 * @param {Record<"view" | "body" | "tools" | "about", HTMLElement>} places
 * @param {JobWithModel} job @param {Case | undefined} patient @param {Progress[]} events @param {AbortSignal} signal
 */
export async function showResult({ view, body, tools, about }, job, patient, events, signal) {
  /** @type {Result} */
  const result = await get(`v1/jobs/${job.id}/result`);
  about.append(
    result.fractions ? ` · ${result.fractions} fractions` : "",
    result.rbe ? ` · doses in Gy(RBE), at an RBE of ${result.rbe}` : "",
    result.model.rbe && !result.rbe ? ` · doses in Gy(RBE), by ${RBE_MODELS[result.model.rbe.model]}` : "",
    ` · solved in ${figure(result.work.seconds, 2)} s`,
  );
  about.after(prescriptionWords(result) || "");
  tools.prepend(button("Print report", () => print()));
  const limits = result.constraints.length > 0 && card("Hard limits", "", limitTable(result));
  const convergence = el("div", {}, ...convergenceCharts(events));
  const signature = hint(
    `Job ${job.id} · case ${job.case_id ?? "none"} · isodose ${result.version} · doses are for the whole course`,
  );
  const ofFront = result.front && hint("The front's plans follow one another, each with its own weights and scale.");
  const ending = [card("Convergence", "screen", convergence, ofFront), downloads(job, patient, result), signature];
  if (!patient) return fill(body, verdict(result), limits, ...ending);

  /** @type {[Dvh, Anatomy, Float64Array | false]} */
  const [dvh, { geometry, structures: members, hounsfield_units }, doses] = await Promise.all([
    get(`v1/jobs/${job.id}/dvh`),
    patient.has_ct ? get(`v1/jobs/${job.id}/anatomy`) : anatomyOf(patient),
    patient.has_grid && dose(job.id),
  ]);
  /** @type {Plan} */
  const own = { ...result, dvh, dose: doses || undefined };
  /** @type {{blend?: Blend, other?: Other}} */
  const state = {};
  /** What the plan is shown against, until another job is chosen. @type {Other | undefined} */
  const ideal = result.delivery && { ...result.delivery.ideal, name: "the ideal fluence", events: [] };
  const { pens, shown } = chooseStructures(job.model, own, patient);
  const histograms = new DvhView(pens, shown, () => draw());
  const slices =
    geometry.grid &&
    members &&
    doses &&
    new SliceView(geometry.grid, doses, doseScale(result.model, own).reference, members, pens, shown, hounsfield_units);
  const editor = new Editor(
    structuredClone({ ...job.model, start: undefined, start_from: undefined }),
    patient,
    view,
    // On a CT, the next plan may have other beamlets.
    patient.has_ct ? undefined : job.id,
  );
  const [claim, goals, statistics, maps] = [el("div"), el("div", { class: "goals" }), el("div"), el("div")];

  function drawGoals() {
    // The editor's list may have been rearranged, so goals are found again by what they say.
    const unmatched = new Set(editor.isText ? [] : editor.model.goals);
    const changer = (/** @type {GoalResult} */ reached) => {
      const goal = [...unmatched].find(
        (each) =>
          each.structure === reached.structure &&
          (each.quantity ?? "dose") === (reached.quantity ?? "dose") &&
          goalMetric(each) === goalMetric(reached),
      );
      if (!goal || !unmatched.delete(goal)) return undefined;
      return goalInput(goal, editor.model.goals?.indexOf(goal) ?? 0, () => editor.showTables());
    };
    fill(goals, goalTable((state.blend ?? own).goals, (state.other ?? ideal)?.goals, changer));
  }

  function draw() {
    const plan = state.blend ?? own;
    fill(claim, verdict(result, state.blend));
    drawGoals();
    const { top, hot } = doseScale(result.model, plan);
    histograms.draw(plan, hot && top, state.other ?? ideal);
    if (slices && plan.dose) slices.draw(plan.dose, top, Object.values(plan.quality?.prescriptions ?? {}));
    if (geometry.beamlets) fill(maps, ...fluenceMaps(geometry.beamlets, plan.fluence));
    fill(statistics, statisticsTable(plan.structures, pens.keys()), plan.quality && qualityTable(plan.quality));
    fill(convergence, ...convergenceCharts(events, state.other));
    // Its figures are for the job's own plan.
    if (limits) limits.hidden = state.blend !== undefined;
  }

  /** @param {{blend?: Blend, other?: Other}} change */
  function update(change) {
    Object.assign(state, change);
    draw();
  }

  for (const event of ["mode", "input"]) editor.element.addEventListener(event, drawGoals);
  const picker = await comparison(job, signal, (other) => update({ other }));
  tools.prepend(picker.element);
  const isInfeasible = result.outcome === "infeasible";
  const areChecksOnly = Boolean(job.model.objectives?.length) && !result.model.goals_first;
  const checksOnly =
    areChecksOnly &&
    hint(
      "This model's objectives make the plan, so its goals are only checked. To change the plan, change the model below.",
    );
  const replan = el("div", { class: "row submit screen" }, checksOnly, editor.submitButton("Re-plan from this plan"));
  const whole = el(
    "details",
    { class: "card screen", open: isInfeasible },
    el("summary", {}, "Change the model and re-plan"),
  );
  whole.append(editor.element, editor.submitRow("Re-plan with this model", nextName(job)));
  const trade = result.front && frontCard(job.id, result, Boolean(slices), (blend) => update({ blend }));
  draw();
  fill(
    body,
    claim,
    isInfeasible && whole,
    own.goals.length > 0 &&
      card(
        "Goals",
        "",
        goals,
        ideal && hint("Until you compare with another plan, the other is the ideal fluence."),
        replan,
      ),
    trade,
    card("Dose-volume histograms", "", histograms.element),
    slices && card("Dose", "", slices.element),
    result.beam_selection && beamsCard(result.beam_selection),
    result.delivery && (result.delivery.spot_beams ? spotsCard : deliveryCard)(result.delivery),
    geometry.beamlets && card("Fluence", "", maps),
    limits,
    card("Statistics", "", statistics),
    ...OTHER_DOSES.map(([name, title]) => {
      const structures = result[name];
      return structures && card(title, "", statisticsTable(structures, pens.keys()));
    }),
    !isInfeasible && whole,
    ...ending,
  );
  await picker.compare();
}
