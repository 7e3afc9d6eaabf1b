// The menus, the sentence and the table. Each change of view goes into the address, and the page is drawn from that.
const ROWS_PER_PAGE = 50;
const RESULT_TITLES = ["Net survival, %", `${data.level}% interval`, "Patients", "Deaths"];
const element = (id) => document.getElementById(id);
let chosenRows = [];

function cellsOf(row) {
  const estimate = hasEstimate(row) ? [percent(data.estimate[row]), intervalOf(row)] : ["–", ""];
  const labels = dimensions.map((_, d) => labelOf(row, d));
  return [...labels, ...estimate, wholeNumber(data.patients[row]), wholeNumber(data.deaths[row]), noteOf(row)];
}

function drawTable(isPrinting = false) {
  const first = isPrinting ? 0 : view.page * ROWS_PER_PAGE;
  const end = isPrinting ? chosenRows.length : Math.min(first + ROWS_PER_PAGE, chosenRows.length);
  const body = document.querySelector("tbody");
  body.replaceChildren();
  for (const row of chosenRows.slice(first, end)) {
    const line = add(body, "tr", { "data-row": row });
    cellsOf(row).forEach((text, k) => {
      const title = RESULT_TITLES[k - dimensions.length];
      if (k < dimensions.length) add(line, "td", { class: text.length > 12 ? "level" : "level short" }, text);
      else add(line, "td", title ? { class: "number", "data-name": title } : { class: "note" }, text);
    });
  }
  const place = `Rows ${wholeNumber(first + 1)} to ${wholeNumber(end)} of ${wholeNumber(chosenRows.length)}`;
  element("place").textContent = end ? place : "No row matches";
  // A disabled button would lose the keyboard's focus.
  for (const [id, isAtEnd] of [["back", first === 0], ["next", end === chosenRows.length]]) {
    element(id).setAttribute("aria-disabled", isAtEnd);
    element(id).style.opacity = isAtEnd ? 0.5 : 1;
  }
}

function writeSentence() {
  const levels = levelsInView();
  const row = rowOf(levels);
  const group = describeLevels(levels, [TIME]);
  const patients = group ? `these patients (${group})` : "all patients";
  const when = `${labelOf(row, TIME)} after diagnosis`;
  const condition = data.given ? ` who had survived ${data.given}` : "";
  const sentence = element("sentence");
  sentence.replaceChildren();
  const basis = [];
  if (hasEstimate(row)) {
    sentence.append(`Of ${patients}${condition}, an estimated `);
    add(sentence, "strong", {}, `${percent(data.estimate[row])}%`);
    sentence.append(` would be alive ${when} if their cancer were the only possible cause of death.`);
    basis.push(`The ${data.level}% confidence interval is ${percent(data.lower[row])}% to ${percent(data.upper[row])}%.`);
    if (data.patients[row] !== null) basis.push(`The estimate rests on ${wholeNumber(data.patients[row])} patients.`);
    if (data.is_standardised && !isFallback(row)) basis.push("It is adjusted to a standard mix of ages.");
    if (data.estimate[row] > 1) basis.push("Over 100% means that they survived better than other people of their age.");
  } else {
    sentence.append(`There is no estimate for ${patients} at ${when}.`);
  }
  element("basis").textContent = [...basis, noteOf(row)].join(" ");
}

function drawCharts() {
  drawComparison();
  if (data.trend !== null) drawTrend();
  if (data.area !== null) drawFunnel(choose);
}

function isChosenRow(row) {
  const passesFilter = view.rows === "all" || hasEstimate(row) === (view.rows === "estimated");
  return passesFilter && view.levels.every((level, d) => level === ANY || level === levelOf(row, d));
}

function drawPage() {
  const unknown = readAddress();
  element("stale").hidden = !unknown.length;
  element("stale").textContent = `The link asks for something that this table does not have (${unknown.join("; ")}), so that choice was ignored.`;
  chosenRows = data.estimate.map((_, row) => row).filter(isChosenRow);
  view.page = Math.max(Math.min(view.page, Math.ceil(chosenRows.length / ROWS_PER_PAGE) - 1), 0);
  for (const { select, current } of menus) select.value = current();
  writeSentence();
  drawTable();
  drawCharts();
}

// Applies a change to the view, as a new step in the browser's history.
function choose(change) {
  view.page = 0;
  change();
  history.pushState(null, "", addressOfView());
  drawPage();
}

function addMenu(title, options, current, set) {
  // Without autocomplete="off", a browser restores old choices after Back without telling the page.
  const select = add(add(element("choices"), "label", {}, title), "select", { autocomplete: "off", "aria-label": title });
  for (const [value, text] of options) add(select, "option", { value }, text);
  select.addEventListener("change", () => choose(() => set(select.value)));
  return { select, current };
}

// A spreadsheet would run a label that starts like a formula.
const inert = (text) => (/^\s*[=+\-@]/.test(text) ? `'${text}` : text);
const csvField = (value) => (typeof value === "string" ? `"${inert(value).replaceAll('"', '""')}"` : (value ?? ""));

function downloadRows() {
  const titles = ["Net survival, %", `Lower ${data.level}% limit`, `Upper ${data.level}% limit`, "Patients", "Deaths", "Note"];
  const records = chosenRows.map((row) => [
    ...dimensions.map((_, d) => labelOf(row, d)),
    ...[data.estimate, data.lower, data.upper].map((values) => (hasEstimate(row) ? Number((100 * values[row]).toFixed(2)) : null)),
    data.patients[row],
    data.deaths[row],
    noteOf(row),
  ]);
  const lines = [[...dimensions.map(({ title }) => title), ...titles], ...records].map((record) => record.map(csvField).join(","));
  // Excel needs the byte order mark to read UTF-8.
  const address = URL.createObjectURL(new Blob([`\ufeff${lines.join("\r\n")}\r\n`], { type: "text/csv" }));
  const link = add(document.body, "a", { href: address, download: "net-survival.csv" });
  link.click();
  link.remove();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}

// Copies selected rows as lines of tab-separated cells, whatever their layout on the screen.
function copyRows(event) {
  const selection = getSelection();
  const container = selection.rangeCount ? selection.getRangeAt(0).commonAncestorContainer : null;
  if (!container?.matches?.("table, tbody, tbody tr")) return;
  const lines = [...document.querySelectorAll("tr")].filter((line) => selection.containsNode(line, true));
  const textOf = (cell) => inert(cell.textContent).replace(/[\t\r\n]/g, " ");
  event.clipboardData.setData("text/plain", lines.map((line) => [...line.cells].map(textOf).join("\t")).join("\n"));
  event.preventDefault();
}

const menus = dimensions.map(({ title, levels }, d) =>
  addMenu(title, [[ANY, "(any)"], ...levels.entries()], () => view.levels[d], (level) => (view.levels[d] = Number(level))));
menus.push(
  addMenu("Compare by", dimensions.map(({ title }) => title).entries(), () => view.compare, (d) => (view.compare = Number(d))),
  addMenu("Charts' axis", Object.entries(AXES), () => view.axis, (axis) => (view.axis = axis)),
  addMenu("Rows of the table", Object.entries(ROW_FILTERS), () => view.rows, (rows) => (view.rows = rows)),
);
const header = add(document.querySelector("thead"), "tr");
for (const { title } of dimensions) add(header, "th", { scope: "col" }, title);
for (const title of RESULT_TITLES) add(header, "th", { scope: "col", class: "number" }, title);
add(header, "th", { scope: "col" }, "Note");

for (const [id, step] of [["back", -1], ["next", 1]]) {
  element(id).addEventListener("click", () => {
    const page = view.page + step;
    if (element(id).getAttribute("aria-disabled") === "false") choose(() => (view.page = page));
  });
}
// A link within the page would replace the view in the address.
for (const link of document.querySelectorAll('a[href^="#"]')) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    const section = element(link.hash.slice(1));
    section.tabIndex = -1;
    section.focus();
    section.scrollIntoView();
  });
}
element("download").addEventListener("click", downloadRows);
element("print").addEventListener("click", () => print());
document.addEventListener("copy", copyRows);
addEventListener("beforeprint", () => drawTable(true));
addEventListener("afterprint", () => drawTable());
matchMedia("print").addEventListener("change", (media) => drawTable(media.matches));
addEventListener("resize", drawCharts);
addEventListener("popstate", drawPage);
addEventListener("pageshow", drawPage);
drawPage();
