// What every view that changes things shares: signing, taking turns, taking back, and noticing other reviewers.
import { api, button, el, quiet, toast, when } from "./dom.js";
import { _ } from "./words.js";

const WATCH_EVERY_MS = 3000;
const PAGE = 30;
const nameField = document.getElementById("who");
nameField.value = localStorage.getItem("roadcore-who") ?? "";
nameField.addEventListener("input", () => localStorage.setItem("roadcore-who", nameField.value));

// `refresh` loads and draws the view again. It is called after each write, and when somebody else has done something.
// `here` says where in the view the reviewer is, and `returnTo` goes back there when a step is undone or done again.
export function reviewer({ run, listing: { read_only }, signal }, refresh, { here, returnTo }) {
  const comment = el("input", { type: "text", placeholder: _("Comment on your next step"), "aria-label": _("Comment"), maxlength: 2000, hidden: read_only });
  const undone = [];
  let done = []; // the steps made on this page, which are all that U takes back
  let [queue, waiting, revision, entries, takenBack, count] = [Promise.resolve(), 0, null, [], [], PAGE];

  // Keys may be pressed faster than the server answers, so actions wait their turn.
  const inTurn = (action) => (...values) => {
    document.body.ariaBusy = String(++waiting > 0);
    const turn = queue.then(() => signal.aborted || action(...values));
    queue = turn.catch(() => {}).then(() => (document.body.ariaBusy = String(--waiting > 0)));
    return turn.then(() => {});
  };

  async function catchUp(isWanted = false) {
    const found = await api(`history?run=${run.id}&count=${count}`);
    const isNews = String(found.revision) !== String(revision);
    ({ entries, undone: takenBack } = found);
    const before = revision;
    ({ revision } = found);
    if ((isNews || isWanted) && !signal.aborted) await refresh().catch((error) => { revision = before; throw error; });
  }

  // Whether a write went through is told by its own answer, and not by what is fetched after it.
  async function post(path, body) {
    try {
      const answer = await api(path, { ...body, who: nameField.value, comment: comment.value });
      comment.value = "";
      return answer;
    } finally {
      await catchUp().catch(() => {});
    }
  }

  // A step is the entries of the history or the check of a plot that it made, and the place where it was made.
  const stepOf = (answer) => (answer.check ? { kind: "audit", of: answer.check } : { kind: "history", of: answer.entries ?? [answer.entry], seen: (answer.entries ?? [answer.entry]).at(-1) });

  async function write(path, body) {
    const place = here();
    const answer = await post(path, body);
    if ((answer.entry || answer.entries || answer.check) && !("of" in body)) {
      done.push({ ...stepOf(answer), place });
      undone.length = 0;
    }
    return answer;
  }

  async function takeBack(number, seen) {
    await post("history/undo", { of: number, seen });
    for (const step of done) if (step.kind === "history") step.of = step.of.filter((own) => own !== number);
    done = done.filter((step) => step.of.length !== 0);
  }

  // A step that fails stays where it is. Once its reviewer has been told of a colleague's work, they may insist.
  async function attempt(step, action) {
    try {
      return await post(`${step.kind}/${action}`, { of: step.of, seen: step.seen });
    } catch (error) {
      if (action === "undo" && step.kind === "history" && step.of.every((number) => takenBack.includes(number))) return { entry: revision[0] };
      if (error.isStale) [step.seen] = revision;
      await returnTo(step.place);
      throw error;
    }
  }

  async function undo() {
    const step = done.at(-1);
    if (!step) return toast(_("You have nothing to undo on this page. Earlier steps can be taken back from the history."));
    const { entry } = await attempt(step, "undo");
    undone.push({ ...done.pop(), seen: entry });
    await returnTo(step.place);
  }

  async function redo() {
    const step = undone.at(-1);
    if (!step) return toast(_("You have nothing to redo."));
    done.push({ ...step, ...stepOf(await attempt(step, "redo")) });
    undone.pop();
    await returnTo(step.place);
  }

  const [undoInTurn, redoInTurn] = [inTurn(undo), inTurn(redo)];
  const undoKeys = read_only ? {} : { u: undoInTurn, "ctrl+z": undoInTurn, y: redoInTurn, "ctrl+y": redoInTurn, "ctrl+shift+z": redoInTurn };
  const undoButtons = () => [button(_("Undo"), undoInTurn, { key: "U" }), button(_("Redo"), redoInTurn, { key: "Y" })];

  const list = (shown = entries, show = null, [seen] = revision ?? []) =>
    shown.length
      ? [shown.map((entry) => el("div", { class: "entry" },
        el("span", {}, el("b", {}, entry.who || _("Somebody")), " ", entry.what.replace(/rc-\S+/, _("a change")), entry.comment && el("q", {}, entry.comment),
          show && entry.lines.length > 0 && [" ", button(entry.street ?? _("Show it"), () => show(entry.lines), { class: "link" })],
          el("span", { class: "quiet" }, " ", _("{0}, entry {1}", when(entry.at), entry.number))),
        entry.stands && !read_only && button(_("Take back"), inTurn(() => takeBack(entry.number, Math.max(seen ?? 0, shown[0].number)))))),
      shown === entries && shown.at(-1).number > 1 && button(_("Show earlier entries"), inTurn(() => { count += 3 * PAGE; return catchUp(true); }))]
      : quiet(_("Nothing has been done yet."));

  const watch = () => { queue = queue.then(() => signal.aborted || catchUp()).catch(() => {}); };
  const timer = setInterval(() => document.hidden || waiting || watch(), WATCH_EVERY_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return { comment, inTurn, write, undoKeys, undoButtons, list, start: inTurn(() => catchUp()) };
}
