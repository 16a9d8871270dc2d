// The chart and its controls. A control only changes the address; the chart follows the address.

import { get, parse } from "./api.js";
import { drawChart, swatch } from "./chart.js";
import { byId, html, redraw } from "./dom.js";
import { exactly, text, time } from "./format.js";
import { currentView, go, linkTo } from "./link.js";
import { chartableFields, keysOf, loadSeries, windowOf } from "./series.js";

/** @typedef {import("./link.js").View} View */

const RANGES = [
  ["1h", "now-1h"],
  ["24h", "now-24h"],
  ["7d", "now-7d"],
  ["30d", "now-30d"],
  ["All", undefined],
];
const MOST_CHOICES = 40;
/** Up to this many samples, a channel is searched for its sources even without an index. */
const SCANNED_SAMPLES = 1_000_000;

/** The fields that are charted, which are the view's or else the first that there is. */
let charted = [];
/** What the chart was loaded from, so that a refresh that changes nothing loads nothing. */
let loadedFrom = "";
let draw = () => {};
/** The channel whose sources have been looked up, and those sources as JSON. */
let known = { path: "", sources: [] };

export function startExplorer() {
  onSubmit("window", () =>
    go({ from: byId("from").value.trim() || undefined, to: byId("to").value.trim() || undefined }),
  );
  onSubmit("add-field", (input) => go({ field: [...new Set([...charted, take(input)])] }));
  onSubmit("add-source", (input) => go({ source: [...new Set([...currentView().source, asJson(take(input))])] }));
  byId("share").addEventListener("click", share);
  new ResizeObserver(() => draw()).observe(byId("chart"));
}

/** @type {(id: string, act: (input: HTMLInputElement) => void) => void} */
function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act(event.target.elements[0]);
  });
}

/** @type {(input: HTMLInputElement) => string} */
function take(input) {
  const { value } = input;
  input.value = "";
  return value;
}

/** @type {(typed: string) => string} */
function asJson(typed) {
  try {
    return JSON.stringify(parse(typed));
  } catch {
    return JSON.stringify(typed);
  }
}

async function share() {
  const link = new URL(linkTo({ ...currentView(), field: charted }), location.href).href;
  try {
    await navigator.clipboard.writeText(link);
    byId("share").textContent = "Copied";
    setTimeout(() => (byId("share").textContent = "Copy link"), 1500);
  } catch {
    // Browsers keep the clipboard from pages without TLS.
    prompt("The link to this chart", link);
  }
}

/**
 * @param {{path: string, view: View, state: any, samples: any[], signal: AbortSignal}} channel
 * @returns {Promise<void>}
 */
export async function showExplorer({ path, view, state, samples, signal }) {
  const fields = chartableFields(samples, state.rollup_period_ms !== null);
  charted = view.field.length > 0 ? view.field : [...fields.keys()].slice(0, 1);
  const showSources = () => {
    const sources = [...(known.path === path ? known.sources : []), ...sourcesOf(samples)];
    showChoices("source", sources.sort(new Intl.Collator("en", { numeric: true }).compare), view.source, (json) =>
      text(parse(asJson(json))),
    );
  };
  showRange(view);
  showChoices("field", [...fields.keys()], charted, (field) => keysOf(field).join("."));
  showSources();
  await showChart({ path, periodMs: state.rollup_period_ms ?? 1, fields }, view, state, samples, signal);
  if (known.path !== path && (state.count <= SCANNED_SAMPLES || state.suggested_tasks.length === 0)) {
    // The newest samples name some sources already, so a failure here costs only the quiet ones.
    const latest = await get(`${path}/latest`, {}, signal).catch(() => []);
    if (signal.aborted) return;
    known = { path, sources: sourcesOf(latest) };
    showSources();
  }
}

/** @type {(samples: any[]) => string[]} */
const sourcesOf = (samples) =>
  samples.filter(({ source }) => source != null).map(({ source }) => JSON.stringify(source));

/** @type {(view: View) => void} */
function showRange({ from, to }) {
  redraw(byId("ranges"), [from, to], () => {
    for (const [id, end] of [
      ["from", from],
      ["to", to],
    ]) {
      byId(id).value = /^-?\d{1,14}$/.test(end) ? time(Number(end)) : (end ?? "");
    }
    return RANGES.map(([label, start]) => {
      const click = () => go({ from: start, to: undefined });
      return html("button", { type: "button", "aria-pressed": start === from && !to, click }, label);
    });
  });
}

/** @type {(name: "field" | "source", offered: string[], chosen: string[], label: (value: string) => string) => void} */
function showChoices(name, offered, chosen, label) {
  const values = [...new Set([...[...new Set(offered)].slice(0, MOST_CHOICES), ...chosen])];
  const button = (caption, isPressed, next) =>
    html("button", { type: "button", "aria-pressed": isPressed, click: () => go({ [name]: next }) }, caption);
  redraw(byId(`${name}s`), [values, chosen], () => [
    name === "source" && button("all together", chosen.length === 0, []),
    ...values.map((value) => {
      const others = chosen.filter((other) => other !== value);
      return button(label(value), chosen.includes(value), chosen.includes(value) ? others : [...chosen, value]);
    }),
  ]);
}

/** @type {(channel: object, view: View, state: any, samples: any[], signal: AbortSignal) => Promise<void>} */
async function showChart(channel, view, state, samples, signal) {
  const box = byId("chart");
  if (charted.length === 0) return say("The newest samples have no numbers. Name a field to chart it.");
  try {
    const window = windowOf(view, state);
    const choice = { fields: charted, sources: view.source, window };
    const key = JSON.stringify([channel.path, choice, state.count, samples]);
    if (key === loadedFrom) return;
    box.setAttribute("aria-busy", "true");
    const { series, every, ops } = await loadSeries(channel, choice, signal);
    if (series.length === 0)
      return say(`No numbers in this range. The samples run from ${time(state.first)} to ${time(state.last)}.`);
    draw = () => box.clientWidth > 0 && drawChart(box, series, window, (from, to) => go({ from, to }));
    draw();
    loadedFrom = key;
    byId("legend").replaceChildren(...series.map(({ name }, index) => html("span", {}, swatch(index), name)));
    byId("resolution").textContent =
      `${ops[0]} of each ${exactly(every)}${ops.length > 1 ? ", min to max shaded" : ""} · UTC · drag to zoom`;
  } catch (error) {
    if (!signal.aborted) say(error.message);
  } finally {
    if (!signal.aborted) box.removeAttribute("aria-busy");
  }
}

/**
 * Puts a message in the chart's place.
 * @param {string} message
 */
export function say(message) {
  [draw, loadedFrom] = [() => {}, ""];
  byId("chart").replaceChildren(html("p", { class: "quiet" }, message));
  byId("chart").removeAttribute("aria-busy");
  byId("legend").replaceChildren();
  byId("resolution").replaceChildren();
}
