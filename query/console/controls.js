// The chart's controls. Each only changes the address; the chart follows the address.

import { parse, pathOf, request } from "./api.js";
import { fromWall, parseTime, time, zoneName } from "./clock.js";
import { byId, html, redraw } from "./dom.js";
import { SEARCH_TIME, isChartable, isTag, labelOf } from "./fields.js";
import { text } from "./format.js";
import { intervalChoices } from "./intervals.js";
import { currentView, go } from "./link.js";
import { startPicker } from "./picker.js";

/** @typedef {import("./link.js").View} View */

/**
 * What a channel offers, and what is charted of it where the view leaves that open.
 * @typedef {object} Choices
 * @property {import("./fields.js").Field[]} fields
 * @property {string[]} sources Its first few, each as JSON.
 * @property {number} periodMs
 * @property {string[]} ops
 * @property {string[]} charted
 * @property {string} op
 * @property {string} [by]
 */

/** Up to this many fields or sources each have a button. More are found by searching. */
export const MOST_BUTTONS = 8;
const FOUND_AT_ONCE = 50;
const RANGES = { "1h": "now-1h", "24h": "now-24h", "7d": "now-7d", "30d": "now-30d", All: undefined };
const ENDS = ["from", "to"];

let charted = [];

export function startControls() {
  byId("window").addEventListener("submit", (event) => {
    event.preventDefault();
    go(Object.fromEntries(ENDS.map((end) => [end, typedTime(end)])));
  });
  for (const name of ["op", "by", "every", "fill", "zone"]) {
    byId(name).addEventListener("change", ({ target }) => go({ [name]: target.value || undefined }));
  }
  startPicker(byId("add-field"), {
    search: searchIn("fields", ({ path, types }) => ({ value: path, label: labelOf(path), hint: types.join(", ") })),
    pick: (field) => go({ field: [...new Set([...charted, field])] }),
    valueOf: (typed) => typed,
  });
  startPicker(byId("add-source"), {
    search: searchIn("sources", (source) => ({ value: JSON.stringify(source), label: sourceLabel(source) })),
    pick: (source) => go({ source: [...new Set([...currentView().source, source])] }),
    valueOf: asJson,
  });
}

/**
 * @param {"fields" | "sources"} route
 * @param {(item: any) => import("./picker.js").Option} toOption
 * @returns {(prefix: string, signal: AbortSignal) => Promise<import("./picker.js").Found>}
 */
const searchIn = (route, toOption) => async (prefix, signal) => {
  const { feed, channel } = currentView();
  const params = { prefix, limit: FOUND_AT_ONCE, max_time: SEARCH_TIME };
  const response = await request(`${pathOf(feed, channel)}/${route}`, params, signal);
  const options = parse(await response.text()).map(toOption);
  const notes = [
    options.length === 0 && `No ${route} start with this.`,
    response.headers.has("link") && `The first ${options.length}. Type on to find others.`,
    response.headers.has("hvdf-incomplete") && "Only the newest samples were searched. Enter takes any name.",
  ];
  return { options, note: notes.filter(Boolean).join(" ") };
};

/** @type {(source: any) => string} */
const sourceLabel = (source) => (source === null ? "no source" : text(source));

/** @type {(typed: string) => string} */
function asJson(typed) {
  try {
    return JSON.stringify(parse(typed));
  } catch {
    return JSON.stringify(typed);
  }
}

/** @type {(end: string | undefined) => string} */
function shownTime(end) {
  try {
    return end.startsWith("now") ? end : time(parseTime(end, 0));
  } catch {
    return end ?? "";
  }
}

/**
 * A date goes into the address as milliseconds, so that a link means the same in every zone.
 * @param {"from" | "to"} end
 * @returns {string | undefined}
 */
function typedTime(end) {
  const typed = byId(end).value.trim();
  // When the clocks go back, the text alone does not tell which hour it was.
  if (typed === shownTime(currentView()[end])) return currentView()[end];
  try {
    return typed.startsWith("now") ? typed : String(parseTime(typed, 0, fromWall));
  } catch {
    return typed || undefined;
  }
}

/** @type {(view: View, choices: Choices) => void} */
export function showControls(view, choices) {
  charted = choices.charted;
  showRange(view);
  showSelect("zone", ["", "local"], view.zone === "local" ? "local" : "", (zone) => zone || "UTC");
  const chartable = choices.fields.filter(isChartable).map(({ path }) => path);
  showButtons("field", chartable, charted, labelOf);
  const sources = choices.sources.join() === "null" ? [] : choices.sources;
  showButtons("source", sources, view.source, (json) => sourceLabel(parse(asJson(json))));

  const tags = choices.fields.filter((field) => isTag(field) && !charted.includes(field.path)).map(({ path }) => path);
  const together = view.source.length > 0 ? "none" : "";
  showSelect("op", choices.ops, choices.op);
  showSelect("by", [together, "source", ...tags], choices.by ?? together, (path) =>
    path === together ? "field" : labelOf(path),
  );
  showSelect("every", ["", ...intervalChoices(choices.periodMs)], view.every ?? "", (every) => every || "automatic");
  showSelect("fill", ["", "previous", "linear", "0"], view.fill ?? "", (fill) => fill || "leave");
}

/** @type {(caption: string, isPressed: boolean, change: Partial<View>) => HTMLElement} */
const button = (caption, isPressed, change) =>
  html("button", { type: "button", title: caption, "aria-pressed": isPressed, click: () => go(change) }, caption);

/** @type {(view: View) => void} */
function showRange(view) {
  redraw(byId("ranges"), [view.from, view.to, zoneName()], () => {
    for (const end of ENDS) byId(end).value = shownTime(view[end]);
    const isChosen = (from) => from === view.from && !view.to;
    return Object.entries(RANGES).map(([label, from]) => button(label, isChosen(from), { from, to: undefined }));
  });
}

/** @type {(name: "field" | "source", offered: string[], chosen: string[], label: (value: string) => string) => void} */
function showButtons(name, offered, chosen, label) {
  const values = [...new Set([...(offered.length <= MOST_BUTTONS ? offered : []), ...chosen])];
  redraw(byId(`${name}s`), [values, chosen], () => [
    name === "source" && button("all", chosen.length === 0, { source: [] }),
    ...values.map((value) => {
      const next = chosen.includes(value) ? chosen.filter((other) => other !== value) : [...chosen, value];
      return button(label(value), chosen.includes(value), { [name]: next });
    }),
  ]);
}

/** @type {(id: string, offered: string[], chosen: string, label?: (value: string) => string) => void} */
function showSelect(id, offered, chosen, label = (value) => value) {
  const values = [...new Set([...offered, chosen])];
  redraw(byId(id), values, () => values.map((value) => html("option", { value }, label(value))));
  if (byId(id).value !== chosen) byId(id).value = chosen;
}
