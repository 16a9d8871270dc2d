// Requests to the query service. Paths are relative to the page, and the token lives only in this tab.

const TOKEN_KEY = "hvdf-token";

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  /** @type {() => string | null} */
  get: () => sessionStorage.getItem(TOKEN_KEY),
  /** @type {(value: string) => void} */
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** @type {(...names: string[]) => string} */
export const pathOf = (...names) => ["feed", ...names.map(encodeURIComponent)].join("/");

/**
 * Reads JSON. An integer too large for a double keeps its digits, in browsers that can.
 * @param {string} text
 * @returns {any}
 */
export function parse(text) {
  if (!JSON.rawJSON || !/\d{16}/.test(text)) return JSON.parse(text);
  const isInexact = (value, source) =>
    typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source);
  return JSON.parse(text, (_, value, { source }) => (isInexact(value, source) ? JSON.rawJSON(source) : value));
}

/**
 * @param {string} path
 * @param {Record<string, string | number | undefined>} [params] Those that are undefined are left out.
 * @param {AbortSignal} [signal]
 * @returns {Promise<Response>} One that succeeded.
 */
export async function request(path, params = {}, signal = undefined) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value !== undefined));
  const headers = { accept: "application/json", ...(token.get() && { authorization: `Bearer ${token.get()}` }) };
  const response = await fetch(`${path}?${query}`, { headers, signal, cache: "no-store" });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  throw new Refusal(response.status, body?.errors?.join("; ") ?? `The server answered ${response.status}.`);
}

/** @type {(...args: Parameters<typeof request>) => Promise<any>} */
export const get = async (...args) => parse(await (await request(...args)).text());
