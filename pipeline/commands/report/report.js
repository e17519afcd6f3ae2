// Shows the view that the address names: #key=NAME, #all_keys, or the overview with any #coefficient=NAME.

const heading = `${report.title}${report.label ? ` of ${report.label}` : ""}`;
const hasOverview = ownKeys.length > 1 || (ownKeys.length === 1 && Boolean(ofAllKeys));
let shownKey, overviewScroll = 0;

function named(prefix) {
  if (!location.hash.startsWith(prefix)) return undefined;
  const text = location.hash.slice(prefix.length);
  try {
    return decodeURIComponent(text);
  } catch {
    return text;  // typed by hand, with a bare %
  }
}

function about(places) {
  if (report.periods[0].time === "all rows") return `${report.name} · One model of all rows`;
  const slide = report.slide && report.slide !== report.window ? `, one every ${report.slide}` : "";
  const windows = `${report.cumulative ? "Cumulative windows" : "Windows"}${report.window ? ` of ${report.window}` : ""}${slide}`;
  return `${report.name} · ${windows} · The last window is ${periodName(places.at(-1))} (${report.timezone})`;
}

function showView() {
  const name = named("#key=");
  const wanted = location.hash === "#all_keys" ? ofAllKeys : ownKeys.find((key) => key.key.toWellFormed() === name);
  const key = wanted ?? (hasOverview ? null : report.keys[0]);
  const before = shownKey;
  if (before === null) overviewScroll = scrollY;
  shownKey = key;
  document.title = byId("title").textContent = key && report.has_keys ? `${nameOf(key)}: ${heading}` : heading;
  byId("subtitle").textContent = about((report.overview ?? key).places);
  byId("missing").textContent = name === undefined || wanted ? "" : `This report has no key named ${name}.`;
  byId("back").hidden = !key || !hasOverview;
  byId("overview").hidden = Boolean(key);
  byId("detail").hidden = !key;
  if (key) showKey(key);
  else if (named("#coefficient=") !== undefined) compare(named("#coefficient="));
  if (!key) restoreList();
  if (key === before || before === undefined) return;
  zoom = null;
  redraw();
  byId("title").focus({ preventScroll: true });
  scrollTo(0, key ? 0 : overviewScroll);
}

history.scrollRestoration = "manual";
byId("unjudged").textContent = report.unjudged;
byId("notices").replaceChildren(...report.notices.map((text) => element("li", {}, text)));
byId("search").addEventListener("input", filterCoefficients);
addEventListener("hashchange", showView);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
if (hasOverview) buildOverview(), compare();
showView();
