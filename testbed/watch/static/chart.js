// The charts of error and traffic, with the events marked and one point's values on hover.

import { $, bytes, count, draw, element, figure, short } from "./page.js";

const MARGIN = { left: 52, right: 18, top: 22, bottom: 38 };
const MARK_RADIUS = 8;
const BAR_LABEL_WIDTH = 56;
const MAX_LISTED_EVENTS = 200;
// The enlarged pane takes this share of the width. It has the latest event and those up to so many
// cycles earlier, and begins a little before them, so that there is something to compare with.
const ENLARGED_SHARE = 0.55;
const RELATED_CYCLES = 60;
const CYCLES_BEFORE = 15;
// By the id of each chart: its series and their styles. The last is drawn on top.
const SERIES = {
  chart: { estimated_error: "estimated", voted_error: "voted", error: "error" },
  rates: { sent_per_second: "sent", received_per_second: "received" },
};

// The points that are drawn, and the place of each from the left.
let points = [];
let x = null;
// The `seconds` of the point whose values are shown, which outlasts a refresh.
let chosen = null;

function linearTicks(low, high, about) {
  const rough = (high - low) / about;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(n * step);
  return ticks;
}

function logTicks(low, high, about) {
  if (high / low < 10) return linearTicks(low, high, about);
  const factors = Math.log10(high / low) * 2 > about ? [1] : [1, 2, 5];
  const ticks = [];
  for (let power = 1; power <= high; power *= 10) ticks.push(...factors.map((f) => f * power));
  return ticks.filter((tick) => tick >= low && tick <= high);
}

// The runs of points that have this key, so that a line breaks where no peer could be sampled.
function runsOf(shown, key) {
  const runs = [[]];
  for (const point of shown) point[key] === null ? runs.push([]) : runs.at(-1).push(point);
  return runs.filter((run) => run.length);
}

function valuesOf(shown, svg, band = []) {
  const keys = [...Object.keys(SERIES[svg.id]), ...band];
  return shown.flatMap((point) => keys.map((key) => point[key])).filter((value) => value !== null);
}

const largest = (values) => Math.max(...values);
// The burst in which a swarm's peers all join would flatten the rest of its traffic.
const largestUsual = (values) =>
  Math.min(largest(values), 1.5 * values.toSorted((a, b) => a - b)[Math.floor(0.9 * values.length)] || Infinity);

// A stretch of the curve, drawn between two places with scales of its own.
function paneOf(shown, axis, left, right, title) {
  const key = axis === "seconds" ? "seconds" : "cycle";
  const warp = axis === "log" ? Math.log : (value) => value;
  const first = shown[0]?.[key];
  const last = Math.max(shown.at(-1)?.[key], first + 6);
  const place = (value) => left + ((warp(value) - warp(first)) / (warp(last) - warp(first))) * (right - left);
  const ticks = shown.length ? (axis === "log" ? logTicks : linearTicks)(first, last, Math.min((right - left) / 60, 6)) : [];
  return { shown, left, right, place, ticks, title: title ?? key, x: (point) => place(point[key]) };
}

// The time since the latest events gets a pane of its own, where that gives it more room.
function panesOf(axis, width) {
  const right = width - MARGIN.right;
  const whole = paneOf(points, axis, MARGIN.left, right);
  const cycles = points.filter((point) => point.number).map((point) => point.cycle);
  const begun = cycles.find((cycle) => cycle >= cycles.at(-1) - RELATED_CYCLES);
  const cut = points.findLastIndex((point) => point.cycle <= begun - CYCLES_BEFORE);
  const border = width * (1 - ENLARGED_SHARE);
  if (cut < 2 || whole.x(points[cut]) < border + MARGIN.left) return [whole];
  const linear = axis === "log" ? "cycle" : axis;
  const title = `${linear}, enlarged${width > 500 ? " around the latest events" : ""}`;
  return [
    paneOf(points.slice(0, cut), axis, MARGIN.left, border),
    paneOf(points.slice(cut), linear, border + MARGIN.left, right, title),
  ];
}

function drawPane(svg, { shown, left, right, place, ticks, title }, { band, baseline, highest }) {
  const { height } = svg.getBoundingClientRect();
  const values = valuesOf(shown, svg, band);
  const top = Math.max(highest(values), baseline ?? 0, 0) * 1.08 || 0.1;
  const bottom = height - MARGIN.bottom;
  const y = (value) => bottom - Math.min(value / top, 1) * (bottom - MARGIN.top);
  const trace = (run, name) => run.map((point) => `${x(point).toFixed(1)} ${y(point[name]).toFixed(1)}`).join("L");
  const upright = (at, style) => draw(svg, "line", { class: style, x1: at, x2: at, y1: MARGIN.top, y2: bottom });
  const level = (value, style) => draw(svg, "line", { class: style, x1: left, x2: right, y1: y(value), y2: y(value) });

  for (const tick of linearTicks(0, top, height / 45)) {
    level(tick, "grid");
    draw(svg, "text", { x: left - 8, y: y(tick) + 4, "text-anchor": "end" }, short(tick));
  }
  for (const tick of ticks) {
    upright(place(tick), "grid");
    draw(svg, "text", { x: place(tick), y: bottom + 16, "text-anchor": "middle" }, count(Math.round(tick)));
  }
  draw(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, title);
  if (largest(values) > top) draw(svg, "text", { x: left, y: MARGIN.top - 6 }, `cut off: up to ${short(largest(values))}`);
  if (band) {
    const outlines = runsOf(shown, band[0]).map((run) => `M${trace(run, band[0])}L${trace(run.toReversed(), band[1])}Z`);
    draw(svg, "path", { class: "band", d: outlines.join("") });
  }
  if (baseline != null) level(baseline, "baseline");
  for (const point of shown) if (point.number) upright(x(point), "event");
  for (const [name, style] of Object.entries(SERIES[svg.id])) {
    draw(svg, "path", { class: style, d: runsOf(shown, name).map((run) => `M${trace(run, name)}h0`).join("") });
  }
}

function drawChart(svg, panes, options) {
  const { width, height } = svg.getBoundingClientRect();
  svg.replaceChildren();
  if (!valuesOf(points, svg, options.band).length) {
    draw(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, options.waiting);
    return;
  }
  for (const pane of panes) drawPane(svg, pane, options);
  draw(svg, "line", { class: "cursor", y1: MARGIN.top, y2: height - MARGIN.bottom });
}

// A bar for each stretch in which most peers were waiting, learning or resting.
function drawSharing(svg, panes) {
  svg.replaceChildren();
  for (const { shown } of panes) {
    const changes = shown.filter((point, n) => point.sharing !== shown[n - 1]?.sharing);
    changes.forEach((point, n) => {
      if (!point.sharing) return;
      const width = x(changes[n + 1] ?? shown.at(-1)) - x(point);
      const bar = draw(svg, "g", { class: point.sharing });
      draw(bar, "rect", { x: x(point), width, height: "100%" });
      if (width > BAR_LABEL_WIDTH) draw(bar, "text", { x: x(point) + width / 2, y: 13, "text-anchor": "middle" }, point.sharing);
    });
  }
}

// The latest comes first, and a number that would cover a later one is left out.
function numberMarks(svg) {
  let taken = Infinity;
  for (const point of points.toReversed()) {
    if (!point.number || x(point) > taken - 2 * MARK_RADIUS) continue;
    taken = x(point);
    draw(svg, "circle", { class: "mark", cx: taken, cy: MARGIN.top - MARK_RADIUS, r: MARK_RADIUS });
    draw(svg, "text", { class: "mark", x: taken, y: MARGIN.top - 4, "text-anchor": "middle" }, point.number);
  }
}

function listEvents(marked) {
  $("no-events").hidden = marked.length > 0;
  $("events").replaceChildren(...marked.slice(-MAX_LISTED_EVENTS).reverse().map((point) =>
    element("li", { value: point.number }, element("span", { className: "note" }, `cycle ${count(point.cycle)}: `), point.events.join("; "))));
}

function showValues() {
  const point = points.find((each) => each.seconds === chosen);
  $("values").hidden = !point;
  for (const line of document.querySelectorAll(".cursor")) {
    for (const end of ["x1", "x2"]) line.setAttribute(end, point ? x(point) : -1);
  }
  if (!point) return;
  const row = (key, style, text) => (point[key] === null ? [] : element("div", { className: style }, text()));
  $("values").replaceChildren(...[
    element("strong", {}, `cycle ${count(point.cycle)} · ${count(Math.round(point.seconds))} s · ${point.up} up`),
    row("sharing", point.sharing, () => point.sharing),
    row("error", "error", () => `mean ${figure(point.error)}`),
    row("error_low", "error", () => `best ${figure(point.error_low)}, worst ${figure(point.error_high)}`),
    row("voted_error", "voted", () => `voted ${figure(point.voted_error)}`),
    row("estimated_error", "estimated", () => `estimated ${figure(point.estimated_error)}`),
    row("sent_per_second", "sent", () => `sent ${short(point.sent_per_second)}/s, ${bytes(point.bytes_per_second)}/s`),
    row("received_per_second", "received", () => `accepted ${short(point.received_per_second)}/s`),
    point.events.map((event) => element("div", {}, event)),
  ].flat());
  const room = $("charts").clientWidth - $("values").offsetWidth;
  const left = x(point) + 12 < room ? x(point) + 12 : x(point) - 12 - $("values").offsetWidth;
  $("values").style.left = `${Math.max(left, 0)}px`;
}

function choose(point) {
  chosen = point?.seconds ?? null;
  showValues();
}

export function showCurve({ curve, baseline_error, has_test }) {
  const marked = curve.filter((point) => point.events.length);
  marked.forEach((point, n) => (point.number = n + 1));
  const axis = $("axis").value;
  points = curve.filter((point) => axis === "seconds" || (point.cycle !== null && (axis !== "log" || point.cycle >= 1)));
  const panes = panesOf(axis, $("charts").clientWidth);
  const places = new Map(panes.flatMap((pane) => pane.shown.map((point) => [point, pane.x(point)])));
  x = (point) => places.get(point);
  const band = ["error_low", "error_high"];
  const waiting = has_test ? "Waiting for the first trained model" : "The peers have no estimate that they can trust";
  drawChart($("chart"), panes, { band, baseline: baseline_error, highest: largest, waiting });
  drawChart($("rates"), panes, { highest: largestUsual, waiting: "Waiting for traffic" });
  drawSharing($("phases"), panes);
  numberMarks($("chart"));
  listEvents(marked);
  showValues();
}

$("charts").onpointermove = $("charts").onpointerdown = (event) => {
  const at = event.clientX - $("charts").getBoundingClientRect().left;
  // Points can lie closer than a pixel, so one with events is preferred.
  const distance = (point) => Math.abs(x(point) - at) - (point.number ? MARK_RADIUS / 2 : 0);
  choose(points.reduce((best, point) => (distance(point) < distance(best) ? point : best), points[0]));
};
// A finger leaves as soon as it has tapped, and the values should stay.
$("charts").onpointerleave = (event) => event.pointerType === "touch" || choose(null);
$("charts").onblur = () => choose(null);
$("charts").onkeydown = (event) => {
  const last = points.length - 1;
  const now = points.findIndex((point) => point.seconds === chosen);
  const next = { ArrowLeft: now < 0 ? last : now - 1, ArrowRight: now + 1, Home: 0, End: last }[event.key];
  if (next === undefined) return;
  event.preventDefault();
  choose(points[Math.min(Math.max(next, 0), last)]);
};
