// The list of plans, kept up to date. Rows are updated in place, so the keyboard's focus stays put.

import { get, Refusal } from "./api.js";
import { button, el, fill, hint } from "./dom.js";
import { jobName, jobState, when } from "./words.js";

const PAGE = 25;
const LONGEST_LIST = 1000;
const BUSY_MS = 700;
const IDLE_MS = 3000;

/** @param {HTMLAnchorElement} link @param {Job} job */
function describe(link, job) {
  const { status, progress } = job;
  const detail =
    status === "running" && progress ? `level ${progress.level + 1} of ${progress.levels}` : when(job.created_at);
  const texts = [jobName(job), jobState(job), detail];
  link.setAttribute("aria-current", link.hash === location.hash ? "page" : "false");
  if (link.textContent === texts.join("")) return;
  fill(link, el("b", {}, texts[0]), el("span", { class: `state ${texts[1]}` }, texts[1]), el("small", {}, texts[2]));
}

/** @param {HTMLElement} nav */
export function showJobList(nav) {
  const [list, note] = [el("div", { class: "jobs" }), hint()];
  /** @type {Map<string, HTMLAnchorElement>} */
  let links = new Map();
  let [limit, timer] = [PAGE, 0];
  const showMore = () => {
    limit = Math.min(LONGEST_LIST, 2 * limit);
    refresh();
  };
  const more = button("Show older plans", showMore, { hidden: true });

  /** @param {Listing<Job>} page */
  function show({ items, next }) {
    links = new Map(items.map((job) => [job.id, links.get(job.id) ?? el("a", { href: `#/jobs/${job.id}` })]));
    [...links.values()].forEach((link, index) => {
      describe(link, items[index]);
      if (list.children[index] !== link) list.insertBefore(link, list.children[index] ?? null);
    });
    while (list.children.length > items.length) list.lastElementChild?.remove();
    more.hidden = next === null || limit === LONGEST_LIST;
    note.textContent = items.length ? "" : "No plans yet.";
    return items.some((job) => job.status === "queued" || job.status === "running");
  }

  async function refresh() {
    let isBusy = false;
    try {
      if (!document.hidden && !nav.hidden) isBusy = show(await get(`v1/jobs?limit=${limit}`));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      note.textContent = error.message;
    }
    clearTimeout(timer);
    timer = setTimeout(refresh, isBusy ? BUSY_MS : IDLE_MS);
  }

  fill(nav, el("a", { class: "button primary", href: "#/" }, "New plan"), note, list, more);
  for (const event of ["hashchange", "visibilitychange", "job-changed"]) window.addEventListener(event, refresh);
  refresh();
}
