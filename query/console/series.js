// From a channel's samples to what can be charted, and from a view to the series of its chart.

import { get } from "./api.js";
import { DAY, HOUR, MINUTE, SECOND, text } from "./format.js";

/** @typedef {{ts: number, value: number, min?: number, max?: number}} Point */
/** @typedef {{name: string, points: Point[]}} Series */
/** @typedef {{from: number, to: number}} Window */

const MOST_POINTS = 500;
const SAMPLE_OPS = ["mean", "min", "max"];
const STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 90, 365, 3650].map((count) => count * DAY),
];
const UNITS = { ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY, y: 365 * DAY };

/** @type {(span: number, most: number) => number} */
export const stepFor = (span, most) => STEPS.find((step) => span / step <= most) ?? Math.ceil(span / most);

/** @type {(value: any) => number | undefined} */
function asNumber(value) {
  const number = typeof value === "number" ? value : Number(value?.rawJSON ?? value?.$numberDecimal);
  return Number.isFinite(number) ? number : undefined;
}

/**
 * The operations to chart from a rollup's results: first the line's, then the band's.
 * @param {Record<string, unknown>} results
 * @returns {string[]}
 */
function rollupOps(results) {
  const has = (key) => asNumber(results[key]) !== undefined;
  const line = has("total") && has("count") ? "mean" : ["last", "max", "min", "total", "first", "count"].find(has);
  return line ? [line === "total" ? "sum" : line, ...(has("min") && has("max") ? ["min", "max"] : [])] : [];
}

/**
 * The fields that hold numbers, each with the operations that chart it.
 * @param {object[]} samples
 * @param {boolean} areRollups
 * @returns {Map<string, string[]>}
 */
export function chartableFields(samples, areRollups) {
  const fields = new Map();
  const visit = (value, path) => {
    const isDocument = typeof value === "object" && value !== null && !Array.isArray(value);
    const ops = areRollups ? (isDocument ? rollupOps(value) : []) : asNumber(value) === undefined ? [] : SAMPLE_OPS;
    if (path.length > 0 && ops.length > 0) return void fields.set(path.join("."), ops);
    for (const [key, child] of isDocument ? Object.entries(value) : []) {
      if (key === "" || key.startsWith("$") || (path.length === 0 && ["_id", "ts", "source"].includes(key))) continue;
      visit(child, [...path, key.replace(/[\\., ]/g, (mark, at) => (mark === " " && at > 0 ? mark : `\\${mark}`))]);
    }
  };
  samples.forEach((sample) => visit(sample, []));
  return fields;
}

/** @type {(field: string) => string[]} */
export const keysOf = (field) => (field.match(/(\\.|[^\\.])+/gs) ?? []).map((key) => key.replace(/\\(.)/gs, "$1"));

/**
 * Reads a time as the API does.
 * @param {string} written
 * @param {number} now
 * @returns {number}
 */
function parseTime(written, now) {
  const relative = /^now(?:([-+])((?:\d+(?:ms|[smhdwy]))+))?$/.exec(written);
  const length = [...(relative?.[2] ?? "").matchAll(/(\d+)(\D+)/g)].reduce(
    (sum, [, n, unit]) => sum + n * UNITS[unit],
    0,
  );
  const hasZone = /(Z|:\d\d(\.\d+)?[-+]\d\d:?\d\d)$/i.test(written) || !written.includes(":");
  let ms = NaN;
  if (relative) ms = relative[1] === "-" ? now - length : now + length;
  else if (/^-?\d+$/.test(written)) ms = Number(written);
  else if (/^\d{4}-/.test(written)) ms = Date.parse(written.replace(" ", "T") + (hasZone ? "" : "Z"));
  if (Math.abs(ms) <= 2 ** 47) return ms;
  throw new Error(`“${written}” is not a time such as 2024-03-01 12:00 or now-1h.`);
}

/**
 * The window of a view. Without ends it has all of the channel's samples.
 * @param {import("./link.js").View} view
 * @param {{first: number, last: number}} state
 * @returns {Window}
 */
export function windowOf(view, state) {
  const now = Date.now();
  const from = view.from ? parseTime(view.from, now) : state.first;
  const isRelative = view.from?.startsWith("now");
  const to = view.to ? parseTime(view.to, now) : isRelative ? now : state.last + 1;
  if (to <= from) throw new Error("The range must end after it starts.");
  return { from, to };
}

/**
 * @param {{path: string, periodMs: number, fields: Map<string, string[]>}} channel
 * @param {{fields: string[], sources: string[], window: Window}} choice
 * @param {AbortSignal} signal
 * @returns {Promise<{series: Series[], every: number, ops: string[]}>}
 */
export async function loadSeries(channel, { fields, sources, window }, signal) {
  const every = Math.ceil(stepFor(window.to - window.from, MOST_POINTS) / channel.periodMs) * channel.periodMs;
  const bySource = sources.length > 0 ? { source: `[${sources.join(",")}]`, by: "source" } : {};
  const opsOf = (field) => channel.fields.get(field) ?? SAMPLE_OPS;
  const groups = [...new Set(fields.map((field) => opsOf(field).join()))].map(async (ops) => {
    const alike = fields.filter((field) => opsOf(field).join() === ops);
    const params = { ...window, every, fields: alike.join(), ops, ...bySource };
    const rows = await get(`${channel.path}/aggregate`, params, signal);
    return alike.flatMap((field) => seriesOf(rows, field, opsOf(field)[0], fields.length > 1));
  });
  return { series: (await Promise.all(groups)).flat(), every, ops: opsOf(fields[0]) };
}

/** @type {(rows: any[], field: string, op: string, namesField: boolean) => Series[]} */
function seriesOf(rows, field, op, namesField) {
  const keys = keysOf(field);
  const bySource = new Map();
  for (const row of rows) {
    const results = keys.reduce((parent, key) => parent?.[key], row);
    const [value, min, max] = [op, "min", "max"].map((name) => asNumber(results?.[name]));
    if (value === undefined) continue;
    const source = JSON.stringify(row.source);
    if (!bySource.has(source)) {
      const names = source ? [text(row.source), ...(namesField ? [keys.join(".")] : [])] : [keys.join(".")];
      bySource.set(source, { name: names.join(" · "), points: [] });
    }
    bySource.get(source).points.push({ ts: row.ts, value, min, max });
  }
  return [...bySource.values()];
}
