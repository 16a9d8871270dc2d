// A channel's figures, and the tabs below its chart.

import { get } from "./api.js";
import { time, zoneName } from "./clock.js";
import { byId, html, redraw } from "./dom.js";
import { bytes, counted, roughly, text, whole } from "./format.js";
import { linkTo } from "./link.js";

/** @typedef {[heading: string, kind: string, cell: (row: any) => string]} Column */

const MOST_ROWS = 200;
const TABS = { samples: "Newest samples", slices: "Slices", "dead-letters": "Dead letters", config: "Configuration" };

/** @type {(state: any) => void} */
export function showSummary(state) {
  document.title = `${state.feed}/${state.name} · hvdf`;
  redraw(byId("title"), [state.feed, state.name], () => [html("span", {}, `${state.feed} / `), state.name]);
  const span = state.first === null ? "" : `${time(state.first)} to ${time(state.last)} ${zoneName()} · `;
  redraw(byId("subtitle"), [span, state.topic], () => [`${span}topic ${state.topic ?? "–"}`]);
  const work = workOf(state);
  redraw(byId("problems"), [state.problems, state.warnings, work], () => [
    ...work.map(([words, percent]) =>
      html("p", { class: "notice work" }, words, html("progress", { max: 100, value: percent, "aria-label": words })),
    ),
    ...state.problems.map((problem) => html("p", { class: "notice bad" }, problem)),
    ...state.warnings.map((warning) => html("p", { class: "notice" }, warning)),
  ]);
  const tiles = tilesOf(state);
  redraw(byId("tiles"), tiles, () =>
    tiles.map(([label, value, note, isBad]) => {
      const figure = html("dd", { class: isBad ? "bad" : null }, value);
      const remark = html("dd", { class: "quiet", title: note }, note);
      return html("div", { class: "card" }, html("dt", {}, label), figure, remark);
    }),
  );
}

/** @type {(state: any) => [words: string, percent: number | null][]} */
function workOf({ conversion, config, range_deletes: deletes }) {
  const work = deletes.map(({ from, to, count }) => {
    const what = count === null ? "the samples" : counted(count, "sample");
    return [`Deleting ${what} from ${time(from)} to ${time(to)}`, null];
  });
  if (!conversion) return work;
  const { stage, from, copied, total, percent } = conversion;
  const [before, after] = [from?.storage.type, config.storage?.type];
  const change = before && before !== after ? `from ${before} to ${after}` : "into new slices";
  const stages = {
    waiting: "waiting for a writer",
    copying: `${whole(copied)} of about ${whole(total ?? 0)} copied`,
    dropping: "dropping the former collections",
  };
  return [[`Converting ${change}: ${stages[stage]}`, percent], ...work];
}

/** @type {(state: any) => [label: string, value: string, note: string, isBad?: boolean][]} */
function tilesOf(state) {
  const waiting = state.lag_age_ms ? `oldest waited ${roughly(state.lag_age_ms)}` : "records in Kafka";
  return [
    [
      state.rollup_period_ms === null ? "Samples" : "Rollups",
      whole(state.count),
      `in ${counted(state.slices.length, "slice")}`,
    ],
    ["Size", bytes(state.bytes), "before MongoDB compresses it"],
    ["Lag", state.lag === null ? "–" : whole(state.lag), state.lag === null ? "not reported" : waiting],
    ["Writers", whole(state.live_writers), `in pool ${state.pool}`, state.live_writers === 0],
    [
      "Dead letters",
      whole(state.dead_letters),
      state.dead_letters > 0 ? "not stored" : "none refused",
      state.dead_letters > 0,
    ],
  ];
}

/**
 * @param {{path: string, view: import("./link.js").View, state: any, samples: any[], signal: AbortSignal}} channel
 * @returns {Promise<void>}
 */
export async function showTabs({ path, view, state, samples, signal }) {
  const open = Object.hasOwn(TABS, view.tab) ? view.tab : "samples";
  redraw(byId("tabs"), view, () =>
    Object.entries(TABS).map(([tab, label]) =>
      html("a", { href: linkTo({ ...view, tab }), "aria-current": tab === open ? "page" : null }, label),
    ),
  );
  const show = (shown, build) => redraw(byId("panel"), [open, zoneName(), shown], build);
  if (open === "samples") show(samples, () => sampleTable(samples));
  if (open === "slices") show(state.slices, () => sliceTable(state.slices));
  if (open === "config") show([state.config, state.tasks, state.suggested_tasks], () => configuration(state));
  if (open === "dead-letters") {
    const letters = await get(`${path}/dead-letters`, { limit: MOST_ROWS }, signal);
    show([letters, state.dead_letters], () => letterTable(letters, state.dead_letters));
  }
}

/** @type {(words: string) => HTMLElement} */
const note = (words) => html("p", { class: "quiet" }, words);

/** @type {(rows: any[], columns: Column[]) => HTMLElement} */
function table(rows, columns) {
  const head = html(
    "tr",
    {},
    columns.map(([heading, kind]) => html("th", { class: kind }, heading)),
  );
  const body = rows.map((row) =>
    html(
      "tr",
      {},
      columns.map(([, kind, cell]) => html("td", { class: kind }, cell(row))),
    ),
  );
  return html("table", {}, html("thead", {}, head), html("tbody", {}, body));
}

/** @type {(samples: any[]) => HTMLElement[]} */
function sampleTable(samples) {
  if (samples.length === 0) return [note("No samples.")];
  const others = (sample) => Object.entries(sample).filter(([key]) => !["_id", "ts", "source", "data"].includes(key));
  const columns = [
    [`Time (${zoneName()})`, "", (sample) => time(sample.ts ?? null)],
    samples.some((sample) => "source" in sample) && ["Source", "prose", (sample) => text(sample.source)],
    ["Data", "code", (sample) => text(JSON.stringify(sample.data))],
    samples.some((sample) => others(sample).length > 0) && [
      "Other fields",
      "code",
      (sample) => text(Object.fromEntries(others(sample))),
    ],
    ["Id", "code", (sample) => text(sample._id)],
  ];
  return [table(samples, columns.filter(Boolean))];
}

/** @type {(slices: any[]) => (HTMLElement | false)[]} */
function sliceTable(slices) {
  if (slices.length === 0) return [note("No slices.")];
  const shown = table(slices.slice(-MOST_ROWS).reverse(), [
    ["Collection", "code", (slice) => slice.name],
    [`From (${zoneName()})`, "", (slice) => time(slice.from)],
    ["To", "", (slice) => time(slice.to)],
    ["Documents", "number", (slice) => whole(slice.count)],
    ["Size", "number", (slice) => bytes(slice.bytes)],
    ["On disk", "number", (slice) => bytes(slice.disk_bytes)],
    ["Indexes", "number", (slice) => bytes(slice.index_bytes)],
  ]);
  return [shown, slices.length > MOST_ROWS && note(`The newest ${MOST_ROWS} of ${whole(slices.length)}.`)];
}

/** @type {(letters: any[], count: number) => (HTMLElement | false)[]} */
function letterTable(letters, count) {
  if (letters.length === 0) return [note("No dead letters.")];
  const shown = table(letters, [
    [`Time (${zoneName()})`, "", (letter) => time(letter.at)],
    ["Reason", "prose", (letter) => text(letter.reason)],
    ["Payload", "code", (letter) => text(letter.payload)],
    ["Partition", "number", (letter) => String(letter.partition)],
    ["Offset", "number", (letter) => text(letter.offset)],
  ]);
  return [shown, count > letters.length && note(`The first ${letters.length} of ${whole(count)}.`)];
}

/** @type {(state: any) => HTMLElement[]} */
function configuration({ config, tasks, suggested_tasks: suggested }) {
  const nodes = [html("pre", {}, JSON.stringify(config, null, 2))];
  const result = (last) => (last ? `${last.ok ? "Done" : "Failed"}: ${last.message}` : "Not run yet");
  if (tasks.length > 0) {
    nodes.push(
      table(tasks, [
        ["Task", "", (task) => task.name],
        ["Every", "", (task) => roughly(task.period_ms)],
        [`Last run (${zoneName()})`, "", (task) => time(task.last?.at ?? null)],
        ["Result", "prose", (task) => result(task.last)],
      ]),
    );
  }
  if (suggested.length > 0) {
    nodes.push(note("For an index that finds the newest samples of a source without a scan, add this to the tasks:"));
    nodes.push(html("pre", {}, suggested.map((task) => JSON.stringify(task)).join(",\n")));
  }
  return nodes;
}
