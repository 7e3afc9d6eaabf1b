// The rows are every combination of the dimensions' levels, in order, and the last dimension is time.
// Labels come from the user's data, so they only ever enter the page as text nodes.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const { dimensions } = data;
const TIME = dimensions.length - 1, PAGE = 50, HEIGHT = 320;
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8a6d00", "#555555"];
const strides = dimensions.map((_, d) => dimensions.slice(d + 1).reduce((n, own) => n * own.levels.length, 1));
const chosen = dimensions.map(() => -1);
let showing = 0, matches = [], first = 0;

const levelOf = (row, d) => Math.floor(row / strides[d]) % dimensions[d].levels.length;
const rowOf = (levels) => levels.reduce((row, level, d) => row + level * strides[d], 0);
const percent = (value) => (100 * value).toFixed(1);
const whole = (count) => (count === null ? "–" : count.toLocaleString("en"));
const noteOf = (row) => data.notes[data.note[row]];
const isStandIn = (row) => data.stand_in[data.note[row]];
const limitsOf = (row) => `${percent(data.lower[row])} to ${percent(data.upper[row])}`;

function add(parent, tag, attributes = {}, text = "") {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return child;
}

function menu(name, options, onChange) {
  const select = add(add(document.getElementById("choices"), "label", {}, name), "select");
  options.forEach((option) => add(select, "option", {}, option));
  select.addEventListener("change", () => {
    onChange(select.selectedIndex);
    update();
  });
  return select;
}

function drawTable() {
  const [head, body] = ["thead", "tbody"].map((tag) => document.querySelector(tag));
  const names = ["Net survival, %", `${data.level}% limits`, "Patients", "Deaths"];
  head.replaceChildren();
  body.replaceChildren();
  const header = add(head, "tr");
  for (const { name } of dimensions) add(header, "th", { scope: "col" }, name);
  for (const name of names) add(header, "th", { scope: "col", class: "number" }, name);
  add(header, "th", { scope: "col" }, "Note");
  for (const row of matches.slice(first, first + PAGE)) {
    const line = add(body, "tr");
    const estimate = data.estimate[row] === null ? ["–", ""] : [percent(data.estimate[row]), limitsOf(row)];
    for (const label of dimensions.map(({ levels }, d) => levels[levelOf(row, d)]))
      add(line, "td", { class: label.length > 12 ? "level" : "level short" }, label);
    [...estimate, whole(data.patients[row]), whole(data.deaths[row])].forEach((text, k) =>
      add(line, "td", { class: "number", "data-name": names[k] }, text));
    add(line, "td", { class: "note" }, noteOf(row));
  }
  const last = Math.min(first + PAGE, matches.length);
  document.getElementById("place").textContent =
    last ? `${whole(first + 1)} to ${whole(last)} of ${whole(matches.length)}` : "No row matches";
  document.getElementById("back").disabled = first === 0;
  document.getElementById("next").disabled = last === matches.length;
}

// A chart needs one level of every other dimension: the one chosen, or else the total, the latest or the first.
const inView = () => dimensions.map((dimension, d) => (chosen[d] < 0 ? dimension.usual : chosen[d]));
const described = (levels, free) =>
  dimensions.flatMap((own, d) => (free.includes(d) ? [] : [`${own.name}: ${own.levels[levels[d]]}. `])).join("");
const ordinary = (d) => dimensions[d].levels.map((_, k) => k).filter((k) => k !== dimensions[d].total);
const tip = (row, d) =>
  `${dimensions[d].levels[levelOf(row, d)]}: ${percent(data.estimate[row])}% (${limitsOf(row)}). ${noteOf(row)}`;

function roundValues(low, high) {
  const rough = Math.max(high - low, 1e-3) / 5, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough), start = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - start, 1) + 1;
  return Array.from({ length: count }, (_, k) => Number(((start + k) * step).toPrecision(10)));
}

// Clears a chart, and draws its axis of survival. Without any values it only says so.
function frame(id, values, caption, across) {
  const svg = document.getElementById(id), right = svg.getBoundingClientRect().width - 14;
  svg.replaceChildren();
  svg.setAttribute("aria-label", (svg.nextElementSibling.textContent = caption));
  if (!values.length) {
    add(svg, "text", { x: right / 2, y: HEIGHT / 2, "text-anchor": "middle" }, "There is no estimate to draw for this choice.");
    return null;
  }
  const [least, most] = [Math.min, Math.max].map((pick) => 100 * values.reduce((a, b) => pick(a, b)));
  const ticks = roundValues(least, most), left = 36, top = 30, bottom = HEIGHT - 44;
  const y = (value) => bottom - ((100 * value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - top);
  add(svg, "text", { x: 0, y: 14 }, "Net survival, %");
  add(svg, "text", { x: (left + right) / 2, y: HEIGHT - 6, "text-anchor": "middle" }, across);
  for (const tick of ticks) {
    add(svg, "line", { x1: left, x2: right, y1: y(tick / 100), y2: y(tick / 100), stroke: "#e3e3e3" });
    add(svg, "text", { x: left - 6, y: y(tick / 100) + 4, "text-anchor": "end" }, tick);
  }
  const label = (x, text) => add(svg, "text", { x, y: bottom + 18, "text-anchor": "middle" }, text);
  return { svg, y, label, x: (share) => left + share * (right - left), width: right - left };
}

function drawTrend() {
  const d = data.trend, levels = inView(), steps = ordinary(d);
  const times = chosen[TIME] < 0 ? ordinary(TIME).slice(0, COLOURS.length) : [chosen[TIME]];
  const lines = times.map((time) => steps.map((step) => rowOf(levels.with(d, step).with(TIME, time))));
  const known = lines.flat().filter((row) => data.estimate[row] !== null);
  const caption = `${described(levels, [d, TIME])}Bars are ${data.level}% limits. ` +
    (known.some(isStandIn) ? "A hollow point was made in another way: see its note. " : "");
  const chart = frame("trend", known.flatMap((row) => [data.lower[row], data.upper[row]]), caption, dimensions[d].name);
  if (!chart) return;
  const { svg, y } = chart, names = steps.map((step) => dimensions[d].levels[step].slice(0, 16));
  const every = Math.ceil((steps.length * (7 * Math.max(...names.map((name) => name.length)) + 8)) / chart.width);
  names.forEach((name, k) => k % every || chart.label(chart.x((k + 0.5) / steps.length), name));
  lines.forEach((rows, n) => {
    const stroke = COLOURS[times[n] % COLOURS.length];
    const x = (k) => chart.x((k + 0.5) / steps.length) + 4 * (n - (lines.length - 1) / 2);
    const key = `● ${dimensions[TIME].levels[times[n]]}`;
    add(svg.nextElementSibling, "span", { style: `color: ${stroke}; display: inline-block; margin-right: .8em` }, key);
    rows.forEach((row, k) => {
      const before = k ? data.estimate[rows[k - 1]] : null, value = data.estimate[row];
      if (value === null) return;
      if (before !== null) add(svg, "line", { x1: x(k - 1), x2: x(k), y1: y(before), y2: y(value), stroke, "stroke-width": 2 });
      add(svg, "line", { x1: x(k), x2: x(k), y1: y(data.lower[row]), y2: y(data.upper[row]), stroke, opacity: 0.6 });
    });
    rows.forEach((row, k) => {
      if (data.estimate[row] === null) return;
      const point = { cx: x(k), cy: y(data.estimate[row]), r: 4, stroke, fill: isStandIn(row) ? "#fff" : stroke };
      add(add(svg, "circle", point), "title", {}, tip(row, d));
    });
  });
}

function drawFunnel() {
  const d = data.area, levels = inView(), all = ordinary(d).map((area) => rowOf(levels.with(d, area)));
  const comparable = (row) => data.estimate[row] !== null && data.std_error[row] > 0 && !isStandIn(row);
  const total = rowOf(levels.with(d, dimensions[d].total)), target = data.estimate[total];
  const rows = comparable(total) ? all.filter(comparable) : [];
  // An area that has few deaths by luck also has too small an error of its own, and would stand out too often.
  const bySize = (row) => data.patients[row] && data.std_error[total] * Math.sqrt(data.patients[total] / data.patients[row]);
  const error = (row) => Math.max(data.std_error[row], bySize(row));
  const beyond = (row) => Math.abs(data.estimate[row] - target) > 3.09 * error(row);
  const outliers = rows.filter(beyond).map((row) => dimensions[d].levels[levelOf(row, d)]);
  const caption = described(levels, [d]) + (!rows.length ? "" :
    `${rows.length} of ${all.length} are drawn, around their total of ${percent(target)}%. Chance alone keeps about 95% ` +
    "within the dashed lines, and 99.8% within the solid ones. Outside the solid lines: " +
    `${outliers.slice(0, 12).join(", ") || "none"}${outliers.length > 12 ? ` and ${outliers.length - 12} more` : ""}.`);
  const precision = (row) => (100 * error(row)) ** -2;
  const reach = rows.map((row) => 3.09 * error(row)).sort((a, b) => a - b)[rows.length >> 1];
  const values = rows.flatMap((row) => [data.estimate[row], Math.max(target - reach, 0), target + reach]);
  const chart = frame("funnel", values, caption, "Precision: 1 / (standard error in points)²");
  if (!chart) return;
  const ticks = roundValues(0, 1.02 * rows.reduce((most, row) => Math.max(most, precision(row)), 0));
  const x = (value) => chart.x(value / ticks.at(-1)), { svg, y } = chart;
  ticks.forEach((tick) => chart.label(x(tick), tick));
  for (const z of [0, -1.96, 1.96, -3.09, 3.09]) {
    const points = Array.from({ length: 400 }, (_, k) => ticks.at(-1) * ((k + 1) / 400) ** 2)
      .map((at) => [x(at), y(target + z / Math.sqrt(at) / 100)])
      .filter(([, height]) => height >= 30 && height <= HEIGHT - 44);
    const dashes = Math.abs(z) === 1.96 ? "5 4" : "none";
    add(svg, "polyline", { points: points.join(" "), fill: "none", stroke: z ? "#777" : "#1b1b1b", "stroke-dasharray": dashes });
  }
  const isChosen = (row) => levelOf(row, d) === chosen[d];
  for (const row of rows.sort((a, b) => isChosen(a) - isChosen(b))) {
    const look = isChosen(row) ? { r: 7, stroke: "#000", "stroke-width": 2 } : { r: 4, "fill-opacity": 0.7 };
    const place = { cx: x(precision(row)), cy: y(data.estimate[row]), fill: COLOURS[Number(beyond(row))] };
    const point = add(svg, "circle", { ...place, ...look });
    add(point, "title", {}, tip(row, d));
    point.addEventListener("click", () => {
      menus[d].selectedIndex = 1 + (chosen[d] = levelOf(row, d));
      update();
    });
  }
}

function drawCharts() {
  if (data.trend !== null) drawTrend();
  if (data.area !== null) drawFunnel();
}

function update() {
  const fits = (row) =>
    (!showing || (data.estimate[row] === null) === (showing === 2)) &&
    chosen.every((level, d) => level < 0 || level === levelOf(row, d));
  matches = data.estimate.map((_, row) => row).filter(fits);
  first = 0;
  drawTable();
  drawCharts();
}

const menus = dimensions.map(({ name, levels }, d) => menu(name, ["(any)", ...levels], (k) => (chosen[d] = k - 1)));
menu("Rows", ["(any)", "With an estimate", "Withheld"], (k) => (showing = k));
for (const [id, move] of [["back", -PAGE], ["next", PAGE]]) {
  document.getElementById(id).addEventListener("click", () => {
    first += move;
    drawTable();
  });
}
addEventListener("resize", drawCharts);
update();
