// Draws series as SVG: a line, and a band from minimum to maximum, so that downsampling hides no spike.

import { dateAndClock, fromWall, offsetAt, time } from "./clock.js";
import { html, svg } from "./dom.js";
import { DAY, HOUR, MINUTE, SECOND, short } from "./format.js";
import { stepFor, usualGap } from "./intervals.js";

/** @typedef {import("./series.js").Point} Point */
/** @typedef {import("./series.js").Series} Series */
/** @typedef {{x: (ts: number) => number, y: (value: number) => number, ts: (x: number) => number}} Scales */

const MARGIN = { top: 10, right: 8, bottom: 24, left: 58 };
const COLOURS = 16;
const TICK_PIXELS = 110;
const DRAG_PIXELS = 6;
/** A line breaks where points lie this many times farther apart than they usually do. */
const GAP_FACTOR = 5;
const FEW_POINTS = 40;

/** @type {(index: number) => HTMLElement} */
export const swatch = (index) => html("i", { class: `swatch s${index % COLOURS}` });

/**
 * @param {HTMLElement} box
 * @param {Series[]} series At least one, each with a point.
 * @param {import("./intervals.js").Window} window
 * @param {(from: number, to: number) => void} zoom Called with the range that was dragged over.
 */
export function drawChart(box, series, window, zoom) {
  const { clientWidth: width, clientHeight: height } = box;
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const from = Math.min(window.from, ...series.map(({ points }) => points[0].ts));
  const span = window.to - from;
  const levels = valueTicks(series.flatMap(({ points }) => points));
  /** @type {Scales} */
  const scales = {
    x: (ts) => left + ((ts - from) / span) * (right - left),
    y: (value) => bottom - ((value - levels[0]) / (levels.at(-1) - levels[0])) * (bottom - top),
    ts: (x) => Math.round(from + ((Math.min(Math.max(x, left), right) - left) / (right - left)) * span),
  };
  const digits = [3, 4, 6, 9, 15].find((n) => new Set(levels.map((level) => short(level, n))).size === levels.length);
  const grid = levels.flatMap((level) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: scales.y(level), y2: scales.y(level) }),
    svg("text", { x: left - 8, y: scales.y(level) + 4, "text-anchor": "end" }, short(level, digits)),
  ]);
  const times = timeTicks(from, window.to, Math.max(2, (right - left) / TICK_PIXELS))
    .filter(([ts]) => scales.x(ts) < width - 30)
    .map(([ts, label]) => svg("text", { x: scales.x(ts), y: height - 6, "text-anchor": "middle" }, label));
  const traces = series.map(({ points }, index) => svg("g", { class: `s${index % COLOURS}` }, paths(points, scales)));
  const pointer = svg("rect", { class: "pointer", y: top, height: bottom - top, width: 0 });
  const label = `Chart of ${series.map(({ name }) => name).join(", ")}`;
  const plot = svg("svg", { width, height, role: "img", "aria-label": label }, grid, times, traces, pointer);
  const tip = html("div", { class: "tip", hidden: "" });
  follow({ plot, pointer, tip }, series, scales, zoom);
  box.replaceChildren(plot, tip);
}

/** @type {(points: Point[]) => number[]} */
function valueTicks(points) {
  let low = points.reduce((least, { value, min }) => Math.min(least, min ?? value), Infinity);
  let high = points.reduce((most, { value, max }) => Math.max(most, max ?? value), -Infinity);
  if (high - low <= Math.abs(high) * 1e-12)
    [low, high] = [low - (Math.abs(low) / 10 || 1), high + (Math.abs(high) / 10 || 1)];
  const rough = high / 7 - low / 7;
  const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step + 0);
}

/** @type {(from: number, to: number, most: number) => [number, string][]} */
function timeTicks(from, to, most) {
  const step = stepFor(to - from, most);
  if (step >= 30 * DAY) return monthTicks(from, to, most);
  const clockLength = step < SECOND ? 12 : step < MINUTE ? 8 : 5;
  const offset = offsetAt(from);
  const ticks = [];
  for (let wall = Math.ceil((from + offset) / step) * step; wall < to + offset; wall += step) {
    // Short steps go evenly through a change of the clocks. Long ones keep to the hours that the clocks show.
    const ts = step <= HOUR ? wall - offset : fromWall(wall);
    const [date, clock] = dateAndClock(ts);
    ticks.push([ts, step >= DAY || clock === "00:00:00.000" ? date : clock.slice(0, clockLength)]);
  }
  return ticks;
}

/** @type {(from: number, to: number, most: number) => [number, string][]} */
function monthTicks(from, to, most) {
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 600, 1200].find((n) => (to - from) / (n * 30 * DAY) <= most) ?? 12000;
  const start = (month) => fromWall(new Date(0).setUTCFullYear(0, month, 1));
  const first = Math.floor((new Date(from).getUTCFullYear() * 12) / months) * months;
  const ticks = [];
  for (let month = first; start(month) < to; month += months) {
    const [date] = dateAndClock(start(month));
    if (start(month) >= from) ticks.push([start(month), date.slice(0, months < 12 ? -3 : -6)]);
  }
  return ticks;
}

/** @type {(points: Point[], scales: Scales) => SVGElement[]} */
function paths(points, { x, y }) {
  const longestGap = GAP_FACTOR * usualGap(points);
  const runs = [];
  points.forEach((point, index) =>
    point.ts - points[index - 1]?.ts <= longestGap ? runs.at(-1).push(point) : runs.push([point]),
  );
  const through = (run, key) =>
    run.map((point) => `${x(point.ts).toFixed(1)},${y(point[key] ?? point.value).toFixed(1)}`).join("L");
  const dots = points.length <= FEW_POINTS ? points : runs.filter((run) => run.length === 1).flat();
  return [
    svg("path", {
      class: "band",
      d: runs.map((run) => `M${through(run, "max")}L${through([...run].reverse(), "min")}Z`).join(""),
    }),
    svg("path", { class: "trace", d: runs.map((run) => `M${through(run, "value")}`).join("") }),
    svg("path", { class: "points", d: dots.map((point) => `M${through([point], "value")}h0`).join("") }),
  ];
}

/**
 * Shows the values under the pointer, and zooms to what it is dragged over.
 * @param {{plot: SVGElement, pointer: SVGElement, tip: HTMLElement}} nodes
 * @param {Series[]} series
 * @param {Scales} scales
 * @param {(from: number, to: number) => void} zoom
 */
function follow({ plot, pointer, tip }, series, scales, zoom) {
  const times = [...new Set(series.flatMap(({ points }) => points.map(({ ts }) => ts)))];
  const xOf = (event) => event.clientX - plot.getBoundingClientRect().left;
  const mark = (x, width) => Object.entries({ x, width }).forEach(([name, value]) => pointer.setAttribute(name, value));
  let dragStart = null;
  const leave = () => {
    [dragStart, tip.hidden] = [null, true];
    mark(0, 0);
  };
  plot.addEventListener("pointerdown", (event) => {
    dragStart = xOf(event);
    plot.setPointerCapture(event.pointerId);
  });
  plot.addEventListener("pointermove", (event) => {
    const x = xOf(event);
    tip.hidden = dragStart !== null;
    if (dragStart !== null) return mark(Math.min(dragStart, x), Math.abs(x - dragStart));
    const ts = times.reduce((best, next) =>
      Math.abs(scales.x(next) - x) < Math.abs(scales.x(best) - x) ? next : best,
    );
    mark(scales.x(ts) - 1, 2);
    tip.replaceChildren(
      html("div", { class: "quiet" }, time(ts)),
      ...series.map((one, index) => tipLine(one, index, ts)),
    );
    const isOnLeft = x < plot.clientWidth / 2;
    tip.style.left = isOnLeft ? `${x + 16}px` : "";
    tip.style.right = isOnLeft ? "" : `${plot.clientWidth - x + 16}px`;
  });
  plot.addEventListener("pointerup", (event) => {
    const ends = [dragStart ?? xOf(event), xOf(event)].sort((a, b) => a - b);
    leave();
    if (ends[1] - ends[0] >= DRAG_PIXELS) zoom(scales.ts(ends[0]), scales.ts(ends[1]) + 1);
  });
  plot.addEventListener("pointerleave", leave);
}

/** @type {(series: Series, index: number, ts: number) => HTMLElement | string} */
function tipLine({ name, points }, index, ts) {
  const point = points.find((other) => other.ts === ts);
  if (!point) return "";
  const spread =
    point.min < point.max && html("span", { class: "quiet" }, ` ${short(point.min, 5)} to ${short(point.max, 5)}`);
  return html("div", {}, swatch(index), `${name} `, html("b", {}, short(point.value, 5)), spread);
}
