// The three charts: a comparison of groups, their trends, and a funnel plot of the areas.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8a6d00", "#56b4e9", "#7b3294", "#e69f00", "#8c510a", "#777777"];
const INK = "#1b1b1b";
const GRID = "#e3e3e3";
const HEIGHT = 320;
const CHARACTER_WIDTH = 7;
const Z_95 = 1.96;
const Z_998 = 3.09;

// A level has the same colour in every chart and every view.
const colourOf = (d, level) => (level === dimensions[d].total ? INK : COLOURS[level % COLOURS.length]);
const shortened = (label, length) => (label.length > length ? `${label.slice(0, length - 1)}…` : label);
const tooltip = (row, d) => `${labelOf(row, d)}: ${percent(data.estimate[row])}% (${intervalOf(row)}). ${noteOf(row)}`;
const smallest = (values) => values.reduce((a, b) => Math.min(a, b));
const largest = (values) => values.reduce((a, b) => Math.max(a, b));

function roundTicks(low, high) {
  const rough = Math.max(high - low, 1e-3) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, k) => Number(((first + k) * step).toPrecision(10)));
}

// The fixed axis holds every estimate in the table, so that heights can be compared between views.
const fixedTicks = [0, 20, 40, 60, 80, 100];
const highestEstimate = 100 * largest([1, ...data.estimate.filter((value) => value !== null)]);
if (highestEstimate > 100) fixedTicks.push(...roundTicks(0, highestEstimate).filter((tick) => tick > 100));

function survivalTicks(rows) {
  if (view.axis === "fixed") return fixedTicks;
  return roundTicks(100 * smallest(rows.map((row) => data.lower[row])), 100 * largest(rows.map((row) => data.upper[row])));
}

// Maps a proportion to a position. An interval that runs off the axis is cut at its end.
function scale(ticks, from, to) {
  return (value) => from + Math.min(Math.max((100 * value - ticks[0]) / (ticks.at(-1) - ticks[0]), 0), 1) * (to - from);
}

// Empties a chart and writes its caption. If there is nothing to draw, it says so and returns null.
function startChart(id, height, caption, isEmpty) {
  const svg = document.getElementById(id);
  const width = svg.parentElement.clientWidth;
  const figcaption = svg.closest("figure").querySelector("figcaption");
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${isEmpty ? 60 : height}`);
  svg.setAttribute("aria-label", caption);
  figcaption.textContent = caption;
  if (!isEmpty) return { svg, width, figcaption };
  add(svg, "text", { x: width / 2, y: 30, "text-anchor": "middle" }, "There is no estimate to draw for this choice.");
  return null;
}

function captionFor(levels, free, rows) {
  const sentences = [describeLevels(levels, free), `Bars are ${data.level}% confidence intervals`];
  if (view.axis === "zoomed") sentences.push("The axis is zoomed in, so differences look larger");
  if (rows.some(isFallback)) sentences.push("A hollow point was made in another way: see its note in the table");
  return `${sentences.filter(Boolean).join(". ")}. `;
}

function addPoint(svg, row, d, cx, cy, colour) {
  const point = add(svg, "circle", { cx, cy, r: 4, stroke: colour, fill: isFallback(row) ? "#fff" : colour });
  add(point, "title", {}, tooltip(row, d));
}

// Draws a vertical axis of survival and the title of the other axis, and returns the scales.
function drawAxes({ svg, width }, ticks, title) {
  const [left, right, top, bottom] = [36, width - 14, 30, HEIGHT - 44];
  const y = scale(ticks, bottom, top);
  add(svg, "text", { x: 0, y: 14 }, "Net survival, %");
  add(svg, "text", { x: (left + right) / 2, y: HEIGHT - 6, "text-anchor": "middle" }, title);
  for (const tick of ticks) {
    add(svg, "line", { x1: left, x2: right, y1: y(tick / 100), y2: y(tick / 100), stroke: GRID });
    add(svg, "text", { x: left - 6, y: y(tick / 100) + 4, "text-anchor": "end", class: "tick" }, tick);
  }
  const addLabel = (x, text) => add(svg, "text", { x, y: bottom + 18, "text-anchor": "middle" }, text);
  return { x: (share) => left + share * (right - left), y, addLabel, left, right };
}

function drawComparison() {
  const d = view.compare;
  const levels = levelsInView();
  const rows = allLevels(d).map((level) => rowOf(withLevel(levels, d, level)));
  const known = rows.filter(hasEstimate);
  const [top, spacing] = [44, 26];
  const bottom = top + spacing * rows.length;
  const chart = startChart("comparison", bottom + 4, captionFor(levels, [d], known), !known.length);
  if (!chart) return;
  const { svg, width } = chart;
  const labels = rows.map((row) => shortened(labelOf(row, d), Math.floor(width / 3 / CHARACTER_WIDTH)));
  const left = 12 + CHARACTER_WIDTH * largest(labels.map((label) => label.length));
  const right = width - 62;
  const ticks = survivalTicks(known);
  const x = scale(ticks, left, right);
  add(svg, "text", { x: 0, y: 14 }, `Net survival, %, by ${dimensions[d].title}`);
  for (const tick of ticks) {
    add(svg, "line", { x1: x(tick / 100), x2: x(tick / 100), y1: top, y2: bottom, stroke: GRID });
    add(svg, "text", { x: x(tick / 100), y: top - 6, "text-anchor": "middle", class: "tick" }, tick);
  }
  rows.forEach((row, level) => {
    const y = top + spacing * (level + 0.5);
    const style = { y: y + 4, "font-weight": level === levels[d] ? "bold" : "normal" };
    add(add(svg, "text", { x: 0, ...style }, labels[level]), "title", {}, labelOf(row, d));
    add(svg, "text", { x: width - 2, "text-anchor": "end", ...style }, hasEstimate(row) ? percent(data.estimate[row]) : "withheld");
    if (!hasEstimate(row)) return;
    const stroke = colourOf(d, level);
    add(svg, "line", { x1: x(data.lower[row]), x2: x(data.upper[row]), y1: y, y2: y, stroke, "stroke-width": 2 });
    addPoint(svg, row, d, x(data.estimate[row]), y, stroke);
  });
}

// The levels that get a line each. With more than there are colours, they are the chosen one and the total.
function levelsWithLines(d, levels) {
  if (levelsWithoutTotal(d).length <= COLOURS.length) return allLevels(d);
  return allLevels(d).filter((level) => level === levels[d] || level === dimensions[d].total);
}

function drawTrend() {
  const levels = levelsInView();
  const compared = view.compare === data.trend ? TIME : view.compare;
  const steps = levelsWithoutTotal(data.trend);
  const lines = levelsWithLines(compared, levels).map((level) => ({
    level,
    rows: steps.map((step) => rowOf(withLevel(withLevel(levels, compared, level), data.trend, step))),
  }));
  const known = lines.flatMap(({ rows }) => rows).filter(hasEstimate);
  const chart = startChart("trend", HEIGHT, captionFor(levels, [data.trend, compared], known), !known.length);
  if (!chart) return;
  const { svg } = chart;
  const axes = drawAxes(chart, survivalTicks(known), dimensions[data.trend].title);
  const { y } = axes;
  const labels = steps.map((step) => shortened(dimensions[data.trend].levels[step], 16));
  const room = (axes.right - axes.left) / steps.length;
  const labelEvery = Math.ceil((CHARACTER_WIDTH * largest(labels.map((label) => label.length)) + 8) / room);
  labels.forEach((label, k) => {
    if (k % labelEvery === 0) axes.addLabel(axes.x((k + 0.5) / steps.length), label);
  });
  const legend = chart.figcaption.insertBefore(document.createElement("div"), chart.figcaption.firstChild);
  const shift = Math.min(4, room / 2 / lines.length); // It keeps the groups' bars apart.
  lines.forEach(({ level, rows }, n) => {
    const stroke = colourOf(compared, level);
    const x = (k) => axes.x((k + 0.5) / steps.length) + shift * (n - (lines.length - 1) / 2);
    const key = add(legend, "span", { class: "key" });
    add(key, "span", { style: `color: ${stroke}` }, "● ");
    key.append(dimensions[compared].levels[level]);
    rows.forEach((row, k) => {
      if (!hasEstimate(row)) return;
      if (k > 0 && hasEstimate(rows[k - 1])) {
        const ends = { x1: x(k - 1), x2: x(k), y1: y(data.estimate[rows[k - 1]]), y2: y(data.estimate[row]) };
        add(svg, "line", { ...ends, stroke, "stroke-width": 2 });
      }
      add(svg, "line", { x1: x(k), x2: x(k), y1: y(data.lower[row]), y2: y(data.upper[row]), stroke, opacity: 0.6 });
    });
    rows.forEach((row, k) => {
      if (hasEstimate(row)) addPoint(svg, row, compared, x(k), y(data.estimate[row]), stroke);
    });
  });
}

const isInFunnel = (row) => hasEstimate(row) && data.std_error[row] > 0 && !isFallback(row);

// An area that has few deaths by luck also has too small a standard error of its own, and would stand out too often.
function funnelError(row, total) {
  const sizes = data.patients[row] && data.patients[total] / data.patients[row];
  return Math.max(data.std_error[row], data.std_error[total] * Math.sqrt(sizes));
}

// Writes each name beside its point, where that covers no other name or point. The first points come first.
function nameFunnelPoints(svg, points, named, right) {
  const taken = points.map(({ x, y }) => ({ left: x - 4, right: x + 4, y, height: 4 }));
  for (const { row, x, y } of named) {
    const label = shortened(labelOf(row, data.area), 22);
    const width = CHARACTER_WIDTH * label.length;
    const places = [0, -13, 13].flatMap((up) => [x + 8, x - 8 - width].map((left) => ({ left, right: left + width, y: y + up, height: 6 })));
    const covers = (a, b) => a.left < b.right && b.left < a.right && Math.abs(a.y - b.y) < a.height + b.height;
    const place = places.find((box) => box.left > 36 && box.right < right + 14 && !taken.some((other) => covers(box, other)));
    if (!place) continue;
    taken.push(place);
    const anchor = place.left > x ? { x: place.left } : { x: place.right, "text-anchor": "end" };
    add(svg, "text", { ...anchor, y: place.y + 4, class: "name" }, label);
    add(svg, "line", { x1: x, y1: y, x2: anchor.x + (place.left > x ? -1 : 1), y2: place.y, stroke: INK, "stroke-width": 0.6 });
  }
}

function listOutliers(outliers, target) {
  const list = document.getElementById("outliers");
  const higher = outliers.filter((row) => data.estimate[row] > target);
  const lower = outliers.filter((row) => data.estimate[row] < target);
  for (const [side, rows] of [["Higher", higher], ["Lower", lower]]) {
    const names = rows.map((row) => `${labelOf(row, data.area)} (${percent(data.estimate[row])}%)`);
    add(list, "li", {}, `${side} than chance explains: ${names.join(", ") || "none"}.`);
  }
}

function drawFunnel(choose) {
  const d = data.area;
  const levels = levelsInView();
  const total = rowOf(withLevel(levels, d, dimensions[d].total));
  const target = data.estimate[total];
  const areas = levelsWithoutTotal(d).map((area) => rowOf(withLevel(levels, d, area)));
  const rows = isInFunnel(total) ? areas.filter(isInFunnel) : [];
  const error = (row) => funnelError(row, total);
  const distance = (row) => Math.abs(data.estimate[row] - target) / error(row);
  let caption = `${describeLevels(levels, [d])}. `;
  if (rows.length) {
    caption += `This funnel plot shows ${rows.length} of ${areas.length} areas around their total of ${percent(target)}%. `;
    caption += "Chance alone keeps about 95% within the dashed lines, and 99.8% within the solid ones. ";
    caption += "An area can also stand out because its patients differ, for example in the stage of their cancer.";
  }
  document.getElementById("outliers").replaceChildren();
  const chart = startChart("funnel", HEIGHT, caption, !rows.length);
  if (!chart) return;
  listOutliers(rows.filter((row) => distance(row) > Z_998), target);

  // The fixed axis holds every area of every view at this time since diagnosis.
  const atThisTime = () => data.estimate.filter((_, row) => levelOf(row, TIME) === levels[TIME] && isInFunnel(row));
  const typicalReach = Z_998 * rows.map(error).sort((a, b) => a - b)[rows.length >> 1];
  const inThisView = [...rows.map((row) => data.estimate[row]), Math.max(target - typicalReach, 0), target + typicalReach];
  const values = view.axis === "fixed" ? atThisTime() : inThisView;
  const ticks = roundTicks(Math.max(100 * smallest(values) - 1, 0), 100 * largest(values) + 1);
  const axes = drawAxes(chart, ticks, "Precision (larger areas lie to the right)");
  const { svg } = chart;
  const precision = (row) => error(row) ** -2;
  const mostPrecise = 1.08 * largest(rows.map(precision));
  for (const z of [0, -Z_95, Z_95, -Z_998, Z_998]) {
    const shares = Array.from({ length: 400 }, (_, k) => ((k + 1) / 400) ** 2);
    const curve = shares.map((share) => [share, target + z / Math.sqrt(share * mostPrecise)]);
    const visible = curve.filter(([, value]) => ticks[0] <= 100 * value && 100 * value <= ticks.at(-1));
    const points = visible.map(([share, value]) => [axes.x(share), axes.y(value)]).join(" ");
    const dashes = Math.abs(z) === Z_95 ? "5 4" : "none";
    add(svg, "polyline", { points, fill: "none", stroke: z ? "#777" : INK, "stroke-dasharray": dashes });
  }

  const isChosen = (row) => levelOf(row, d) === view.levels[d];
  rows.sort((a, b) => isChosen(b) - isChosen(a) || distance(b) - distance(a));
  const points = rows.map((row) => ({ row, x: axes.x(precision(row) / mostPrecise), y: axes.y(data.estimate[row]) }));
  for (const { row, x, y } of [...points].reverse()) {
    const style = isChosen(row) ? { r: 6, stroke: "#000", "stroke-width": 2 } : { r: 4, "fill-opacity": 0.7 };
    const point = add(svg, "circle", { cx: x, cy: y, fill: COLOURS[distance(row) > Z_998 ? 1 : 0], ...style });
    add(point, "title", {}, tooltip(row, d));
    point.addEventListener("click", () => choose(() => (view.levels[d] = levelOf(row, d))));
  }
  const isNamed = ({ row }) => rows.length <= 20 || isChosen(row) || distance(row) > Z_998;
  nameFunnelPoints(svg, points, points.filter(isNamed), axes.right);
}
