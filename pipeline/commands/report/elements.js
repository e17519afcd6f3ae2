"use strict";
// What every view builds with: the report's data, numbers as text, and tables.
// Names and messages are the user's text: they enter the page only as text nodes, and never reach Plotly.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("contents").textContent);
const periodName = (place) => report.periods[place].name;
const isKnown = (value) => value !== null && value !== undefined;
const count = (number) => number.toLocaleString("en");
const plural = (number, word) => `${count(number)} ${word}${number === 1 ? "" : "s"}`;
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
const interval = (low, high) => (isKnown(low) && isKnown(high) ? `${short(low)} to ${short(high)}` : "unknown");
const nameOf = (key) => key.key ?? "The model of all keys";
const addressOf = (key) => (key.key === null ? "#all_keys" : `#key=${encodeURIComponent(key.key.toWellFormed())}`);
const linkTo = (key) => element("a", { href: addressOf(key) }, nameOf(key));

function short(number) {
  if (!isKnown(number)) return "unknown";
  const size = Math.abs(number);
  if (size && (size < 1e-4 || size >= 1e9)) return number.toExponential(2);
  return number.toLocaleString("en", { maximumSignificantDigits: size >= 1e4 ? 9 : 4, maximumFractionDigits: size >= 1e4 ? 0 : 20, roundingPriority: "lessPrecision" });
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => isKnown(child) && child !== false));
  return made;
}

// Each cell knows its heading, so that a narrow screen can show a row as a list.
function table(headings, rows, numeric = []) {
  const kind = (column) => (numeric.includes(column) ? "number" : "");
  const head = headings.map((heading, column) => element("th", { scope: "col", className: kind(column) }, heading));
  const cell = (content, column) => {
    const made = element("td", { className: kind(column) }, content);
    made.dataset.heading = head[column].textContent;
    return made;
  };
  const body = rows.map((cells) => element("tr", {}, ...cells.map(cell)));
  return element("table", {}, element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...body));
}

// Shows the first few of a long list, and a button for the rest.
function showSome(place, items, most, build) {
  const showAll = () => {
    place.replaceChildren(build(items));
    const next = place.querySelectorAll("tbody tr, li")[most];  // the keyboard goes on where the button was
    if (next) Object.assign(next, { tabIndex: -1 }).focus();
  };
  const more = element("button", { className: "more", onclick: showAll }, `Show all ${count(items.length)}`);
  place.replaceChildren(build(items.slice(0, most)), ...(items.length > most ? [more] : []));
}

function showFigures(place, figures) {
  const known = Object.entries(figures).filter(([, value]) => isKnown(value));
  place.replaceChildren(...known.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
}

function showRejections(place, causes) {
  const rows = causes.map((cause) => [count(cause.count), cause.reason, element("code", {}, cause.code), cause.file]);
  place.replaceChildren(rows.length ? table(["Events", "The first one's reason", "Code", "File"], rows, [0]) : element("p", {}, "None."));
}
