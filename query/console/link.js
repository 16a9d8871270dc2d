// What the page shows is all in its address, so that the address is the link to share.

/**
 * @typedef {object} View
 * @property {string} [feed]
 * @property {string} [channel]
 * @property {string} [from] As the API takes it: milliseconds, RFC 3339 or `now-1h`.
 * @property {string} [to]
 * @property {string} [tab]
 * @property {string} [zone] `local` shows times in the browser's zone.
 * @property {string} [op]
 * @property {string} [by] The path whose values each get a line, or `none`. By default, chosen sources each get one.
 * @property {string} [every]
 * @property {string} [fill]
 * @property {string[]} field Paths as the API takes them.
 * @property {string[]} source Each as JSON.
 */

const SINGLES = ["feed", "channel", "from", "to", "tab", "zone", "op", "by", "every", "fill"];

/** @returns {View} */
export function currentView() {
  const params = new URLSearchParams(location.hash.slice(1));
  const singles = SINGLES.map((name) => [name, params.get(name) || undefined]);
  return { ...Object.fromEntries(singles), field: params.getAll("field"), source: params.getAll("source") };
}

/** @type {(view: Partial<View>) => string} */
export function linkTo(view) {
  const pairs = Object.entries(view).flatMap(([name, values]) => [values ?? []].flat().map((value) => [name, value]));
  return `#${new URLSearchParams(pairs)}`;
}

/** @type {(change: Partial<View>) => void} */
export function go(change) {
  location.hash = linkTo({ ...currentView(), ...change });
}
