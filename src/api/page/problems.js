// Shows a refusal beside the field at fault. A field says which part of the request it edits in
// `data-pointer`, and the server's `pointer` names that part or something within it.

import { Refusal } from "./api.js";
import { el } from "./dom.js";

/** @param {Element} root */
export function clearProblem(root) {
  root.querySelectorAll(".problem").forEach((note) => note.remove());
  root.querySelectorAll("[aria-invalid]").forEach((field) => field.removeAttribute("aria-invalid"));
}

/** @param {Element} root @param {Problem} problem @param {Element} fallback  what it follows if no field fits */
export function showProblem(root, problem, fallback, takesFocus = true) {
  clearProblem(root);
  const pointerOf = (/** @type {Element} */ field) => field.getAttribute("data-pointer") ?? "";
  const field = [...root.querySelectorAll("[data-pointer]")]
    .filter((field) => `${problem.pointer}/`.startsWith(`${pointerOf(field)}/`))
    .sort((a, b) => pointerOf(b).length - pointerOf(a).length)[0];
  const place = field instanceof HTMLTextAreaElement && problem.pointer?.slice("/model/".length);
  const parts = (place ? `At ${place}: ${problem.detail}` : problem.detail).split("`");
  const words = parts.map((part, index) => (index % 2 ? el("code", {}, part) : part));
  const note = el("p", { id: "problem", role: "alert" }, ...words);
  const row = field?.closest("tr");
  if (row) row.after(el("tr", { class: "problem" }, el("td", { colspan: row.cells.length }, note)));
  else (field?.closest("label") ?? field ?? fallback).after(el("div", { class: "problem" }, note));
  field?.setAttribute("aria-invalid", "true");
  field?.setAttribute("aria-errormessage", "problem");
  field?.closest("details")?.setAttribute("open", "");
  if (!takesFocus) return;
  if (field instanceof HTMLElement) field.focus();
  note.scrollIntoView({ block: "nearest" });
}

/**
 * Runs `action`, and shows why if it is refused.
 * @param {Element} root @param {Element} near @param {() => Promise<unknown>} action @returns {Promise<void>}
 */
export async function attempt(root, near, action) {
  clearProblem(root);
  try {
    await action();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    showProblem(root, error.problem, near);
  }
}
