// A new plan: choose a case, say what to want of it, and submit.

import { get, post, Refusal, request, uploadCase } from "./api.js";
import { button, card, el, fill, select } from "./dom.js";
import { Editor } from "./editor.js";
import { attempt } from "./problems.js";
import { caseName, caseSize, when } from "./words.js";
import { warningsOf } from "./warnings.js";

const PORTPY_OR_CORT = /(MetaData|PlannerBeams)\.json$|\.(h5|mat)$/i;
const MATRIX_MEMBER = /(indices|indptr|format|shape|data|row|col|coords)\.npy/;
const STRUCTURE_HEADING = /(^|[,;\t])[" ]*(structure|roi|voi|organ)[" ]*([,;\t]|$)/im;

/** Which part of a request a file is: by its name where that says, and else by how it starts. @param {File} file */
async function roleOf(file) {
  const stem = file.name.split(".")[0].toLowerCase();
  if (/\.dcm$/i.test(file.name) || (await file.slice(128, 132).text()) === "DICM") return "dicom";
  if (PORTPY_OR_CORT.test(file.name) || stem.startsWith("scenario")) return "case";
  const companion = ["alpha_dose", "sqrt_beta_dose", "let_dose"].find((name) => stem.startsWith(name));
  if (companion) return companion;
  const named = ["structures", "geometry"].find((role) => stem.includes(role));
  if (named) return named;
  const start = await file.slice(0, 4096).text();
  if (/\.json$/i.test(file.name)) {
    if (/"(objectives|constraints|goals)"\s*:\s*\[/.test(start) && !start.includes('"criteria"')) return "model";
    if (/"criteria"\s*:|"goal"\s*:/.test(start)) return "goals";
    if (/"(grid|beamlets)"\s*:/.test(start)) return "geometry";
    if (stem.includes("model")) return "model";
    return /"shape"\s*:|^\s*\[/.test(start) ? "case" : "structures";
  }
  // A zip file starts with its first member's name, and SciPy gives a matrix's members fixed ones.
  if (/\.npz$/i.test(file.name)) return MATRIX_MEMBER.test(start.slice(0, 60)) ? "case" : "structures";
  if (!/\.(csv|tsv|txt)$/i.test(file.name)) return "case";
  if (/[<>≤≥]/.test(start)) return "goals";
  return STRUCTURE_HEADING.test(start) ? "structures" : "case";
}

/** A folder's files, however deep. @param {FileSystemEntry} entry @returns {Promise<File[]>} */
async function filesIn(entry) {
  if (entry.name.startsWith(".")) return [];
  if (entry.isFile)
    return [await new Promise((done, fail) => /** @type {FileSystemFileEntry} */ (entry).file(done, fail))];
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const files = [];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((done, fail) => reader.readEntries(done, fail));
    if (!batch.length) return files;
    for (const inner of batch) files.push(...(await filesIn(inner)));
  }
}

/** @param {(files: File[]) => void} take */
function dropZone(take) {
  const change = () => {
    take([...(input.files ?? [])]);
    input.value = "";
  };
  const input = el("input", { type: "file", multiple: true, class: "unseen", change });
  const drop = async (/** @type {DragEvent} */ event) => {
    event.preventDefault();
    const read = (/** @type {DataTransferItem} */ item) => {
      const entry = item.webkitGetAsEntry();
      return entry ? filesIn(entry) : (item.getAsFile() ?? []);
    };
    take((await Promise.all([...(event.dataTransfer?.items ?? [])].map(read))).flat());
  };
  const dragover = (/** @type {Event} */ event) => event.preventDefault();
  const formats =
    "A folder or zip of DICOM, a dose matrix with its structures and geometry, or a matRad, CORT or PortPy patient. A model or a sheet of goals may come too.";
  return el(
    "label",
    { class: "drop", drop, dragover },
    input,
    el("b", {}, "Drop files here, or choose them"),
    el("small", {}, formats),
  );
}

/** @param {Case} patient */
function caseLabel(patient) {
  return `${caseName(patient)} · ${when(patient.created_at)}`;
}

/** The model of the case's latest plan, or else the one in its files. @param {Case} patient @returns {Promise<Model>} */
async function firstModel(patient) {
  const [latest] = (await get(`v1/jobs?limit=1&case_id=${patient.id}`)).items;
  if (latest) return { ...(await get(`v1/jobs/${latest.id}`)).model, start_from: undefined, start: undefined };
  return (patient.has_model && (await post("v1/check", { case_id: patient.id })).model) || {};
}

/** @param {HTMLElement} view */
export async function showNewPlan(view) {
  document.title = "New plan · isodose";
  /** @type {Case[]} */
  let cases = (await get("v1/cases?limit=200")).items;
  /** @type {Case | undefined} */
  let chosen;
  /** Files that wait for a missing one. After any other refusal they go, lest they join another patient's. @type {Map<string, File>} */
  const waiting = new Map();
  const [stored, about, modelCard] = [el("span"), el("div", { role: "status" }), el("div")];
  const name = el("input", { maxlength: 200, placeholder: "optional", "data-pointer": "/name" });
  /** @type {Editor | undefined} */
  let editor;
  /** Counts the choices of a case, so that a slow one cannot replace a later one. */
  let turn = 0;

  /** @param {Case | undefined} patient @param {Model} model */
  function choose(patient, model = {}) {
    chosen = patient;
    if (patient) cases = [...new Map([...cases, patient].map((each) => [each.id, each])).values()];
    const options = [["", cases.length ? "Choose…" : "None yet"], ...cases.map((each) => [each.id, caseLabel(each)])];
    const picker = select(options, patient?.id ?? "", { change: () => run(() => pick(picker.value)) });
    const hadFocus = stored.contains(document.activeElement);
    fill(stored, el("label", {}, "Stored case", picker));
    if (hadFocus) picker.focus();
    const files =
      patient && patient.files.length <= 5
        ? patient.files
            .map((file) => file.name)
            .filter(Boolean)
            .join(", ")
        : "";
    const summary =
      patient &&
      `${caseSize(patient)}, ${Object.keys(patient.structures).length} structures${files && `, from ${files}`}. `;
    const warnings = patient ? warningsOf(patient, Object.keys(patient.structures)) : [];
    fill(
      about,
      patient &&
        el(
          "p",
          {},
          summary,
          button("Erase this case", () => run(erase), { class: "quiet" }),
        ),
      ...warnings,
    );
    editor = patient && new Editor(model, patient, view);
    fill(modelCard, editor && card("2. Goals and objectives", "", editor.element, editor.submitRow("Optimise", "")));
  }

  /** Takes the last case's model off the page until this one is known. @param {() => Promise<[Case?, Model?]>} find */
  async function change(find) {
    const mine = ++turn;
    fill(modelCard);
    [chosen, editor] = [undefined, undefined];
    const [patient, model] = await find();
    if (mine !== turn) return;
    waiting.clear();
    choose(patient, model);
  }

  /** @param {string} id */
  function pick(id) {
    const patient = cases.find((each) => each.id === id);
    return change(async () => [patient, patient && (await firstModel(patient))]);
  }

  async function erase() {
    if (!confirm("Erase this case with all its plans? This cannot be undone.")) return;
    await request(`v1/cases/${chosen?.id}`, { method: "DELETE" });
    cases = cases.filter((each) => each.id !== chosen?.id);
    choose(undefined);
    window.dispatchEvent(new Event("job-changed"));
  }

  /** @param {boolean} isCoarse */
  function useDemo(isCoarse) {
    fill(about, el("p", {}, "Making the phantom…"));
    return change(() => post(`v1/demo?coarse=${isCoarse}`).then((demo) => [demo.case, demo.model]));
  }

  /** @param {FormData} form */
  async function upload(form) {
    if (name.value.trim()) form.append("name", name.value);
    const bar = el("progress", { "aria-label": "Upload", value: 0 });
    about.append(bar);
    try {
      const patient = await uploadCase(form, (share) =>
        share < 1 ? (bar.value = share) : bar.removeAttribute("value"),
      );
      name.value = "";
      return patient;
    } catch (error) {
      if (!(error instanceof Refusal && error.problem.code === "missing_field")) waiting.clear();
      throw error;
    } finally {
      bar.remove();
    }
  }

  /** @param {File[]} files */
  async function take(files) {
    files.forEach((file) => waiting.set(file.name, file));
    const [ofCase, ofModel] = [new FormData(), new FormData()];
    const roles = await Promise.all([...waiting.values()].map(roleOf));
    // One DICOM file is the contours for a matrix. More are a patient, and the server passes over what else is there.
    const isPatient = roles.filter((role) => role === "dicom").length > 1;
    [...waiting.values()].forEach((file, index) => {
      const role = roles[index];
      if (role === "model" || role === "goals") ofModel.append(role, file);
      else if (file.size > 0 || !isPatient)
        ofCase.append(isPatient ? "dicom" : role.replace("dicom", "structures"), file);
    });
    const [isNewCase, source] = [[...ofCase].length > 0, ofModel.get("model")];
    const kept = isNewCase ? undefined : chosen;
    // A sheet replaces the goals of the model at hand, and keeps the rest of it.
    if (kept && !source && ofModel.has("goals"))
      ofModel.append("model", JSON.stringify({ ...editor?.model, goals: [] }));
    choose(undefined);
    fill(
      about,
      el(
        "p",
        {},
        `${isPatient ? `${waiting.size} files` : [...waiting.keys()].join(", ")} `,
        button("Clear", () => run(() => pick("")), { class: "quiet" }),
      ),
    );
    /** @type {{model?: Model, problem?: Problem}} */
    let read = {};
    await change(async () => {
      const patient = isNewCase ? await upload(ofCase) : kept;
      if (!patient) throw new Refusal({ detail: "Now add the case's files." });
      if (![...ofModel].length) return [patient, await firstModel(patient)];
      // The server reads the sheet or the model, and hands it back for the tables.
      ofModel.append("case_id", patient.id);
      read = await post("v1/check", ofModel);
      return [patient, read.model ?? {}];
    });
    if (!read.model && source instanceof File) editor?.showText(await source.text());
    if (read.problem) throw new Refusal(read.problem);
  }

  const run = (/** @type {() => Promise<unknown>} */ action) => attempt(view, about, action);
  const demos = [
    button("Demo phantom", () => run(() => useDemo(false))),
    button("Small demo", () => run(() => useDemo(true))),
  ];
  const sources = [
    el("label", {}, "Name for a new case", name),
    dropZone((files) => run(() => take(files))),
    el("div", { class: "row" }, stored, ...demos),
  ];
  choose(undefined);
  fill(view, el("h1", {}, "New plan"), card("1. Case", "", ...sources, about), modelCard);
}
