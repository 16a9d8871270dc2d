// Shows what the address names, and keeps it fresh. A newer refresh cancels an older one.

import { get, pathOf, token } from "./api.js";
import { byId, redraw } from "./dom.js";
import { say, showExplorer, startExplorer } from "./explorer.js";
import { currentView, linkTo } from "./link.js";
import { showSummary, showTabs } from "./panels.js";
import { clearSidebar, loadSidebar, showSidebar } from "./sidebar.js";

const REFRESH_MS = 3000;
/** Longer than a quick refresh and its pause, so that the summary is loaded on its own only where refreshes are slow. */
const SUMMARY_REFRESH_MS = 4000;
/** The pause is at least this many times as long as a refresh took, so that an open page cannot keep MongoDB busy. */
const PAUSE_FACTOR = 10;
const NEWEST_SAMPLES = 100;

let running = new AbortController();
let timer = 0;
let shownPath = "";

/** @type {(...ids: string[]) => void} */
function showOnly(...ids) {
  for (const id of ["login", "start", "channel"]) byId(id).hidden = !ids.includes(id);
  byId("forget").hidden = !token.get();
}

/** @type {(started: number, leastMs: number) => number} */
function pauseAfter(started, leastMs) {
  return Math.max(leastMs, PAUSE_FACTOR * (performance.now() - started));
}

async function refresh() {
  running.abort();
  clearTimeout(timer);
  const { signal } = (running = new AbortController());
  const started = performance.now();
  try {
    await show(signal);
    byId("failure").hidden = true;
  } catch (error) {
    if (signal.aborted) return;
    if (error.status === 401) return askForToken();
    Object.assign(byId("failure"), {
      hidden: false,
      textContent: error.status ? error.message : `No answer: ${error.message}`,
    });
  }
  const again = () => document.hidden || refresh();
  if (!signal.aborted) timer = setTimeout(again, pauseAfter(started, REFRESH_MS));
}

/** @type {(signal: AbortSignal) => Promise<void>} */
async function show(signal) {
  const isChosen = ({ feed, channel }) => feed && channel;
  if (!isChosen(currentView())) {
    const first = await loadSidebar(signal);
    if (first) history.replaceState(null, "", linkTo(first));
    showSidebar(refresh);
    if (first) return showChannel(signal);
    showCurl(pathOf("demo", "temperature"));
    return showOnly("start");
  }
  showSidebar(refresh);
  await Promise.all([loadSidebar(signal).then(() => showSidebar(refresh)), showChannel(signal)]);
}

/** @type {(signal: AbortSignal) => Promise<void>} */
async function showChannel(signal) {
  const view = currentView();
  const path = pathOf(view.feed, view.channel);
  if (path !== shownPath) showOnly();
  const started = performance.now();
  const newest = get(`${path}/data`, { limit: NEWEST_SAMPLES }, signal).catch((error) => error);
  const state = await get(path, {}, signal);
  const samples = await newest;
  signal.throwIfAborted();
  if (path !== shownPath) say("Loading…");
  shownPath = path;
  // The state says why a channel cannot be read, so it is shown also when the samples fail.
  const channel = { path, view, state, samples: samples instanceof Error ? [] : samples, signal };
  const isEmpty = samples.length === 0;
  showCurl(path);
  showOnly("channel", ...(isEmpty ? ["start"] : []));
  showSummary(state);
  setTimeout(refreshSummary, pauseAfter(started, SUMMARY_REFRESH_MS), path, signal);
  byId("explorer").hidden = state.first === null;
  await Promise.all([showTabs(channel), state.first !== null && showExplorer(channel)]);
  if (samples instanceof Error) throw samples;
}

/**
 * Goes on until the next refresh, so that a slow chart does not hold up the lag, the problems or a conversion's progress.
 * @type {(path: string, signal: AbortSignal) => Promise<void>}
 */
async function refreshSummary(path, signal) {
  if (signal.aborted || document.hidden) return;
  const started = performance.now();
  // A failure that lasts is shown by the next refresh.
  const state = await get(path, {}, signal).catch(() => null);
  if (signal.aborted) return;
  if (state) showSummary(state);
  setTimeout(refreshSummary, pauseAfter(started, SUMMARY_REFRESH_MS), path, signal);
}

/** @type {(path: string) => void} */
function showCurl(path) {
  const url = new URL(`${path}/data`, location.href).href.replaceAll("'", "%27");
  const header = token.get() ? ` -H "Authorization: Bearer $TOKEN"` : "";
  const line = `curl '${url}'${header} -d '{"source": "kitchen", "data": {"value": 21.5}}'`;
  redraw(byId("curl"), line, () => [line]);
}

function askForToken() {
  running.abort();
  byId("refused").hidden = !token.get();
  byId("failure").hidden = true;
  token.forget();
  clearSidebar();
  showOnly("login");
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  byId("login").reset();
  refresh();
});
byId("forget").addEventListener("click", () => {
  token.forget();
  location.reload();
});
byId("filter").addEventListener("input", () => showSidebar(refresh));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("hashchange", refresh);
startExplorer();
refresh();
