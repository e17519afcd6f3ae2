"use strict";
// Names and messages are the user's text: they enter the page only through textContent, and never reach Plotly.

const Z95 = 1.959964;
const FEW_WINDOWS = 60;  // up to which each gets a dot
const MARKS_LISTED = 8;
const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("contents").textContent);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const count = (number) => number.toLocaleString("en");
const short = (number) => (number === null ? "unknown" : String(Number(number.toPrecision(4))));
const when = (end) => (end === null ? "all rows" : end.replace("T", " ").replace(/Z$|[+-]\d\d:[\d:]+$/, "").replace(" 00:00:00", ""));

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Charts exist only while they are near the screen, so that thousands of windows and features stay quick.
let zoom = null;
const drawn = new Set();
const watcher = new IntersectionObserver(
  (changes) => changes.forEach(({ target, isIntersecting }) => (isIntersecting ? draw(target) : erase(target))),
  { rootMargin: "400px" },
);

function draw(plot) {
  if (drawn.has(plot) || !plot.isConnected) return;
  drawn.add(plot);
  const { traces, yaxis, xaxis } = plot.figure();
  const timed = traces[0].x.length > 1;
  const layout = {
    margin: { l: 56, r: 16, t: 8, b: 36 },
    font: { family: "system-ui, sans-serif", size: 11, color: colour("faint") },
    xaxis: xaxis ?? { type: timed ? "date" : "category", showgrid: false, tickangle: 0, nticks: plot.clientWidth < 360 ? 3 : 0, ticklabelstandoff: 6, range: zoom ? [...zoom] : undefined },
    yaxis: { gridcolor: colour("rule"), zerolinecolor: "#aab4c0", exponentformat: "power", ticklabelstandoff: 4, fixedrange: true, ...yaxis },
    hovermode: "x",
    showlegend: false,
    paper_bgcolor: "transparent",
  };
  Plotly.newPlot(plot, traces, layout, { displayModeBar: false, responsive: true, doubleClick: "autosize" });
  plot.timed = !xaxis;
  if (plot.timed) plot.on("plotly_relayout", (change) => shareZoom(plot, change));
}

function erase(plot) {
  if (drawn.delete(plot)) Plotly.purge(plot);
}

function shareZoom(source, change) {
  if (!("xaxis.range[0]" in change || "xaxis.autorange" in change)) return;
  zoom = change["xaxis.autorange"] ? null : [change["xaxis.range[0]"], change["xaxis.range[1]"]];
  for (const plot of drawn) {
    // Unlike relayout, update raises no plotly_relayout event, so this does not call itself.
    if (plot !== source && plot.timed) Plotly.update(plot, {}, zoom ? { "xaxis.range": [...zoom] } : { "xaxis.autorange": true });
  }
}

function card(title, remark, figure) {
  const plot = Object.assign(element("div"), { className: "plot", figure });
  const name = Object.assign(element("span", title), { title });
  watcher.observe(plot);
  return Object.assign(element("div", element("h3", name, element("span", remark)), plot), { className: "card" });
}

function line(x, y, more = {}) {
  // A value between two gaps has no line to show it.
  const alone = (i) => (y[i - 1] ?? null) === null && (y[i + 1] ?? null) === null;
  const few = x.length <= FEW_WINDOWS;
  const marked = few || y.some((value, i) => value !== null && alone(i));
  return {
    x,
    y,
    mode: marked ? "lines+markers" : "lines",
    marker: { size: few ? 4 : 2 },
    line: { color: colour("line"), width: few ? 1.6 : 1 },
    hovertemplate: "%{y:,.6~g}<extra></extra>",
    ...more,
  };
}

function dots(x, y, places, marker, more = {}) {
  const chosen = { x: places.map((i) => x[i]), y: places.map((i) => y[i]) };
  return { ...chosen, mode: "markers", marker, cliponaxis: false, hoverinfo: "skip", ...more };
}

// One closed outline for each run of windows whose error is known.
function band(x, values, errors, fill) {
  const outline = { x: [], y: [] };
  let run = [];
  for (let i = 0; i <= x.length; i++) {
    if (i < x.length && values[i] !== null && errors[i] !== null) {
      run.push(i);
    } else if (run.length) {
      const back = [...run].reverse();
      outline.x = outline.x.concat(run.map((j) => x[j]), back.map((j) => x[j]), null);
      outline.y = outline.y.concat(
        run.map((j) => values[j] + Z95 * errors[j]), back.map((j) => values[j] - Z95 * errors[j]), null);
      run = [];
    }
  }
  const edge = { color: colour(fill), width: x.length > 1 ? 1 : 16 };
  return { ...outline, name: fill, mode: "lines", fill: "toself", fillcolor: colour(fill), line: edge, hoverinfo: "skip" };
}

function coefficientCard(key, x, term) {
  const small = new Set(key.small);
  const lastOf = (counts) => term.value.findLastIndex((value, i) => value !== null && counts(i));
  const last = [lastOf((i) => !small.has(i)), lastOf(() => true)].find((place) => place >= 0);
  const margin = term.total[last] === null ? "" : ` ± ${Number((Z95 * term.total[last]).toPrecision(2))}`;
  return card(term.name, `${x.length > 1 ? "latest " : ""}${short(term.value[last])}${margin}`, () => {
    const [low, high] = term.scale ?? [-Infinity, Infinity];
    const pinned = term.value.map((value) => (value === null ? null : Math.min(Math.max(value, low), high)));
    const shown = term.value.map((value, i) => (value === pinned[i] && !small.has(i) ? value : null));
    const off = [...x.keys()].filter((i) => shown[i] !== term.value[i]);
    const errors = (i) => `standard error ${short(term.standard[i])}<br>sketching error ${short(term.sketching[i])}`;
    const hollow = { size: 7, color: "white", line: { color: colour("line"), width: 1.5 } };
    const moved = { size: x.length > FEW_WINDOWS ? 5 : 8, color: colour("moved") };
    return {
      yaxis: term.scale && { range: [low, high] },
      traces: [
        line(x, shown, {
          name: "value",
          zorder: 1,
          text: [...x.keys()].map(errors),
          hovertemplate: "<b>%{y:.6~g}</b><br>%{text}<extra></extra>",
        }),
        band(x, shown, term.total, "total"),
        band(x, shown, term.sketching, "sketching"),
        dots(x, pinned, off, { size: 5, symbol: "square", color: colour("off") }, {
          name: "off",
          text: off.map((i) => short(term.value[i])),
          hoverinfo: "text",
        }),
        dots(x, pinned, key.provisional, hollow, { zorder: 2 }),
        dots(x, pinned, term.moved, moved, { name: "moved", zorder: 3 }),
      ],
    };
  });
}

const known = (series) => series.some((value) => value !== null);
const dotted = (name) => ({
  line: { color: "#8894a2", width: 1, dash: "dot" },
  hovertemplate: `${name} %{y:.6~g}<extra></extra>`,
});

function nextCards({ model, constant, errors, calibration }, x) {
  const beside = (title, name, other, what) => known(model[name]) && card(title, `dotted: ${what}`, () => ({
    traces: [
      line(x, model[name], { name: "model", zorder: 1 }),
      band(x, model[name], errors[name].map((error) => error || null), "sketching"),
      line(x, other, { name: "other", ...dotted(what) }),
    ],
  }));
  const ofQuantile = report.of_quantile;
  const [predicted, observed] = ["predicted", "observed"].map((name) => calibration.map((bin) => bin[name]));
  const places = ofQuantile ? predicted.map((_, i) => i + 1) : predicted;
  return [
    beside("Loss on new rows", "loss", constant.loss, "constant"),
    beside("AUC on new rows", "auc", constant.auc, "constant"),
    beside("Mean absolute error", "mean_absolute_error", constant.mean_absolute_error, "constant"),
    beside(ofQuantile ? "Share at or below" : "Mean outcome", "observed", model.predicted, "predicted"),
    card("Latest calibration", "dotted: perfect", () => ({
      traces: [line(places, observed), line(places, predicted, dotted("predicted"))],
      xaxis: { title: { text: ofQuantile ? "tenth of the predictions" : "predicted", standoff: 2 }, fixedrange: true, showgrid: false, zeroline: false },
    })),
  ].filter(Boolean);
}

// By how much the models' loss on new rows was below a constant's. Each window counts by its rows.
const gain = (key) => ((key.next?.overall.gain ?? null) === null ? null : `${(100 * key.next.overall.gain).toFixed(1)}%`);

function qualityCards(key, x) {
  const { loss, intercept_only_loss: baseline, auc, mean_absolute_error: error } = key.quality;
  const grey = dotted("intercept alone");
  const warned = [...new Set(key.warnings.flatMap((warning) => warning.windows))];
  const flags = dots(x, key.rows, warned, { size: x.length > FEW_WINDOWS ? 4 : 8, symbol: "triangle-up", color: colour("ink") });
  return [
    known(loss) && card("Loss", "dotted: the intercept alone", () => ({ traces: [line(x, loss), line(x, baseline, grey)] })),
    known(auc) && card("AUC", "", () => ({ traces: [line(x, auc)] })),
    known(error) && card("Mean absolute error", "", () => ({ traces: [line(x, error)] })),
    card("Rows", warned.length ? "▲ has a warning" : "", () => ({
      traces: [line(x, key.rows, { hovertemplate: "%{y:,d}<extra></extra>" }), flags],
      yaxis: { rangemode: "tozero", exponentformat: "SI" },
    })),
    key.rejected.some(Boolean) && card("Rejected events", "which each model lacks", () => ({
      traces: [line(x, key.rejected, { text: key.lacks, hovertemplate: "%{y:,d}<br>%{text}<extra></extra>" })],
      yaxis: { rangemode: "tozero", exponentformat: "SI" },
    })),
  ].filter(Boolean);
}

function fillTable(id, headings, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  byId(id).replaceChildren(...(rows.length ? [row("th", headings), ...rows.map((cells) => row("td", cells))] : [row("td", ["None."])]));
}

function filterCoefficients() {
  const wanted = byId("search").value.toLowerCase();
  for (const each of byId("coefficients").children) {
    each.hidden = !each.querySelector("span").textContent.toLowerCase().includes(wanted);
  }
}

function choose(place) {
  watcher.disconnect();
  [...drawn].forEach(erase);
  zoom = null;
  byId("key").value = place;
  byId("overview").hidden = place !== "";
  byId("detail").hidden = place === "";
  if (place === "") showOverview();
  else show(report.keys[place]);
}

function showOverview() {
  const gravity = (place) => report.keys[place].attention.reduce((sum, [grave]) => sum + grave, 0);
  const places = [...report.keys.keys()].sort((a, b) => gravity(b) - gravity(a));
  const needy = report.keys.filter((key) => key.attention.length).length;
  byId("subtitle").textContent = `${report.name} · ${count(places.length)} keys, each by its last closed window that is not small`;
  byId("overview-title").textContent = `Keys that need attention: ${count(needy)}`;
  fillTable("keys", ["Key", "Its last window", "Loss below a constant's", "Unusual windows", "Rows"], places.map((place) => {
    const key = report.keys[place];
    const link = Object.assign(element("button", key.key), { onclick: () => choose(String(place)) });
    const unusual = `${key.unusual.length} of ${count(key.ends.length)}`;
    return [link, key.attention.map(([, text]) => text).join("; "), gain(key) ?? "", unusual, count(key.rows.findLast((_, i) => !key.small.includes(i)))];
  }));
}

function show(key) {
  const x = key.ends.map(when);
  const figures = {
    ...(gain(key) ? { "Loss below a constant's": gain(key) } : {}),
    ...(key.next?.overall.auc ? { "AUC on new rows": key.next.overall.auc.toFixed(3) } : {}),
    "Windows": x.length,
    "Fitted exactly": key.exact,
    ...(key.amended ? { "Amended": key.amended } : {}),
    "Rows in the last window": key.rows.at(-1),
    "Unusual": key.unusual.length,
    "With a warning": new Set(key.warnings.flatMap((warning) => warning.windows)).size,
    "Rejected events": report.rejections.reduce((sum, each) => sum + each.count, 0),
  };
  byId("figures").replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", element("dt", name), element("dd", count(value)))));
  const windows = `${report.cumulative ? "Cumulative windows" : "Windows"}${report.window ? ` of ${report.window}` : ""}`;
  byId("subtitle").textContent = key.ends[0] === null ? `${report.name} · One model of all rows`
    : `${report.name} · ${windows}, drawn at their ends · ${x[0]} to ${x.at(-1)} ${report.timezone}`;
  const named = key.small.slice(-3).map((i) => `${x[i]} (${count(key.rows[i])} ${key.rows[i] === 1 ? "row" : "rows"})`).join(", ");
  byId("small").hidden = !key.small.length;
  byId("small").textContent = `Too small to judge by, and so set apart: ${key.small.length > 3 ? `${count(key.small.length)} windows, such as those` : key.small.length > 1 ? "the windows" : "the window"} to ${named}.`;
  byId("coefficients").replaceChildren(...key.coefficients.map((term) => coefficientCard(key, x, term)));
  if (!key.coefficients.length) byId("coefficients").append(element("p", element("span", "No window has a model.")));
  byId("precision").textContent = key.precision ?? "";
  byId("search").hidden = key.coefficients.length <= 6;
  byId("next").replaceChildren(...(key.next ? nextCards(key.next, x) : []));
  byId("next-note").textContent = key.next
    ? "Each point scores a window's rows with the last model that had seen none of them. A band is the error from sketching."
    : x.length < 2 ? "There is no next window." : "These figures need the windows' sketches: run with --save_sketch.";
  byId("unusual-section").hidden = x.length < 2;
  const ranked = (behind) => behind.map(([name, size]) => `${name} (${size > 0 ? "+" : ""}${size})`).join(", ");
  fillTable("unusual", ["Window to", "Features behind it, and by how many usual deviations they moved"],
    key.unusual.slice(-MARKS_LISTED).reverse().map(({ place, behind }) => [x[place], ranked(behind)]));
  byId("marks").textContent = `A window is judged by how the ones before it varied, so the first ${report.unjudged} are not.`
    + (key.unusual.length > MARKS_LISTED ? ` These are the last ${MARKS_LISTED}.` : "");
  filterCoefficients();
  byId("quality").replaceChildren(...qualityCards(key, x));
  fillTable("warnings", ["Code", "Windows", "First", "Last", "Last message"], key.warnings.map(
    ({ code, windows, message }) => [code, count(windows.length), x[windows[0]], x[windows.at(-1)], message]));
}

document.title = byId("title").textContent = `${report.title}${report.label ? ` of ${report.label}` : ""}`;
byId("key-choice").hidden = report.keys[0].key === null;
if (report.keys.length > 1) byId("key").add(new Option("All keys", ""));
report.keys.forEach(({ key }, place) => byId("key").add(new Option(key ?? "", place)));
byId("key").addEventListener("change", () => choose(byId("key").value));
byId("search").addEventListener("input", filterCoefficients);
fillTable("rejections", ["Code", "Events", "First reason", "In"], report.rejections.map(
  (each) => [each.code, count(each.count), each.reason, each.file]));
choose(report.keys.length > 1 ? "" : "0");
