// The questions about a place's files, as a check has raised them.
import { withLinks } from "./advice.js";
import { button, el, menu } from "./dom.js";
import { className } from "./names.js";
import { _ } from "./words.js";

const WORDS = { with_lanes: _("Yes, count them"), areas: _("Yes") };

function question({ name, text, choices, rows }, given, answer) {
  const listOf = (blank, say) => ({ "": blank, ...Object.fromEntries(choices.map((option) => [option, say(option)])) });
  if (rows.length) {
    const chosen = { ...given };
    const choose = (row) => (kind) => (kind ? (chosen[row] = kind) : delete chosen[row]);
    const line = (row) => el("tr", {}, el("td", {}, row), el("td", {}, menu(row, listOf(_("Choose…"), className), choose(row), chosen[row])));
    return el("div", { class: "question" }, text, el("table", {}, rows.map(line)),
      el("div", { class: "row" }, button(_("Use these classes"), () => answer(name, Object.keys(chosen).length ? chosen : ""))));
  }
  const say = (option) => (name.startsWith("columns.") || name.startsWith("layers.") ? option : WORDS[option] ?? option);
  const control = choices.length
    ? menu(text, listOf(_("As the files suggest"), say), (value) => answer(name, value), given ?? "")
    : el("input", { type: "text", value: given, "aria-label": text, onchange: ({ target }) => answer(name, target.value.trim()) });
  return el("div", { class: "question", "data-question": name }, text, control);
}

// `answer` is called with a question's name and its new answer.
export function findingsOf({ error, notes, questions }, answers, answer) {
  const isOpen = (asked) => asked.is_raised || answers[asked.name];
  const asking = (asked) => question(asked, answers[asked.name], answer);
  const [warnings, understood] = [true, false].map((wanted) => notes.filter((note) => (note.topic === "warning") === wanted));
  const others = questions.filter((asked) => !isOpen(asked));
  return [
    error && el("p", { class: "notice alarm", role: "alert" }, withLinks(error, null)),
    warnings.map((note) => el("p", { class: "notice" }, withLinks(note.text, null))),
    questions.filter(isOpen).map(asking),
    understood.length > 0 && [el("h3", {}, _("What was understood")), el("ul", {}, understood.map((note) => el("li", {}, withLinks(note.text, null))))],
    others.length > 0 && el("details", {}, el("summary", {}, _("Settings, and how the files are read")), others.map(asking)),
  ];
}
