// The feeds, and their channels with lag and dead letters. Only open feeds are asked about.

import { get, pathOf } from "./api.js";
import { byId, html, redraw } from "./dom.js";
import { short } from "./format.js";
import { currentView, linkTo } from "./link.js";

const OPEN_AT_FIRST = 10;
const MOST_CHANNELS = 300;

/** @type {{name: string, channels?: any[]}[]} */
let feeds = [];
/** The feeds that the user has opened or closed. @type {Map<string, boolean>} */
const toggled = new Map();

/** @type {(name: string, index: number) => boolean} */
const isOpen = (name, index) => toggled.get(name) ?? (index < OPEN_AT_FIRST || name === currentView().feed);

/**
 * Loads the list, and answers with the first channel in it.
 * @param {AbortSignal} signal
 * @returns {Promise<{feed: string, channel: string} | undefined>}
 */
export async function loadSidebar(signal) {
  const names = (await get(pathOf(), {}, signal)).map(({ name }) => name);
  const load = async (name, index) => ({
    name,
    channels: isOpen(name, index) ? await get(pathOf(name), {}, signal) : undefined,
  });
  feeds = await Promise.all(names.map(load));
  const first = feeds.find(({ channels }) => channels?.length > 0);
  return first && { feed: first.name, channel: first.channels[0].name };
}

export function clearSidebar() {
  feeds = [];
  redraw(byId("feeds"), [], () => []);
}

/** @param {() => void} reload Called when a feed has been opened. */
export function showSidebar(reload) {
  const view = currentView();
  const wanted = byId("filter").value.trim().toLowerCase();
  const lists = feeds.map(({ name: feed, channels }, index) => {
    const matching = (channels ?? []).filter(({ name }) => `${feed}/${name}`.toLowerCase().includes(wanted));
    const rows = matching.slice(0, MOST_CHANNELS).map(({ name, lag, dead_letters, problems }) => {
      const isCurrent = feed === view.feed && name === view.channel;
      return { feed, name, lag, dead_letters, problems, isCurrent, zone: view.zone };
    });
    return { feed, rows, hidden: matching.length - rows.length, open: isOpen(feed, index) };
  });
  redraw(byId("feeds"), lists, () =>
    lists.map(({ feed, rows, hidden, open }) => {
      const toggle = ({ target }) => {
        if (target.open === (toggled.get(feed) ?? open)) return;
        toggled.set(feed, target.open);
        if (target.open) reload();
      };
      const more = hidden > 0 && html("p", { class: "quiet" }, `and ${hidden} more: search to find them`);
      return html("details", { open: open ? "" : null, toggle }, html("summary", {}, feed), rows.map(row), more);
    }),
  );
}

/** @type {(channel: any) => HTMLElement} */
function row({ feed, name, lag, dead_letters: dead, problems, isCurrent, zone }) {
  return html(
    "a",
    {
      href: linkTo({ feed, channel: name, zone }),
      title: [name, ...problems].join("\n"),
      "aria-current": isCurrent ? "page" : null,
    },
    html("i", { class: problems.length > 0 ? "dot bad" : "dot" }),
    html("span", { class: "name" }, name),
    dead > 0 && html("span", { class: "badge bad" }, `${short(dead)} dead`),
    lag !== null && html("span", { class: lag > 0 ? "badge" : "badge calm" }, `lag ${short(lag)}`),
  );
}
