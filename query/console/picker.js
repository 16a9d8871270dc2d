// A text box that searches as one types, and lists what it finds below itself.

import { html } from "./dom.js";

/** @typedef {{value: string, label: string, hint?: string}} Option */
/** @typedef {{options: Option[], note?: string}} Found */

const TYPING_PAUSE_MS = 150;

/**
 * @param {HTMLFormElement} form It has the text box, and gets the list.
 * @param {object} actions
 * @param {(prefix: string, signal: AbortSignal) => Promise<Found>} actions.search
 * @param {(value: string) => void} actions.pick
 * @param {(typed: string) => string} actions.valueOf The value of text that is entered without choosing from the list.
 */
export function startPicker(form, { search, pick, valueOf }) {
  const input = form.elements[0];
  const list = html("div", { id: `${form.id}-list`, role: "listbox", "aria-label": input.ariaLabel });
  const note = html("p", { class: "quiet", role: "status" });
  const popup = html("div", { class: "popup", hidden: "", mousedown: (event) => event.preventDefault() }, list, note);
  form.append(popup);
  input.setAttribute("aria-controls", list.id);
  /** @type {Option[]} */
  let options = [];
  let active = -1;
  let running = new AbortController();

  /** @type {(index: number) => void} */
  function activate(index) {
    active = index;
    [...list.children].forEach((item, at) => (item.ariaSelected = String(at === active)));
    list.children[active]?.scrollIntoView({ block: "nearest" });
    input.setAttribute("aria-activedescendant", list.children[active]?.id ?? "");
  }

  /** @type {(found: Found) => void} */
  function show(found) {
    options = found.options;
    const item = ({ value, label, hint }, index) =>
      html(
        "div",
        { id: `${list.id}-${index}`, role: "option", title: label, click: () => finish(value) },
        html("span", {}, label),
        hint && html("span", { class: "quiet" }, hint),
      );
    list.replaceChildren(...options.map(item));
    Object.assign(note, { textContent: found.note ?? "", hidden: !found.note });
    popup.hidden = false;
    popup.classList.toggle("leftward", form.getBoundingClientRect().left + popup.offsetWidth > innerWidth);
    input.ariaExpanded = "true";
    activate(-1);
  }

  function close() {
    running.abort();
    options = [];
    activate(-1);
    popup.hidden = true;
    input.ariaExpanded = "false";
  }

  /** @type {(value: string) => void} */
  function finish(value) {
    input.value = "";
    close();
    pick(value);
  }

  async function open() {
    running.abort();
    const { signal } = (running = new AbortController());
    if (popup.hidden) show({ options: [], note: "Searching…" });
    activate(-1);
    await new Promise((resolve) => setTimeout(resolve, TYPING_PAUSE_MS));
    const found = await search(input.value, signal).catch((error) => ({ options: [], note: error.message }));
    if (!signal.aborted) show(found);
  }

  input.addEventListener("input", open);
  input.addEventListener("focus", open);
  input.addEventListener("click", () => popup.hidden && open());
  input.addEventListener("blur", close);
  input.addEventListener("keydown", (event) => {
    if (event.key === "Escape") return close();
    if (!["ArrowDown", "ArrowUp"].includes(event.key)) return;
    event.preventDefault();
    if (popup.hidden) return open();
    activate(Math.min(Math.max(active + (event.key === "ArrowDown" ? 1 : -1), -1), options.length - 1));
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (active >= 0) finish(options[active].value);
    else if (input.value !== "") finish(valueOf(input.value));
  });
}
