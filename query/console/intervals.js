// The window of a chart, and the intervals into which it is cut.

import { offsetAt, parseTime, zoneName } from "./clock.js";
import { DAY, HOUR, MINUTE, SECOND, exactly, whole } from "./format.js";

/** @typedef {{from: number, to: number}} Window */
/** @typedef {{every: string, tz?: string}} Intervals As the API takes them. */

const USUAL_POINTS = 500;
const MOST_POINTS = 5000;
const STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 90, 365, 3650].map((count) => count * DAY),
];
/** The calendar's intervals, each with about its length. */
const CALENDAR = { day: DAY, week: 7 * DAY, month: 30 * DAY, quarter: 90 * DAY, year: 365 * DAY };
const CHOICES = { "1s": SECOND, "1m": MINUTE, "5m": 5 * MINUTE, "1h": HOUR, "6h": 6 * HOUR, ...CALENDAR };

/** @type {(span: number, most: number) => number} */
export const stepFor = (span, most) => STEPS.find((step) => span / step <= most) ?? Math.ceil(span / most);

/**
 * The median time from one point to the next, or 0 for a single point.
 * @param {{ts: number}[]} points
 * @returns {number}
 */
export function usualGap(points) {
  const gaps = points.slice(1).map((point, index) => point.ts - points[index].ts);
  return gaps.sort((a, b) => a - b)[gaps.length >> 1] ?? 0;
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
 * The intervals to offer. They must be made of whole rollups.
 * @param {number} periodMs
 * @returns {string[]}
 */
export const intervalChoices = (periodMs) =>
  Object.keys(CHOICES).filter((name) => Math.min(CHOICES[name], DAY) % periodMs === 0);

/**
 * @param {string | undefined} chosen One of the choices. Without it, the window decides.
 * @param {Window} window
 * @param {number} periodMs That of the channel's rollups, or 1.
 * @param {number} [leastMs] The shortest interval that the window may decide on.
 * @returns {Intervals}
 */
export function intervalsOf(chosen, { from, to }, periodMs, leastMs = 0) {
  if (chosen && !Object.hasOwn(CHOICES, chosen)) throw new Error(`“${chosen}” is not one of the intervals.`);
  if (chosen && (to - from) / CHOICES[chosen] > MOST_POINTS)
    throw new Error(`That is over ${whole(MOST_POINTS)} intervals. Choose a longer one, or a shorter range.`);
  const step = Math.ceil(Math.max(stepFor(to - from, USUAL_POINTS), leastMs) / periodMs) * periodMs;
  const named = intervalChoices(periodMs).find((name) => CALENDAR[name] === step);
  // Rollups are cut in UTC, and cannot follow a zone whose midnight lies inside one.
  const seasons = [0, 1, 2, 3, 4].map((quarter) => Math.min(from + quarter * CALENDAR.quarter, to));
  const followsZone = zoneName() !== "UTC" && [...seasons, to].every((ms) => offsetAt(ms) % periodMs === 0);
  return { every: chosen ?? named ?? exactly(step), tz: followsZone ? zoneName() : undefined };
}
