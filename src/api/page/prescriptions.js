// The dose that each target is prescribed: as boxes in the editor, and as a result states it.

import { el, fill, select } from "./dom.js";

/** A least dose, as opposed to a least volume that is spared. */
const COVERAGE = /^(?!\s*(CV|DC))[^<≤⩽]*[>≥⩾]/i;

/**
 * A box for each structure that has a prescription or a coverage goal, and a way to add any other.
 * @param {Model} model @param {string[]} names  all the structures
 * @param {(label: string, pointer: string, value: unknown, set: (value: unknown) => void) => HTMLElement} setting
 */
export function prescriptionBoxes(model, names, setting) {
  const element = el("div", { class: "row" });
  /** @type {Map<string, HTMLElement>} */
  const boxes = new Map();
  const doses = () => (model.prescription instanceof Object ? model.prescription : {});

  /** @param {string} name */
  function box(name) {
    const set = (/** @type {unknown} */ dose) => {
      const given = Object.entries({ ...doses(), [name]: dose }).filter((entry) => entry[1] !== undefined);
      Object.assign(model, { prescription: given.length ? Object.fromEntries(given) : undefined });
    };
    const pointer = `prescription/${name.replaceAll("~", "~0").replaceAll("/", "~1")}`;
    return setting(`${name} prescription, Gy`, pointer, doses()[name], set);
  }

  /** Boxes are only ever added, so that none is taken from under the cursor. @param {string[]} more */
  function show(...more) {
    if (model.prescription !== undefined && !(model.prescription instanceof Object)) return;
    const covered = (model.goals ?? []).filter(({ goal }) => COVERAGE.test(goal)).map((goal) => goal.structure);
    for (const name of [...Object.keys(doses()), ...covered, ...more].filter((name) => name)) {
      if (!boxes.has(name)) boxes.set(name, element.insertBefore(box(name), adder));
    }
    adder.hidden = false;
  }

  const add = () => {
    show(picker.value);
    boxes.get(picker.value)?.querySelector("input")?.focus();
    picker.value = "";
  };
  const choices = [["", "Choose…"], ...names.map((name) => [name, name])];
  const picker = select(choices, "", { change: add, "data-pointer": "/model/prescription" });
  const adder = el("label", { hidden: true }, "Prescribe to another structure", picker);
  // A model from a file may have one number. Once that is cleared, each target has its box.
  const setOne = (/** @type {unknown} */ prescription) => Object.assign(model, { prescription });
  const one =
    model.prescription !== undefined &&
    !(model.prescription instanceof Object) &&
    setting("Prescription, Gy", "prescription", model.prescription, setOne);
  fill(element, one, adder);
  const refresh = () => {
    if (one && model.prescription === undefined) one.remove();
    show();
  };
  refresh();
  return { element, refresh };
}

/** @param {Result} result */
export function prescriptionWords({ quality, structures }) {
  const words = Object.entries(quality?.prescriptions ?? {})
    .sort((a, b) => b[1] - a[1])
    .map(([name, dose]) => {
      const isPrescribed = structures[name]?.conformity !== undefined;
      return `${name} ${Number(dose.toFixed(2))} Gy${isPrescribed ? "" : " (from its goal)"}`;
    });
  return words.length > 0 && el("p", { class: "prescriptions" }, el("b", {}, "Prescription: "), words.join(", "));
}
