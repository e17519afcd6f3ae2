// The view of all keys: which need attention, whether they help, how they differ, and a list to find one in.

const NEEDY_LISTED = 7, COMPARED_LISTED = 20, KEYS_LISTED = 300;
const LIST_CONTROLS = ["key-search", "key-order"];
const ownKeys = report.keys.filter((key) => key.key !== null);
const ofAllKeys = report.keys.find((key) => key.key === null);
const gravityOf = (key) => key.attention[0]?.[0] ?? 0;
const usualRows = (key) => key.latest?.rows ?? key.rows.at(-1);
const worstFirst = (a, b) => gravityOf(b) - gravityOf(a) || usualRows(b) - usualRows(a);

function buildOverview() {
  const { places, rows, own, all_keys: pooled, verdict, with_few_rows: thin } = report.overview;
  const needy = ownKeys.filter(gravityOf).sort(worstFirst);
  const rejected = report.rejections.reduce((sum, cause) => sum + cause.count, 0);
  showFigures(byId("overview-figures"), { "Keys": count(ownKeys.length), "Need attention": count(needy.length), "Windows": count(places.length), "Rejected events": count(rejected) });
  const item = (key) => element("li", {}, linkTo(key), element("span", {}, key.attention.slice(0, 2).map(([, text]) => text).join(" ")));
  showSome(byId("needy"), needy, NEEDY_LISTED, (keys) => (keys.length ? element("ol", {}, ...keys.map(item)) : element("p", {}, report.notices.length ? "No single key does, but see the note above." : "No key does.")));

  const cure = report.of_quantile ? "Longer windows would help." : "With --shrink_keys, they borrow from the others.";
  byId("few-rows").textContent = thin ? `${count(thin)} of the keys usually ${thin > 1 ? "have" : "has"} too few rows for a reliable model, so the usual faults of small models are not listed for ${thin > 1 ? "them" : "it"}. ${cure}` : "";

  const time = timeline(places);
  const constant = own.map((ratio) => (isKnown(ratio) ? 1 : null));
  const overlap = report.slide && report.slide !== report.window ? " A row counts once for each window that holds it." : "";
  byId("verdict").textContent = verdict ? verdict + overlap : (own.some(isKnown) ? "" : ownKeys[0].why_no_scores);
  byId("together-section").hidden = places.length < 2;
  const legend = `Lower is better. The grey line is a constant${pooled.some(isKnown) ? ", and the green one the model of all keys" : ""}.`;
  showCards(byId("together"), [
    seriesCard("Loss on new rows, as a share of a constant's", legend, time, { "own models": own, "all keys": pooled, constant }, { yaxis: axisFor(own, pooled) }),
    seriesCard("Rows of all keys", "In each window", time, { rows }, { yaxis: { rangemode: "tozero", exponentformat: "SI" } }),
  ]);

  const names = ownKeys.find((key) => key.latest)?.latest.lines.map(([name]) => name) ?? [];
  byId("compare-section").hidden = !names.length;
  byId("compared").replaceChildren(...names.map((name, line) => new Option(name, line)));
  byId("compared").addEventListener("change", () => location.replace(`#coefficient=${encodeURIComponent(names[byId("compared").value].toWellFormed())}`));
  for (const id of LIST_CONTROLS) byId(id).addEventListener("input", () => (rememberList(), listKeys()));
  byId("to-search").addEventListener("click", () => byId("key-search").focus());
  listKeys();
  showRejections(byId("all-rejections"), report.rejections);
}

function compare(name) {
  const options = [...byId("compared").options];
  if (!options.length) return;
  // By default it shows the first feature that is not a part of a spline.
  const isWanted = (text, i) => (name === undefined ? i > 0 && !/#\d+$/.test(text) : text.toWellFormed() === name);
  const line = Math.max(options.findIndex((option, i) => isWanted(option.textContent, i)), 0);
  byId("compared").value = line;
  byId("back").href = name === undefined ? "#" : location.hash;
  const entry = (label, model, isPooled = false) => {
    const [, value, low, high] = model.lines[line];
    return { label, value, low, high, isPooled, window: periodName(model.place) + (model.caveat && `: ${model.caveat}`), rows: model.rows };
  };
  const pooledModel = ofAllKeys?.latest ?? report.pooled;
  const pooled = pooledModel && entry(() => (ofAllKeys ? linkTo(ofAllKeys) : "The model of all keys"), pooledModel, true);
  const entries = ownKeys.filter((key) => key.latest).map((key) => entry(() => linkTo(key), key.latest));
  const byValue = (a, b) => isKnown(b.value) - isKnown(a.value) || b.value - a.value;
  const sorted = entries.sort(byValue).filter((each) => isKnown(each.value));
  const range = rangeOf([...sorted, ...(pooled && isKnown(pooled.value) ? [pooled] : [])]);
  const row = (each) => [each.label(), isKnown(each.value) ? short(each.value) : "not estimated", isKnown(each.value) ? interval(each.low, each.high) : "", bar(each, pooled, range), each.window, count(each.rows)];
  const build = (some) => table(["Key", "Value", "95% interval", "", "Window", "Rows"], [...(pooled ? [pooled] : []), ...some].map(row), [1, 2, 5]);
  showSome(byId("comparison"), entries, COMPARED_LISTED, build);
  showCards(byId("ranking"), [sorted.length > COMPARED_LISTED && card("All keys, from the largest value to the smallest", `Each has its 95% interval.${pooled ? " The green line is the model of all keys." : ""}`, () => ranking(sorted, pooled, range))]);
}

// The span of the values that are well determined. A separable key's would flatten all others.
function rangeOf(entries, widest = 4) {
  const bounded = entries.filter((each) => isKnown(each.low) && isKnown(each.high));
  const widths = bounded.map((each) => each.high - each.low).sort((a, b) => a - b);
  const edges = bounded.filter((each) => !(each.high - each.low > widest * widths[widths.length >> 1])).flatMap((each) => [each.low, each.high]);
  const values = edges.length ? edges : entries.map((each) => each.value);
  const [low, high] = [values.reduce((a, b) => Math.min(a, b), Infinity), values.reduce((a, b) => Math.max(a, b), -Infinity)];
  const margin = (high - low) / 20 || 1;
  return [low - margin, high + margin];
}

const clipped = (value, [low, high]) => (isKnown(value) ? Math.min(Math.max(value, low), high) : null);

function bar(entry, pooled, range) {
  const share = (value) => (100 * (clipped(value, range) - range[0])) / (range[1] - range[0]);
  const mark = (className, from, to = from) => {
    if (!isKnown(from) || !isKnown(to)) return null;
    const made = element("i", { className });
    Object.assign(made.style, { left: `${share(from)}%`, ...(className === "span" ? { width: `${share(to) - share(from)}%` } : {}) });
    return made;
  };
  const dot = entry.isPooled ? "dot pooled" : clipped(entry.value, range) === entry.value ? "dot" : "dot off";
  return element("div", { className: "bar", ariaHidden: "true" }, mark("rule", pooled?.value), mark("span", entry.low, entry.high), mark(dot, entry.value));
}

function ranking(sorted, pooled, range) {
  const ranks = sorted.map((_, i) => i + 1);
  const text = sorted.map((each, i) => `<b>Rank ${i + 1}</b><br>${short(each.value)}<br>95% interval: ${interval(each.low, each.high)}`);
  const whiskers = { x: ranks.flatMap((rank) => [rank, rank, null]), y: sorted.flatMap((each) => [each.low, each.high, null]) };
  return {
    xaxis: { title: { text: "rank", standoff: 2 } },
    yaxis: { range },
    traces: [
      { ...whiskers, name: "interval", mode: "lines", line: { color: colour("band"), width: 2 }, hoverinfo: "skip" },
      line(ranks, sorted.map((each) => clipped(each.value, range)), { name: "value", mode: "markers", marker: { size: 4, color: colour("line") }, text }),
      ...(pooled ? [line([1, ranks.length], [pooled.value, pooled.value], { name: "all keys", ...dotted("pooled"), mode: "lines" })] : []),
    ],
  };
}

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const ratioOf = (key) => key.next?.overall.ratio ?? -1;
const ORDERS = {
  attention: worstFirst,
  name: (a, b) => byName(a.key, b.key),
  rows: (a, b) => usualRows(b) - usualRows(a),
  score: (a, b) => ratioOf(b) - ratioOf(a),
  window: (a, b) => a.places.at(-1) - b.places.at(-1),
};

// The search and the order are kept in the browser's history, so that they survive a reload.
function rememberList() {
  history.replaceState(LIST_CONTROLS.map((id) => byId(id).value), "");
}

function restoreList() {
  if (!history.state) return rememberList();
  if (LIST_CONTROLS.every((id, i) => byId(id).value === history.state[i])) return;
  LIST_CONTROLS.forEach((id, i) => (byId(id).value = history.state[i]));
  listKeys();
}

function listKeys() {
  const wanted = byId("key-search").value.trim().toLowerCase();
  const found = ownKeys.filter((key) => key.key.toLowerCase().includes(wanted)).sort(ORDERS[byId("key-order").value]);
  const row = (key) => [linkTo(key), key.latest ? periodName(key.latest.place) : "none", count(usualRows(key)), key.next?.overall.words ?? "", key.attention[0]?.[1] ?? ""];
  const build = (keys) => (keys.length ? table(["Key", "Latest model", "Its rows", "All its predictions, against a constant's", "Needs attention"], keys.map(row), [2]) : element("p", {}, "No key has that in its name."));
  showSome(byId("keys"), found, KEYS_LISTED, build);
}
