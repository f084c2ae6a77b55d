// Starts the page, and shows the view that the address names.

import { key, Refusal } from "./api.js";
import { card, el, fill, hint } from "./dom.js";
import { showJobList } from "./job-list.js";
import { showJob } from "./job.js";
import { showNewPlan } from "./new-plan.js";

const [main, nav, signOut] = ["main", "nav", "#forget-key"].map(
  (selector) => /** @type {HTMLElement} */ (document.querySelector(selector)),
);
let leaving = new AbortController();
let isAskingForKey = false;

async function route() {
  if (isAskingForKey) return;
  leaving.abort();
  leaving = new AbortController();
  // A view of its own each time, so that one which answers late draws on nothing.
  const view = el("div", { class: "view" });
  fill(main, view);
  window.scrollTo(0, 0);
  const id = /^#\/jobs\/([\da-f-]+)$/.exec(location.hash)?.[1];
  try {
    await (id ? showJob(view, id, leaving.signal) : showNewPlan(view));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    fill(view, card("This cannot be shown", "", el("p", { role: "alert" }, error.message)));
  }
}

function askForKey() {
  if (isAskingForKey) return;
  isAskingForKey = true;
  const wasRefused = key.get() !== null;
  const input = el("input", { type: "password", required: true, autocomplete: "off", pattern: "\\s*[!-~]+\\s*" });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    key.set(input.value.trim());
    location.reload();
  };
  key.forget();
  leaving.abort();
  nav.hidden = signOut.hidden = true;
  const form = el(
    "form",
    { class: "row", submit },
    el("label", {}, "API key", input),
    el("button", { class: "primary" }, "Sign in"),
  );
  const refused = wasRefused && el("p", { class: "problem", role: "alert" }, "That key is unknown or revoked.");
  fill(main, card("Sign in", "narrow", form, refused, hint("The key stays in this tab until you close it.")));
  input.focus();
}

key.events.addEventListener("needed", askForKey);
signOut.hidden = key.get() === null;
signOut.addEventListener("click", () => {
  key.forget();
  location.assign(".");
});
window.addEventListener("hashchange", () => {
  main.focus({ preventScroll: true });
  route();
});
showJobList(nav);
route();
