// Times as text and back, in UTC or in the browser's own zone, as the address says.
//
// A wall time is what the zone's clocks show, counted in milliseconds as if that were UTC.

import { DAY, HOUR, MINUTE, SECOND } from "./format.js";
import { currentView } from "./link.js";

const UNITS = { ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY, y: 365 * DAY };
const LOCAL_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** @type {() => boolean} */
const isLocal = () => currentView().zone === "local";

/** @type {() => string} */
export const zoneName = () => (isLocal() ? LOCAL_ZONE : "UTC");

/** @type {(ms: number) => number} */
export const offsetAt = (ms) => (isLocal() ? Math.round(-new Date(ms).getTimezoneOffset() * MINUTE) : 0);

/** @type {(wall: number) => number} */
export const fromWall = (wall) => (isLocal() ? Date.parse(new Date(wall).toISOString().slice(0, -1)) : wall);

/** @type {(ms: number) => [date: string, clock: string]} */
export const dateAndClock = (ms) => new Date(ms + offsetAt(ms)).toISOString().slice(0, -1).split("T");

/** @type {(ms: number | null) => string} */
export const time = (ms) => (ms === null ? "–" : dateAndClock(ms).join(" ").replace(".000", ""));

/**
 * Reads a time as the API does.
 * @param {string} written
 * @param {number} now
 * @param {(wall: number) => number} [inZone] Places a time that names no zone. By default it is UTC.
 * @returns {number}
 */
export function parseTime(written, now, inZone = (wall) => wall) {
  const relative = /^now(?:([-+])((?:\d+(?:ms|[smhdwy]))+))?$/.exec(written);
  const length = [...(relative?.[2] ?? "").matchAll(/(\d+)(\D+)/g)].reduce(
    (sum, [, n, unit]) => sum + n * UNITS[unit],
    0,
  );
  const hasZone = /(Z|:\d\d(\.\d+)?[-+]\d\d:?\d\d)$/i.test(written);
  let ms = NaN;
  if (relative) ms = relative[1] === "-" ? now - length : now + length;
  else if (/^-?\d+$/.test(written)) ms = Number(written);
  else if (/^\d{4}-/.test(written)) {
    ms = Date.parse(written.replace(" ", "T") + (hasZone || !written.includes(":") ? "" : "Z"));
    if (!hasZone && !Number.isNaN(ms)) ms = inZone(ms);
  }
  if (Math.abs(ms) <= 2 ** 47) return ms;
  throw new Error(`“${written}” is not a time such as 2024-03-01 12:00 or now-1h.`);
}
