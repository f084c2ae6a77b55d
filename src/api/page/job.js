// One job: its progress while it waits and runs, and then its result.

import { follow, get, post, request } from "./api.js";
import { convergenceCharts } from "./convergence.js";
import { button, card, el, fill, hint } from "./dom.js";
import { attempt } from "./problems.js";
import { showResult } from "./result.js";
import { caseName, caseSize, figure, jobName, when } from "./words.js";

/** @param {Progress} event */
function figures({ level, levels, iteration, objective, lower_bound, violation, seconds, working_on }) {
  const named = {
    Level: `${level + 1} of ${levels}`,
    Iteration: String(iteration),
    Objective: figure(objective, 6),
    "Lower bound": figure(lower_bound, 6),
    Violation: figure(violation, 3),
    Seconds: seconds.toFixed(1),
    ...(working_on && { "Working on": working_on }),
  };
  return Object.entries(named).map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value)));
}

/** Resolves when the job has ended, with the events of its last attempt. @param {HTMLElement} body @param {Job} job @param {AbortSignal} signal */
async function showProgress(body, job, signal) {
  /** @type {Progress[]} */
  let events = [];
  let frame = 0;
  const [state, latest, charts] = [el("p", { role: "status" }), el("dl", { class: "figures" }), el("div")];
  const stop = async () => {
    await post(`v1/jobs/${job.id}/cancel`);
    state.textContent = "Stopping…";
  };
  /** @type {HTMLElement} */
  const cancel = el(
    "div",
    { class: "row submit" },
    hint("A running job keeps its best plan so far."),
    button("Cancel", () => attempt(body, cancel, stop)),
  );
  if (job.status === "queued" || job.status === "running")
    fill(body, card("Progress", "", state, latest, charts, cancel));
  const draw = () => {
    frame = 0;
    fill(latest, ...events.slice(-1).flatMap(figures));
    fill(charts, ...convergenceCharts(events));
  };
  const status = (/** @type {Job} */ now) => {
    events = [];
    state.textContent = now.status === "queued" ? "Waiting for a free worker…" : "Optimising…";
  };
  const progress = (/** @type {Progress} */ event) => {
    events.push(event);
    frame ||= requestAnimationFrame(draw);
  };
  const ended = await follow(job.id, { status, progress }, signal);
  return { ended, events };
}

/** @param {HTMLElement} view @param {string} id @param {AbortSignal} signal */
export async function showJob(view, id, signal) {
  /** @type {JobWithModel} */
  const job = await get(`v1/jobs/${id}`);
  /** @type {Case | undefined} */
  const patient = job.case_id ? await get(`v1/cases/${job.case_id}`) : undefined;
  if (signal.aborted) return;
  document.title = `${jobName(job)} · isodose`;
  const erase = async () => {
    if (!confirm("Erase this plan? This cannot be undone.")) return;
    await request(`v1/jobs/${id}`, { method: "DELETE" });
    location.hash = "#/";
  };
  /** @type {HTMLElement} */
  const tools = el(
    "div",
    { class: "row screen" },
    button("Erase", () => attempt(view, heading, erase), { class: "quiet" }),
  );
  const about = hint(
    [patient && caseName(patient), when(job.created_at), patient && caseSize(patient)].filter(Boolean).join(" · "),
  );
  const heading = el("div", { class: "heading" }, el("div", {}, el("h1", {}, jobName(job)), about), tools);
  const body = el("div");
  fill(view, heading, body);

  const { ended, events } = await showProgress(body, job, signal);
  window.dispatchEvent(new Event("job-changed"));
  if (ended.outcome) return showResult({ view, body, tools, about }, job, patient, events, signal);
  const [title, text] = ended.error
    ? ["The job failed", ended.error.detail]
    : ["Cancelled", "It was stopped before it had a plan."];
  fill(body, el("section", { class: "verdict bad", "aria-label": "Verdict" }, el("h2", {}, title), el("p", {}, text)));
}
