// The table's data, and the view of it that the page's address holds.
// The rows are every combination of the dimensions' levels, in order, and the last dimension is time.
// Labels come from the user's data, so they only ever enter the page as text nodes.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const { dimensions } = data;
const TIME = dimensions.length - 1;
const ANY = -1;
const ROW_FILTERS = { all: "All", estimated: "With an estimate", withheld: "Withheld" };
const AXES = { fixed: "Fixed", zoomed: "Zoomed in" };
const strides = dimensions.map((_, d) => dimensions.slice(d + 1).reduce((size, later) => size * later.levels.length, 1));

const levelOf = (row, d) => Math.floor(row / strides[d]) % dimensions[d].levels.length;
const labelOf = (row, d) => dimensions[d].levels[levelOf(row, d)];
const rowOf = (levels) => levels.reduce((row, level, d) => row + level * strides[d], 0);
const withLevel = (levels, d, level) => levels.map((other, k) => (k === d ? level : other));
const allLevels = (d) => dimensions[d].levels.map((_, level) => level);
const levelsWithoutTotal = (d) => allLevels(d).filter((level) => level !== dimensions[d].total);
const hasEstimate = (row) => data.estimate[row] !== null;
const noteOf = (row) => data.notes[data.note[row]];
const fallbackRows = new Set(data.fallback_rows);
const isFallback = (row) => fallbackRows.has(row);
const percent = (value) => (100 * value).toFixed(1);
const wholeNumber = (count) => (count === null ? "–" : count.toLocaleString("en"));
const intervalOf = (row) => `${percent(data.lower[row])} to ${percent(data.upper[row])}`;

// Unless another is chosen, compare the first column that no other chart shows.
const usualComparison = dimensions.findIndex((_, d) => d !== data.trend && d !== data.area);
const view = { levels: dimensions.map(() => ANY), compare: usualComparison, rows: "all", axis: "fixed", page: 0 };

// A sentence or a chart needs one level of each dimension: the one chosen, or else the total, the latest or the first.
const levelsInView = () => dimensions.map((dimension, d) => (view.levels[d] === ANY ? dimension.usual : view.levels[d]));

// The address names columns and levels, not their positions, so that a link outlives next year's table.
function addressOfView() {
  const settings = new URLSearchParams();
  dimensions.forEach(({ name, levels }, d) => {
    if (view.levels[d] !== ANY) settings.set(`by.${name}`, levels[view.levels[d]]);
  });
  if (view.compare !== usualComparison) settings.set("compare", dimensions[view.compare].name);
  if (view.rows !== "all") settings.set("rows", view.rows);
  if (view.axis !== "fixed") settings.set("axis", view.axis);
  if (view.page > 0) settings.set("page", view.page + 1);
  return `#${settings}`;
}

// Sets the view from the address, and returns the choices in it that this table does not have.
function readAddress() {
  const settings = new URLSearchParams(location.hash.slice(1));
  const unknown = [];
  view.levels.fill(ANY);
  for (const [key, label] of settings) {
    if (!key.startsWith("by.")) continue;
    const d = dimensions.findIndex(({ name }) => `by.${name}` === key);
    const level = d < 0 ? -1 : dimensions[d].levels.indexOf(label);
    if (level < 0) unknown.push(`${key.slice(3)}: ${label}`);
    else view.levels[d] = level;
  }
  const compared = dimensions.findIndex(({ name }) => name === settings.get("compare"));
  view.compare = compared < 0 ? usualComparison : compared;
  view.rows = Object.keys(ROW_FILTERS).find((key) => key === settings.get("rows")) ?? "all";
  view.axis = Object.keys(AXES).find((key) => key === settings.get("axis")) ?? "fixed";
  view.page = Math.max(parseInt(settings.get("page"), 10) || 1, 1) - 1;
  return unknown;
}

// Names the levels of all the dimensions but those in `free`. A total restricts nothing, so it goes unsaid.
function describeLevels(levels, free) {
  const fixed = dimensions.map((_, d) => d).filter((d) => !free.includes(d) && levels[d] !== dimensions[d].total);
  return fixed.map((d) => `${dimensions[d].title}: ${dimensions[d].levels[levels[d]]}`).join("; ");
}

function add(parent, tag, attributes = {}, text = "") {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return child;
}
