// Edits one model, as tables or as JSON, and submits it.

import { post, Refusal } from "./api.js";
import { button, el, fill } from "./dom.js";
import { fitsTables, modelTables } from "./model-tables.js";
import { attempt, clearProblem } from "./problems.js";

export class Editor {
  /**
   * @param {Model} model @param {Case} patient
   * @param {HTMLElement} view  where to look for the field at fault
   * @param {string} [startFrom]  the job to start from
   */
  constructor(model, patient, view, startFrom) {
    this.model = model;
    this.patient = patient;
    this.view = view;
    this.startFrom = startFrom;
    this.name = el("input", { maxlength: 200, "data-pointer": "/name" });
    this.text = el("textarea", {
      rows: 22,
      spellcheck: "false",
      "aria-label": "The model as JSON",
      "data-pointer": "/model",
    });
    this.body = el("div");
    const toTables = () => attempt(view, this.body, async () => this.showTables());
    const toText = () => this.isText || this.showText(JSON.stringify(this.model, null, 2));
    this.tabs = [button("Tables", toTables), button("JSON", toText)];
    this.element = el("div", { class: "editor" }, el("div", { class: "tabs" }, ...this.tabs), this.body);
    this.isText = false;
    this.showTables();
  }

  /** @param {boolean} isText @param {import("./dom.js").Child[]} content */
  #show(isText, ...content) {
    this.isText = isText;
    this.tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", String(index === Number(isText))));
    clearProblem(this.view);
    fill(this.body, ...content);
  }

  /** @param {string} text */
  showText(text) {
    this.text.value = text;
    this.#show(true, this.text);
    this.element.dispatchEvent(new Event("mode"));
  }

  /** @param {string} [focus]  a selector */
  showTables(focus) {
    const wasText = this.isText;
    this.#readText();
    this.#show(false, ...modelTables(this.model, this.patient, (selector) => this.showTables(selector)));
    if (focus) /** @type {HTMLElement | null} */ (this.body.querySelector(focus))?.focus();
    if (wasText || focus) this.element.dispatchEvent(new Event("mode"));
  }

  #readText() {
    if (!this.isText) return;
    let model;
    try {
      model = JSON.parse(this.text.value);
    } catch (error) {
      throw new Refusal({
        pointer: "/model",
        detail: `This is not valid JSON: ${/** @type {Error} */ (error).message}`,
      });
    }
    if (!fitsTables(model)) {
      throw new Refusal({
        pointer: "/model",
        detail: "A model is an object; its `goals`, `objectives` and `constraints` are lists of objects.",
      });
    }
    this.model = model;
  }

  async #submit() {
    this.#readText();
    const model = this.startFrom && !this.model.start ? { ...this.model, start_from: this.startFrom } : this.model;
    const job = { case_id: this.patient.id, model, name: this.name.value.trim() || undefined };
    const { problem } = await post("v1/check", job);
    if (problem) throw new Refusal(problem);
    location.hash = `#/jobs/${(await post("v1/jobs", job)).id}`;
  }

  /** @param {string} label */
  submitButton(label) {
    const submit = async () => {
      if (control.ariaBusy === "true") return;
      control.ariaBusy = "true";
      await attempt(this.view, control.parentElement ?? control, () => this.#submit()).finally(
        () => (control.ariaBusy = null),
      );
    };
    const control = button(label, submit, { class: "primary" });
    return control;
  }

  /** @param {string} label @param {string} name */
  submitRow(label, name) {
    this.name.value = name;
    return el("div", { class: "row submit" }, el("label", {}, "Plan name", this.name), this.submitButton(label));
  }
}
