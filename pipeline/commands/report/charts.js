// Cards with a chart, and with its values as a table for those who have no mouse.

const FEW_WINDOWS = 60;  // up to which each gets a dot
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const dotted = (name = "other") => ({ line: { color: colour(name), width: 1.5, dash: "dot" }, marker: { size: 3 } });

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
  const canZoom = !xaxis && matchMedia("(pointer: fine)").matches;  // under a finger, a swipe must scroll the page
  const time = { type: report.periods[0].time === "all rows" ? "category" : "date", range: zoom ? [...zoom] : undefined };
  const layout = {
    margin: { l: 56, r: 20, t: 8, b: 36 },
    font: { family: "system-ui, sans-serif", size: 11, color: colour("faint") },
    xaxis: { showgrid: false, zeroline: false, tickangle: 0, nticks: Math.max(plot.clientWidth / 100 | 0, 3), ticklabelstandoff: 6, fixedrange: !canZoom, ...(xaxis ?? time) },
    yaxis: { gridcolor: colour("rule"), zerolinecolor: colour("other"), exponentformat: "power", ticklabelstandoff: 4, fixedrange: true, ...yaxis },
    hovermode: "x",
    hoverlabel: { bgcolor: colour("paper"), bordercolor: colour("other"), font: { color: colour("ink") }, align: "left" },
    dragmode: canZoom ? "zoom" : false,
    showlegend: false,
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
  };
  Plotly.newPlot(plot, traces, layout, { displayModeBar: false, responsive: true, doubleClick: "autosize" });
  plot.canZoom = canZoom;
  if (canZoom) plot.on("plotly_relayout", (change) => shareZoom(plot, change));
}

function erase(plot) {
  if (drawn.delete(plot)) Plotly.purge(plot);
}

function redraw() {
  for (const plot of [...drawn]) erase(plot), draw(plot);
}

function shareZoom(source, change) {
  if (!("xaxis.range[0]" in change || "xaxis.autorange" in change)) return;
  zoom = change["xaxis.autorange"] ? null : [change["xaxis.range[0]"], change["xaxis.range[1]"]];
  for (const plot of drawn) {
    // Unlike relayout, update raises no plotly_relayout event, so this does not call itself.
    if (plot !== source && plot.canZoom) Plotly.update(plot, {}, zoom ? { "xaxis.range": [...zoom] } : { "xaxis.autorange": true });
  }
}

// `figure` gives the chart, and `values` its table. Each is called only when it is about to be seen.
function card(title, remark, figure, values) {
  const plot = element("div", { className: "plot", figure, role: "img", ariaLabel: `A chart: ${title}` });
  const details = values && element("details", {}, element("summary", {}, "Values"));
  details?.addEventListener("toggle", () => details.children.length > 1 || details.append(element("div", { className: "scrolls", tabIndex: 0 }, values())));
  watcher.observe(plot);
  return element("div", { className: "card" }, element("h3", {}, title), element("p", {}, remark), plot, details);
}

function showCards(place, cards) {
  for (const plot of place.querySelectorAll(".plot")) watcher.unobserve(plot), erase(plot);
  place.replaceChildren(...cards.filter(Boolean));
}

// Lays values out over time. Where windows are missing in between, it puts a null, which breaks a line.
function timeline(places) {
  const periods = places.map((place) => report.periods[place]);
  const slots = periods.flatMap((period, i) => (i && period.step > periods[i - 1].step + 1 ? [null, i] : [i]));
  const spaced = (values) => slots.map((i) => (i === null ? null : values[i] ?? null));
  const times = periods.map((period) => period.time);
  return { names: periods.map((period) => period.name), times, x: spaced(times), spaced };
}

function line(x, y, more = {}) {
  // A value between two gaps has no line to show it.
  const alone = (i) => !isKnown(y[i - 1]) && !isKnown(y[i + 1]);
  const few = x.length <= FEW_WINDOWS;
  const marked = few || y.some((value, i) => isKnown(value) && alone(i));
  const style = { marker: { size: few ? 5 : 3 }, line: { color: colour("line"), width: few ? 1.8 : 1.2 } };
  return { x, y, mode: marked ? "lines+markers" : "lines", hoverinfo: more.text ? "text" : "skip", ...style, ...more };
}

function dots(x, y, places, marker, more = {}) {
  const chosen = { x: places.map((i) => x[i]), y: places.map((i) => y[i]) };
  return { ...chosen, mode: "markers", marker, cliponaxis: false, hoverinfo: "skip", ...more };
}

// One closed outline for each run of places whose interval is known.
function band(x, lows, highs) {
  const outline = { x: [], y: [] };
  let run = [];
  for (let i = 0; i <= x.length; i++) {
    if (isKnown(lows[i]) && isKnown(highs[i])) {
      run.push(i);
    } else if (run.length) {
      const back = [...run].reverse();
      outline.x = outline.x.concat(run.map((j) => x[j]), back.map((j) => x[j]), null);
      outline.y = outline.y.concat(run.map((j) => highs[j]), back.map((j) => lows[j]), null);
      run = [];
    }
  }
  const edge = { color: colour("band"), width: x.length > 1 ? 1.5 : 16 };
  return { ...outline, name: "interval", mode: "lines", fill: "toself", fillcolor: colour("band"), line: edge, hoverinfo: "skip" };
}

// A card of one or more named series over time. The first is a solid line, and the others are dotted.
function seriesCard(title, remark, time, series, { yaxis, errors } = {}) {
  const entries = Object.entries(series).filter(([, values]) => values.some(isKnown));
  if (!entries.length) return null;
  const said = (i) => [`<b>${time.names[i]}</b>`, ...entries.map(([name, values]) => `${name}: ${short(values[i])}`)].join("<br>");
  const [[, first], ...others] = entries;
  const ends = (side) => time.spaced(first.map((value, i) => (isKnown(value) && errors?.[i] ? value + side * 1.96 * errors[i] : null)));
  const figure = () => ({
    yaxis,
    traces: [
      line(time.x, time.spaced(first), { name: "value", zorder: 1, text: time.spaced(time.names.map((_, i) => said(i))) }),
      band(time.x, ends(-1), ends(1)),
      ...others.map(([name, values]) => line(time.x, time.spaced(values), { name, ...dotted(name === "all keys" ? "pooled" : "other") })),
    ],
  });
  const rows = () => time.names.map((name, i) => [name, ...entries.map(([, values]) => short(values[i]))]).reverse();
  return card(title, remark, figure, () => table(["Window", ...entries.map(([name]) => name)], rows(), [1, 2, 3]));
}

// A logarithmic axis, if one value would flatten all others.
function axisFor(...series) {
  const values = series.flat().filter(isKnown).sort((a, b) => a - b);
  return values[0] > 0 && values.at(-1) > 20 * values[values.length >> 1] ? { type: "log", tickformat: ",~g" } : undefined;
}
