// The view of one key, or of a run without keys.

const MARKS_LISTED = 8, LINES_LISTED = 20;

function showKey(key) {
  const time = timeline(key.places);
  const overall = key.next?.overall;
  const isElsewhere = !key.rejections.length && key.rejected.some(Boolean);  // as after a merge
  showFigures(byId("figures"), {
    "Its predictions, against a constant's": overall?.words,
    "Mean AUC on new rows": overall?.auc?.toFixed(3),
    "Windows": count(key.places.length),
    "Amended": key.amended ? count(key.amended) : null,
    "Rejected events": isElsewhere ? null : count(key.rejections.reduce((sum, cause) => sum + cause.count, 0)),
  });
  byId("attention-section").hidden = !key.attention.length;
  byId("attention").replaceChildren(...key.attention.map(([, text]) => element("li", {}, text)));
  showLatest(key.latest);
  byId("curves-section").hidden = !key.curves.length;
  showCards(byId("curves"), key.curves.map((curve) => curveCard(curve, periodName(curve.place))));
  for (const id of ["next-section", "change-section", "unusual-section"]) byId(id).hidden = key.places.length < 2;
  byId("next-note").textContent = key.next ? "Each point scores a window's rows with the last model that had seen none of them. The loss is the mean error that the fit minimises, and a constant is a model without any features." : key.why_no_scores;
  showCards(byId("next"), key.next ? nextCards(key.next, time) : []);
  showCards(byId("coefficients"), key.coefficients.map((term) => coefficientCard(key, time, term)));
  byId("precision").textContent = key.precision ?? "";
  byId("search").hidden = key.coefficients.length <= 6;
  filterCoefficients();
  showUnusual(key);
  showSmall(key, time);
  showCards(byId("quality"), qualityCards(key, time));
  const row = ({ code, places, message }) => [sentence(message), count(places.length), periodName(places.at(-1)), element("code", {}, code)];
  byId("warnings").replaceChildren(key.warnings.length ? table(["Latest message", "Windows", "Latest window", "Code"], key.warnings.map(row), [1]) : element("p", {}, "None."));
  showRejections(byId("rejections"), key.rejections);
  if (isElsewhere) byId("rejections").firstChild.textContent = "The models lack some, which are not in this folder.";
}

function showLatest(model) {
  byId("latest-note").textContent = model ? [`${sentence(`${periodName(model.place)}, ${plural(model.rows, "row")}`)}`, ...model.notes].join(" ") : "No window has a model.";
  const chance = (p) => (!isKnown(p) ? "" : p < 0.001 ? "below 0.001" : p.toFixed(3));
  const row = ([name, value, low, high, p]) => (isKnown(value) ? [name, short(value), interval(low, high), chance(p)] : [name, "not estimated", "", ""]);
  const heading = report.unit ? `Value, in ${report.unit}` : "Value";
  showSome(byId("latest"), model?.lines ?? [], LINES_LISTED, (lines) => (model ? table(["Coefficient", heading, "95% interval", "p-value"], lines.map(row), [1, 2, 3]) : ""));
}

function coefficientCard(key, time, term) {
  const small = new Set(key.small), modelless = new Set(key.modelless);
  const said = (i) => (isKnown(term.value[i]) ? short(term.value[i]) : modelless.has(i) ? "no model" : "not estimated");
  const bounds = (i) => (isKnown(term.value[i]) ? interval(term.low[i], term.high[i]) : "");
  const last = key.places.indexOf(key.latest.place), at = last < 0 ? key.places.length - 1 : last;
  const remark = `Latest, ${time.names[at]}: ${said(at)}${bounds(at) && ` (${bounds(at).replace("unknown", "its interval is unknown")})`}`;
  const figure = () => {
    const pinned = term.value.map((value) => (term.scale ? clipped(value, term.scale) : value));
    const shown = term.value.map((value, i) => (value === pinned[i] && !small.has(i) ? value : null));
    const off = [...shown.keys()].filter((i) => shown[i] !== term.value[i]);
    const text = time.names.map((name, i) => `<b>${name}</b><br>${said(i)}<br>95% interval: ${bounds(i)}`);
    const within = (ends) => time.spaced(ends.map((end, i) => (isKnown(shown[i]) ? end : null)));
    const hollow = { size: 7, color: colour("paper"), line: { color: colour("line"), width: 1.5 } };
    return {
      yaxis: term.scale && { range: [...term.scale] },
      traces: [
        line(time.x, time.spaced(shown), { name: "value", zorder: 1, text: time.spaced(text) }),
        band(time.x, within(term.low), within(term.high)),
        dots(time.times, pinned, off, { size: 5, symbol: "square", color: colour("other") }, { name: "off", text: off.map((i) => text[i]), hoverinfo: "text" }),
        dots(time.times, pinned, key.open, hollow, { zorder: 2 }),
        dots(time.times, pinned, term.moved, { size: shown.length > FEW_WINDOWS ? 5 : 9, color: colour("moved") }, { name: "moved", zorder: 3 }),
      ],
    };
  };
  const values = () => table(["Window", "Value", "95% interval"], time.names.map((name, i) => [name, said(i), bounds(i)]).reverse(), [1, 2]);
  return card(term.name, remark, figure, values);
}

function curveCard(curve, period) {
  const { points, is_bins: isBins } = curve;
  const where = (i) => (!isBins ? short(points[i]) : !i ? `below ${short(points[1])}` : i === points.length - 2 ? `from ${short(points[i])}` : `${short(points[i])} to ${short(points[i + 1])}`);
  // A bin is a step, which has its value at both of its ends.
  const laid = (values) => (isBins ? values.flatMap((value) => [value, value]) : values);
  const x = isBins ? curve.value.flatMap((_, i) => [points[i], points[i + 1]]) : points;
  const text = curve.value.map((value, i) => `<b>${where(i)}</b><br>${short(value)}<br>95% interval: ${interval(curve.low[i], curve.high[i])}`);
  const pointed = isBins ? curve.value.map((_, i) => (points[i] + points[i + 1]) / 2) : points;
  const figure = () => ({
    xaxis: { nticks: 8 },
    yaxis: { range: rangeOf(curve.value.map((value, i) => ({ value, low: curve.low[i] ?? value, high: curve.high[i] ?? value })).filter((each) => isKnown(each.value)), Infinity) },
    traces: [
      line(x, laid(curve.value), { name: "value", mode: "lines", zorder: 1 }),
      band(x, laid(curve.low), laid(curve.high)),
      ...curve.earlier.map((values) => line(x, laid(values), { mode: "lines", line: { color: colour("other"), width: 0.7 } })),
      line(pointed, curve.value, { mode: "none", text }),
    ],
  });
  const row = (value, i) => [where(i), isKnown(value) ? short(value) : "not estimated", interval(curve.low[i], curve.high[i])];
  const values = () => table([curve.feature, "Effect", "95% interval"], curve.value.map(row), [1, 2]);
  const base = `${curve.feature} ${isBins ? "below" : "="} ${short(curve.reference)}`;
  const others = curve.also_in.length ? `. It leaves out ${curve.also_in.join(" and ")}, which also depend${curve.also_in.length > 1 ? "" : "s"} on ${curve.feature}` : "";
  return card(curve.name, `${sentence(period).slice(0, -1)}: the effect of ${curve.feature}${report.unit ? `, in ${report.unit}` : ""}, against ${base}${others}`, figure, values);
}

function nextCards({ model, constant, all_keys: pooled, errors, calibration }, time) {
  const legend = `Grey: a constant.${pooled.loss.some(isKnown) ? " Green: the model of all keys." : ""}`;
  const beside = (title, better, name) => model[name].some(isKnown) && seriesCard(title, `${better} is better. ${legend}`, time,
    { model: model[name], "all keys": pooled[name], constant: constant[name] }, { errors: errors[name], yaxis: axisFor(model[name], constant[name]) });
  const [predicted, observed] = ["predicted", "observed"].map((name) => calibration.map((bin) => bin[name]));
  const places = report.of_quantile ? predicted.map((_, i) => i + 1) : predicted;
  const text = observed.map((value, i) => `predicted: ${short(predicted[i])}<br>observed: ${short(value)}`);
  const tenths = () => ({
    traces: [line(places, observed, { text }), line(places, predicted, dotted())],
    xaxis: { title: { text: report.of_quantile ? "tenth of the predictions" : "predicted", standoff: 2 } },
  });
  const tenthsTable = () => table(["Tenth", "Predicted", "Observed"], predicted.map((value, i) => [String(i + 1), short(value), short(observed[i])]), [1, 2]);
  return [
    beside("Loss on new rows", "Lower", "loss"),
    beside("AUC on new rows", "Higher", "auc"),
    !report.of_quantile && beside("Mean absolute error", "Lower", "mean_absolute_error"),
    seriesCard(report.of_quantile ? "Share at or below the prediction" : "Mean outcome", report.of_quantile ? "Grey: the target." : "Grey: what was predicted.", time,
      { observed: model.observed, predicted: model.predicted }, { errors: errors.observed, yaxis: axisFor(model.observed, model.predicted) }),
    card("Latest calibration", `${time.names[model.loss.findLastIndex(isKnown)] ?? "The last window"}: each dot is a tenth of the rows. Grey: perfect.`, tenths, tenthsTable),
  ];
}

function qualityCards(key, time) {
  const { loss, intercept_only_loss: constant, auc, mean_absolute_error: error } = key.quality;
  const counts = (values) => ({ yaxis: axisFor(values) ?? { rangemode: "tozero", exponentformat: "SI" } });
  return [
    seriesCard("Rows", "In each window", time, { rows: key.rows }, counts(key.rows)),
    key.rejected.some(Boolean) && seriesCard("Rejected events", "In each window. They are not in its model.", time, { rejected: key.rejected }, counts(key.rejected)),
    seriesCard("Loss on its own rows", "Grey: a constant.", time, { model: loss, constant }),
    seriesCard("AUC on its own rows", "", time, { AUC: auc }),
    seriesCard("Mean absolute error on its own rows", "", time, { error }),
  ];
}

function showUnusual(key) {
  const moves = (behind) => behind.map(([name, size]) => `${name} ${key.curves.some((curve) => curve.name === name) ? "moved" : size > 0 ? "rose" : "fell"} by ${Math.abs(size)} times its usual change`).join(", ");
  const build = (marks) => (marks.length ? table(["Window", "What moved"], marks.map(({ place, behind }) => [periodName(place), moves(behind)])) : element("p", {}, "None."));
  showSome(byId("unusual"), [...key.unusual].reverse(), MARKS_LISTED, build);
}

function showSmall(key, time) {
  const named = key.small.slice(-3).map((i) => `${time.names[i]} (${plural(key.rows[i], "row")})`).join("; ");
  byId("small").hidden = !key.small.length;
  byId("small").textContent = `${plural(key.small.length, "window")} ${key.small.length > 1 ? "are" : "is"} too small to judge by, and left out of the scores${key.small.length > 3 ? ", such as" : ":"} ${named}.`;
}

function filterCoefficients() {
  const wanted = byId("search").value.toLowerCase();
  for (const each of byId("coefficients").children) each.hidden = !each.firstChild.textContent.toLowerCase().includes(wanted);
}
