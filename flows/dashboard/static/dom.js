import { named } from "./names.js";
import { _, language } from "./words.js";

// Elements are built, never parsed from strings, so names from users' files and OSM stay text.
const SVG = new Set(["svg", "path", "title", "polyline", "circle", "text"]);

export function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export async function api(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return request(path, body === undefined ? {} : post);
}

export async function request(path, options) {
  const answer = await fetch(`api/${path}`, { ...options, headers: { ...options.headers, "X-Language": language } }).catch(() => null);
  if (!answer) throw new Error(_("The server cannot be reached. Try again when the connection is back."));
  if (answer.ok) return answer.json();
  const { detail } = await answer.json().catch(() => ({}));
  throw Object.assign(new Error(typeof detail === "string" ? detail : _("The server answered {0}.", answer.status)), { isStale: answer.status === 409 });
}

let toastTimer;
export function toast(text) {
  const node = fill(document.getElementById("toast"), text);
  node.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.hidden = true), 6000);
}

export function onKeys(actions, signal) {
  const handle = (event) => {
    const modifiers = event.ctrlKey || event.metaKey ? (event.shiftKey ? "ctrl+shift+" : "ctrl+") : "";
    const action = actions[modifiers + (event.key ?? "").toLowerCase()];
    if (event.target.matches("input[type=text]") && ["Enter", "Escape"].includes(event.key)) return event.target.blur();
    const isTyping = event.target.matches("select, input:not([type=checkbox])");
    const belongsToControl = isTyping || (event.key === "Enter" && event.target.matches("button, a"));
    if (!action || belongsToControl || event.altKey || document.querySelector("dialog[open]")) return;
    event.preventDefault();
    action(event);
  };
  document.addEventListener("keydown", handle, { signal });
}

// A verdict moves on to the next thing, which the second half of a double click, or a key that is held, must not judge.
export const once = (action) => (event) => event.detail > 1 || event.repeat || action();

// Ask a question, and resolve to whether it was answered with `yes`.
export function ask(question, yes, no) {
  const dialog = el("dialog", {}, el("form", { method: "dialog" }, el("p", {}, question),
    el("div", { class: "row" }, el("button", { value: "no", autofocus: true }, no), el("button", { value: "yes", class: "no" }, yes))));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => { dialog.remove(); resolve(dialog.returnValue === "yes"); }));
}

export const number = (value, digits = 1) =>
  value == null ? "–" : value.toLocaleString(language, { minimumFractionDigits: digits, maximumFractionDigits: digits });
export const when = (time) => (time ? new Date(time).toLocaleString(language === "en" ? "en-GB" : language, { dateStyle: "medium", timeStyle: "medium" }) : "–");
export const quiet = (...children) => el("p", { class: "quiet" }, children);
export const tag = (state) => el("span", { class: `tag ${state.replaceAll(/\W/g, "-")}` }, named(state));
export const bar = (percent) => el("div", { class: "bar" }, el("i", { style: `width: ${percent ?? 0}%` }));
export const card = (label, figure, ...rest) => el("div", { class: "card" }, label, el("span", { class: "figure" }, figure), rest);
export const button = (label, onclick, { key, ...attributes } = {}) =>
  el("button", { onclick, ...attributes }, label, key && el("kbd", { "aria-hidden": "true" }, key));
// A menu gives up the focus once it is used, so that the keys work again.
// An arrow key only moves through one that `stores` something, until Enter is pressed.
export function menu(label, options, choose, chosen = "", { stores = false } = {}) {
  let isBrowsing = false;
  const use = () => { node.blur(); choose(node.value); };
  const onkeydown = (event) => {
    if (stores && event.key === "Enter" && node.value !== chosen) return event.preventDefault(), event.stopPropagation(), use();
    isBrowsing = stores && !["Enter", "Tab"].includes(event.key);
  };
  const node = el("select", { "aria-label": label, onkeydown, onkeyup: () => (isBrowsing = false), onchange: () => isBrowsing || use() },
    Object.entries(options).map(([value, text]) => el("option", { value, selected: value === chosen }, text)));
  return node;
}
export const legend = (entries) =>
  el("div", { class: "row quiet" }, entries.map(([name, colour]) => el("span", {}, el("i", { class: "swatch", style: `background: ${colour}` }), name)));
export const facts = (pairs) => el("table", {}, pairs.map(([name, value]) => el("tr", {}, el("td", { class: "quiet" }, name), el("td", {}, value))));
export const choice = (chosen, choose, cells) =>
  el("tr", { class: chosen && "chosen", tabindex: 0, onclick: choose, onkeydown: (event) => event.key === "Enter" && choose() }, cells);
export const welcome = (heading, ...children) => el("div", { class: "page" }, el("div", { class: "card welcome" }, el("h2", {}, heading), children));
