// Numbers, lengths of time and values as text.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
const UNITS = [
  ["d", DAY],
  ["h", HOUR],
  ["m", MINUTE],
  ["s", SECOND],
  ["ms", 1],
];
const MAX_TEXT_CHARS = 2000;

/** @type {(count: number) => string} */
export const whole = (count) => count.toLocaleString("en");

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(value: number, digits?: number) => string} */
export function short(value, digits = 3) {
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en", {
    notation: size >= 1e4 ? "compact" : "standard",
    maximumSignificantDigits: digits,
  });
}

/** @type {(count: number) => string} */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${short(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(ms: number) => string} */
export function roughly(ms) {
  const [unit, size] = UNITS.find(([, size]) => ms >= size) ?? UNITS.at(-1);
  return `${short(ms / size, 2)} ${unit}`;
}

/** @type {(ms: number) => string} */
export function exactly(ms) {
  const [unit, size] = UNITS.find(([, size]) => ms % size === 0);
  return `${ms / size}${unit}`;
}

/** @type {(value: unknown) => string} */
export function text(value) {
  const all = typeof value === "string" ? value : (JSON.stringify(value) ?? "");
  return all.length > MAX_TEXT_CHARS ? `${all.slice(0, MAX_TEXT_CHARS)}…` : all;
}
