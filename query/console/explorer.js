// Loads and shows the chart that the address asks for, and hands it on as a link or a file.

import { get, request } from "./api.js";
import { drawChart, swatch } from "./chart.js";
import { time, zoneName } from "./clock.js";
import { MOST_BUTTONS, showControls, startControls } from "./controls.js";
import { byId, html } from "./dom.js";
import { SEARCH_TIME, labelOf, loadFields, opsOf, usualField } from "./fields.js";
import { MINUTE, whole } from "./format.js";
import { intervalsOf, usualGap, windowOf } from "./intervals.js";
import { currentView, go, linkTo } from "./link.js";
import { loadChart } from "./series.js";

/** @typedef {import("./link.js").View} View */
/** @typedef {import("./controls.js").Choices} Choices */
/** @typedef {{path: string, view: View, state: any, samples: any[], signal: AbortSignal}} Channel */

/** The operations whose line lies between the minimum and the maximum, and so gets them as a band. */
const BANDED_OPS = ["mean", "median", "first", "last"];
/** Up to this many samples, the fields and sources are looked up after each change, and otherwise once a minute. */
const FEW_SAMPLES = 10_000;

/** The fields and the first sources of a channel, with the time and its count of samples when they were looked up. */
let names = { path: "", count: 0, at: 0, fields: [], sources: [] };
/** The fields that are charted, which are the view's or else the usual one. */
let charted = [];
/** What is on show. `key` is all that it was loaded from, so that a refresh that changes nothing loads nothing. */
let shown = null;

export function startExplorer() {
  startControls();
  byId("share").addEventListener("click", share);
  byId("download").addEventListener("click", () => download().catch((error) => say(error.message)));
  new ResizeObserver(() => shown?.draw()).observe(byId("chart"));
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

/** A plain link could not carry the token. */
async function download() {
  const { path, params, fileName } = shown;
  const response = await request(`${path}/aggregate`, { ...params, format: "csv" });
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), MINUTE);
}

/** @type {(channel: Channel) => Promise<void>} */
export async function showExplorer(channel) {
  const { view, state, samples, signal } = channel;
  try {
    await loadNames(channel);
    charted = view.field.length > 0 ? view.field : [usualField(names.fields, samples) ?? []].flat();
    const ops = opsOf(charted.map((path) => names.fields.find((field) => field.path === path)));
    const by = view.by ?? (view.source.length > 0 ? "source" : "none");
    const periodMs = state.rollup_period_ms ?? 1;
    const op = view.op ?? ops[0] ?? "mean";
    const choices = { ...names, periodMs, ops, charted, op, by: by === "none" ? undefined : by };
    showControls(view, choices);
    if (charted.length === 0) return say("No field has numbers. Choose one to count its values.");
    await showChart(channel, choices);
  } catch (error) {
    if (!signal.aborted) say(error.message);
  } finally {
    if (!signal.aborted) byId("chart").removeAttribute("aria-busy");
  }
}

/** @type {(channel: Channel) => Promise<void>} */
async function loadNames({ path, state, signal }) {
  const isRecent = state.count > FEW_SAMPLES && names.count > FEW_SAMPLES && Date.now() - names.at < MINUTE;
  if (names.path === path && names.fields.length > 0 && (names.count === state.count || isRecent)) return;
  const [fields, sources] = await Promise.all([
    loadFields(path, signal),
    get(`${path}/sources`, { limit: MOST_BUTTONS + 1, max_time: SEARCH_TIME }, signal),
  ]);
  names = { path, count: state.count, at: Date.now(), fields, sources: sources.map((it) => JSON.stringify(it)) };
}

/** @type {(channel: Channel, choices: Choices) => Promise<void>} */
async function showChart({ path, view, state, samples, signal }, { ops, op, by, periodMs }) {
  const box = byId("chart");
  const window = windowOf(view, state);
  const intervals = intervalsOf(view.every, window, periodMs);
  const allowsBand = BANDED_OPS.includes(op) && ops.includes("min") && ops.includes("max");
  const question = { window, intervals, fields: charted, sources: view.source, op, allowsBand, by, fill: view.fill };
  const key = JSON.stringify([path, question, zoneName(), state.count, samples]);
  if (key === shown?.key) return;
  box.setAttribute("aria-busy", "true");
  if (op === "rate" && !view.every) {
    // A step counts wholly in one interval, so intervals shorter than the steps would show too high a rate.
    const { series } = await loadChart(path, { ...question, fill: undefined }, signal);
    const longestStep = Math.max(0, ...series.map(({ points }) => usualGap(points)));
    question.intervals = intervalsOf(undefined, window, periodMs, longestStep);
  }
  const chart = await loadChart(path, question, signal);
  const { series, params } = chart;
  if (series.length === 0)
    return say(`No numbers in this range. The samples run from ${time(state.first)} to ${time(state.last)}.`);
  const draw = () => box.clientWidth > 0 && drawChart(box, series, window, (from, to) => go({ from, to }));
  shown = { key, draw, path, params, fileName: `${view.feed}-${view.channel}-${op}.csv` };
  draw();
  byId("download").disabled = false;
  byId("legend").replaceChildren(...series.map(({ name }, index) => html("span", {}, swatch(index), name)));
  byId("resolution").textContent = caption(question, chart);
}

/** @type {(question: import("./series.js").Question, chart: import("./series.js").Chart) => string} */
function caption({ op, intervals, by }, { hasBand, groups }) {
  const isCutInUtc = !intervals.tz && zoneName() !== "UTC";
  const parts = [
    groups?.shown < groups?.all && `the ${groups.shown} highest of ${whole(groups.all)} values of ${labelOf(by)}`,
    `${op} of each ${intervals.every}${isCutInUtc ? " of UTC" : ""}${hasBand ? ", min to max shaded" : ""}`,
    zoneName(),
    "drag to zoom",
  ];
  return parts.filter(Boolean).join(" · ");
}

/**
 * Puts a message in the chart's place.
 * @param {string} message
 */
export function say(message) {
  shown = null;
  byId("download").disabled = true;
  byId("chart").replaceChildren(html("p", { class: "quiet" }, message));
  byId("chart").removeAttribute("aria-busy");
  byId("legend").replaceChildren();
  byId("resolution").replaceChildren();
}
