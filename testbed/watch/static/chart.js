// Draws the convergence chart into an SVG element.

const MARGIN = { left: 52, right: 18, top: 10, bottom: 38 };
// Each with its style. The last is drawn on top.
const SERIES = { estimated_error: "estimated", voted_error: "voted", error: "error" };

export const short = (number) => Number(number.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 12 });

function add(parent, name, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
}

function linearTicks(low, high) {
  const rough = (high - low) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(n * step);
  return ticks;
}

function logTicks(low, high) {
  if (high / low < 10) return linearTicks(low, high);
  const factors = high / low > 2000 ? [1] : [1, 2, 5];
  const ticks = [];
  for (let power = 1; power <= high; power *= 10) ticks.push(...factors.map((f) => f * power));
  return ticks.filter((tick) => tick >= low && tick <= high);
}

export function drawChart(svg, curve, baseline, axis) {
  const { width, height } = svg.getBoundingClientRect();
  const key = axis === "seconds" ? "seconds" : "cycle";
  const warp = axis === "log" ? Math.log : (value) => value;
  const points = curve.filter((point) => point[key] !== null && (axis !== "log" || point[key] >= 1));
  const errors = points.flatMap((point) => Object.keys(SERIES).map((series) => point[series])).filter((e) => e !== null);
  svg.replaceChildren();
  if (!errors.length) {
    add(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "Waiting for the first trained model");
    return;
  }
  const first = points[0][key];
  const last = Math.max(points.at(-1)[key], first + 6);
  const top = Math.max(...errors, baseline ?? 0) * 1.08 || 0.1;
  const right = width - MARGIN.right;
  const bottom = height - MARGIN.bottom;
  const x = (value) => MARGIN.left + ((warp(value) - warp(first)) / (warp(last) - warp(first))) * (right - MARGIN.left);
  const y = (value) => bottom - (value / top) * (bottom - MARGIN.top);

  for (const tick of linearTicks(0, top)) {
    add(svg, "line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(tick), y2: y(tick) });
    add(svg, "text", { x: MARGIN.left - 8, y: y(tick) + 4, "text-anchor": "end" }, short(tick));
  }
  for (const tick of (axis === "log" ? logTicks : linearTicks)(first, last)) {
    add(svg, "line", { class: "grid", x1: x(tick), x2: x(tick), y1: MARGIN.top, y2: bottom });
    add(svg, "text", { x: x(tick), y: bottom + 16, "text-anchor": "middle" }, Math.round(tick).toLocaleString("en"));
  }
  add(svg, "text", { x: (MARGIN.left + right) / 2, y: height - 4, "text-anchor": "middle" }, key);
  if (baseline !== null) {
    add(svg, "line", { class: "baseline", x1: MARGIN.left, x2: right, y1: y(baseline), y2: y(baseline) });
  }
  for (const [series, style] of Object.entries(SERIES)) {
    // The line breaks where no peer could be sampled.
    const steps = points.map((point, i) => {
      if (point[series] === null) return "";
      const joined = i > 0 && points[i - 1][series] !== null;
      return `${joined ? "L" : "M"}${x(point[key]).toFixed(1)} ${y(point[series]).toFixed(1)}h0`;
    });
    add(svg, "path", { class: style, d: steps.join(""), "stroke-linecap": "round", "stroke-linejoin": "round" });
  }
}
