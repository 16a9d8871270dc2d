// Builds elements. Text goes in only as text nodes and attribute values, so nothing a user wrote becomes markup.

/** @typedef {Record<string, string | number | boolean | Function | null | undefined>} Attributes */
/** @typedef {Node | string | false | null | undefined} Child */

const drawnFrom = new WeakMap();

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => document.getElementById(id);

/** @type {(tag: string, attributes?: Attributes, ...children: (Child | Child[])[]) => HTMLElement} */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: (Child | Child[])[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * A function among the attributes listens for the event of that name.
 * @template {Element} E
 * @param {E} element
 * @param {Attributes | undefined} attributes
 * @param {(Child | Child[])[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== null && value !== undefined) element.setAttribute(name, String(value));
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

/**
 * Redraws an element only if what it shows has changed, so that a refresh keeps the focus and the selected text.
 * @param {HTMLElement} element
 * @param {unknown} shown
 * @param {() => Child[]} build
 */
export function redraw(element, shown, build) {
  const key = JSON.stringify(shown);
  if (drawnFrom.get(element) === key) return;
  drawnFrom.set(element, key);
  element.replaceChildren(...build().filter(Boolean));
}
