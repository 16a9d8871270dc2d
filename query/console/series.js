// From what is chosen to an aggregate, and from its answer to the series of a chart.

import { get } from "./api.js";
import { keysOf, labelOf, valueAt } from "./fields.js";
import { text } from "./format.js";

/** @typedef {{ts: number, value: number, min?: number, max?: number}} Point */
/** @typedef {{name: string, points: Point[]}} Series */

/**
 * @typedef {object} Question
 * @property {import("./intervals.js").Window} window
 * @property {import("./intervals.js").Intervals} intervals
 * @property {string[]} fields
 * @property {string[]} sources Each as JSON. None means all.
 * @property {string} op
 * @property {boolean} allowsBand Whether the fields have a minimum and a maximum to draw around the line.
 * @property {string} [by] The path whose values each get a line.
 * @property {string} [fill]
 */

/**
 * @typedef {object} Chart
 * @property {Series[]} series
 * @property {Record<string, string | number | undefined>} params Those of the aggregate that gave the series.
 * @property {boolean} hasBand
 * @property {{shown: number, all: number}} [groups] How many values of `by` have a line, and how many there are.
 */

const MOST_LINES = 16;
const MOST_BANDS = 4;

/** @type {(value: any) => number | undefined} */
function asNumber(value) {
  const number = typeof value === "number" ? value : Number(value?.rawJSON ?? value?.$numberDecimal);
  return Number.isFinite(number) ? number : undefined;
}

/** @type {(path: string, question: Question, signal: AbortSignal) => Promise<Chart>} */
export async function loadChart(path, question, signal) {
  const { window, intervals, fields, sources, op, by, fill } = question;
  const source = sources.length > 0 ? `[${sources.join(",")}]` : undefined;
  const params = { ...window, fields: fields.join(), source, by };
  let groups;
  if (by === "source" && source) groups = { shown: sources.length, all: sources.length };
  else if (by) {
    const ranked = await rankedValues(path, params, question, signal);
    const shown = ranked.slice(0, Math.max(1, Math.floor(MOST_LINES / fields.length)));
    if (shown.length < ranked.length) Object.assign(params, onlyValues(by, shown));
    groups = { shown: shown.length, all: ranked.length };
  }
  const hasBand = question.allowsBand && (groups?.shown ?? 1) * fields.length <= MOST_BANDS;
  Object.assign(params, intervals, { ops: hasBand ? `${op},min,max` : op, fill });
  const rows = await get(`${path}/aggregate`, params, signal);
  return { series: fields.flatMap((field) => seriesOf(rows, field, question, hasBand)), params, hasBand, groups };
}

/**
 * The values of `by`, from that with the highest result over the whole window.
 * @param {string} path
 * @param {object} params
 * @param {Question} question
 * @param {AbortSignal} signal
 * @returns {Promise<any[]>}
 */
async function rankedValues(path, params, { fields, op, by }, signal) {
  const rows = await get(`${path}/aggregate`, { ...params, every: "all", ops: op }, signal);
  const [byKeys, resultKeys] = [keysOf(by), [...keysOf(fields[0]), op]];
  const results = rows.map((row) => ({
    value: valueAt(row, byKeys) ?? null,
    result: asNumber(valueAt(row, resultKeys)) ?? -Number.MAX_VALUE,
  }));
  return results.sort((one, other) => other.result - one.result).map(({ value }) => value);
}

/**
 * The parameter that chooses the samples with one of these values at a path.
 * @param {string} path
 * @param {any[]} values
 * @returns {{source: string} | {query: string}}
 */
function onlyValues(path, values) {
  if (path === "source") return { source: JSON.stringify(values) };
  const keys = keysOf(path);
  const hasPath = !keys.some((key) => key.includes(".") || key.startsWith("$"));
  if (hasPath && values.every((value) => value === null || typeof value !== "object"))
    return { query: JSON.stringify({ [keys.join(".")]: { $in: values } }) };
  // A filter has no path for such a key, and could take such a value for a condition.
  const value = keys.reduce((input, key) => ({ $getField: { field: { $literal: key }, input } }), "$$ROOT");
  return { query: JSON.stringify({ $expr: { $in: [{ $ifNull: [value, null] }, { $literal: values }] } }) };
}

/** @type {(rows: any[], field: string, question: Question, hasBand: boolean) => Series[]} */
function seriesOf(rows, field, { fields, op, by }, hasBand) {
  const [fieldKeys, byKeys] = [keysOf(field), keysOf(by ?? "")];
  const byGroup = new Map();
  for (const row of rows) {
    const results = valueAt(row, fieldKeys);
    const [value, min, max] = (hasBand ? [op, "min", "max"] : [op]).map((name) => asNumber(results?.[name]));
    if (value === undefined) continue;
    const group = by ? (valueAt(row, byKeys) ?? null) : null;
    const key = JSON.stringify(group);
    if (!byGroup.has(key)) {
      const groupName = by && (group === null ? `no ${labelOf(by)}` : text(group) || '""');
      const names = [groupName, (!by || fields.length > 1) && labelOf(field)];
      byGroup.set(key, { name: names.filter(Boolean).join(" · "), points: [] });
    }
    byGroup.get(key).points.push({ ts: row.ts, value, min, max });
  }
  const { compare } = new Intl.Collator("en", { numeric: true });
  return [...byGroup.values()].sort((one, other) => compare(one.name, other.name));
}
