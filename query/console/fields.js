// A channel's fields: which can be charted and with which operations, and which can tell lines apart.

import { get } from "./api.js";

/** @typedef {{path: string, types: string[], results?: string[]}} Field As the API lists it. */

/** On a large channel, a list has what the newest samples show within this time. */
export const SEARCH_TIME = "2s";
const MOST_FIELDS = 500;
const NUMBERS = ["double", "int", "long", "decimal"];
/** Each operation, with the results that a rollup needs for it. No rollup has the steps of a counter. */
const OPS = {
  mean: ["total", "count"],
  median: ["sketch"],
  last: ["last"],
  max: ["max"],
  min: ["min"],
  sum: ["total"],
  first: ["first"],
  count: ["count"],
  p90: ["sketch"],
  p95: ["sketch"],
  p99: ["sketch"],
  "p99.9": ["sketch"],
  stddev: ["sketch"],
  increase: null,
  rate: null,
};

/** @type {(path: string, signal: AbortSignal) => Promise<Field[]>} */
export async function loadFields(path, signal) {
  const load = (prefix) => get(`${path}/fields`, { prefix, limit: MOST_FIELDS, max_time: SEARCH_TIME }, signal);
  const fields = await load(undefined);
  if (fields.length < MOST_FIELDS) return fields;
  return [...fields.filter(({ path }) => !path.startsWith("tags.")), ...(await load("tags."))];
}

/** @type {(path: string) => string[]} */
export const keysOf = (path) => (path.match(/(\\.|[^\\.])+/gs) ?? []).map((key) => key.replace(/\\(.)/gs, "$1"));

/** @type {(path: string) => string} */
export const labelOf = (path) => keysOf(path).join(".");

/** @type {(parent: any, keys: string[]) => any} */
export const valueAt = (parent, keys) =>
  keys.reduce((inner, key) => (inner != null && Object.hasOwn(inner, key) ? inner[key] : undefined), parent);

/**
 * @param {(Field | undefined)[]} fields One that was not listed is taken to allow all.
 * @returns {string[]} The operations that all of them allow. The first is the usual one.
 */
export function opsOf(fields) {
  const allows = (op, field) => {
    if (field?.results) return OPS[op]?.every((result) => field.results.includes(result));
    return op === "count" || !field || hasNumbers(field);
  };
  return Object.keys(OPS).filter((op) => fields.every((field) => allows(op, field)));
}

/** @type {(field: Field) => boolean} */
const hasNumbers = ({ types }) => types.some((type) => NUMBERS.includes(type));

/** @type {(field: Field) => boolean} */
export const isChartable = (field) => (field.results ? opsOf([field]).length > 0 : hasNumbers(field));

/** @type {(field: Field) => boolean} */
export const isTag = ({ path, types, results }) =>
  !results && (path.startsWith("tags.") || types.includes("string") || types.includes("bool"));

/**
 * The field to chart when none is chosen: the first number of the newest sample that has one.
 * @param {Field[]} fields
 * @param {object[]} samples
 * @returns {string | undefined}
 */
export function usualField(fields, samples) {
  const chartable = new Map(fields.filter(isChartable).map(({ path }) => [JSON.stringify(keysOf(path)), path]));
  const firstIn = (value, keys) => {
    const children = typeof value === "object" && value !== null && !Array.isArray(value) ? Object.entries(value) : [];
    const inChildren = () => children.reduce((found, [key, child]) => found ?? firstIn(child, [...keys, key]), null);
    return chartable.get(JSON.stringify(keys)) ?? inChildren();
  };
  return samples.reduce((found, sample) => found ?? firstIn(sample, []), null) ?? [...chartable.values()][0];
}
