// Builds elements. Text only ever goes in as text nodes or attribute values, never as markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Fields} attributes  functions become listeners: `{click: …}`
 * @param {Child[]} children
 */
function dress(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, /** @type {EventListener} */ (value));
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/** @param {Element} element @param {Child[]} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => child || []));
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Fields} attributes @param {Child[]} children
 */
export function el(tag, attributes = {}, ...children) {
  return dress(document.createElement(tag), attributes, children);
}

/**
 * @template {keyof SVGElementTagNameMap} K
 * @param {K} tag @param {Fields} attributes @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} text @param {() => unknown} click @param {Fields} attributes */
export function button(text, click, attributes = {}) {
  return el("button", { type: "button", click, ...attributes }, text);
}

/** @param {string[][]} options  each a value and its text @param {string} chosen @param {Fields} attributes */
export function select(options, chosen, attributes) {
  const option = (/** @type {string[]} */ [value, text]) => el("option", { value, selected: value === chosen }, text);
  return el("select", attributes, ...options.map(option));
}

/** @param {string[]} header @param {Child[][]} rows @param {number[]} numeric  the columns to set right */
export function table(header, rows, numeric = []) {
  /** @param {"th" | "td"} tag @param {Child[]} cells */
  const row = (tag, cells) =>
    el("tr", {}, ...cells.map((cell, column) => el(tag, { class: numeric.includes(column) && "number" }, cell)));
  return el("table", {}, el("thead", {}, row("th", header)), el("tbody", {}, ...rows.map((cells) => row("td", cells))));
}

/** @param {string} title @param {string} kind  its classes @param {Child[]} children */
export function card(title, kind, ...children) {
  return el("section", { class: `card ${kind}`, "aria-label": title }, el("h2", {}, title), ...children);
}

/** @param {Child[]} children */
export function hint(...children) {
  return el("p", { class: "hint" }, ...children);
}

/** @param {Blob} blob @param {string} name */
export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
