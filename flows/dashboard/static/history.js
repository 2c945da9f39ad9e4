// What every view that changes things shares: signing, taking turns, taking back, and noticing other reviewers.
import { api, button, el, quiet, toast, when } from "./dom.js";

const WATCH_EVERY_MS = 3000;
const nameField = document.getElementById("who");
nameField.value = localStorage.getItem("roadcore-who") ?? "";
nameField.addEventListener("input", () => localStorage.setItem("roadcore-who", nameField.value));

// `refresh` loads and draws the view again. It is called after each write, and when somebody else has done something.
// `here` says where in the view the reviewer is, and `returnTo` goes back there when a step is undone or done again.
export function reviewer(signal, refresh, { here, returnTo }) {
  const comment = el("input", { type: "text", placeholder: "Comment on your next step", "aria-label": "Comment", maxlength: 2000 });
  const undone = [];
  let done = []; // the steps made on this page, which are all that U takes back
  let [queue, waiting, revision, entries] = [Promise.resolve(), 0, null, []];

  // Keys may be pressed faster than the server answers, so actions wait their turn.
  const inTurn = (action) => (...values) => {
    document.body.ariaBusy = String(++waiting > 0);
    const turn = queue.then(() => signal.aborted || action(...values));
    queue = turn.catch(() => {}).then(() => (document.body.ariaBusy = String(--waiting > 0)));
    return turn.then(() => {});
  };

  async function catchUp() {
    const found = await api("history");
    const isNews = String(found.revision) !== String(revision);
    ({ revision, entries } = found);
    if (isNews && !signal.aborted) await refresh();
  }

  async function post(path, body) {
    try {
      const answer = await api(path, { ...body, who: nameField.value, comment: comment.value });
      comment.value = "";
      return answer;
    } finally {
      await catchUp();
    }
  }

  // A step is the entries of the history or the check of a plot that it made, and the place where it was made.
  const stepOf = (answer) => (answer.check ? { kind: "audit", of: answer.check } : { kind: "history", of: answer.entries ?? [answer.entry] });

  async function write(path, body) {
    const place = here();
    const answer = await post(path, body);
    if ((answer.entry || answer.entries || answer.check) && !("of" in body)) {
      done.push({ ...stepOf(answer), place });
      undone.length = 0;
    }
    return answer;
  }

  async function takeBack(number) {
    for (const step of done) if (step.kind === "history") step.of = step.of.filter((own) => own !== number);
    done = done.filter((step) => step.of.length !== 0);
    await post("history/undo", { of: number });
  }

  async function undo() {
    const step = done.pop();
    if (!step) return toast("You have nothing to undo on this page. Earlier steps can be taken back from the history.");
    await post(`${step.kind}/undo`, { of: step.of });
    undone.push(step);
    await returnTo(step.place);
  }

  async function redo() {
    const step = undone.pop();
    if (!step) return toast("You have nothing to redo.");
    done.push({ ...step, ...stepOf(await post(`${step.kind}/redo`, { of: step.of })) });
    await returnTo(step.place);
  }

  const [undoInTurn, redoInTurn] = [inTurn(undo), inTurn(redo)];
  const undoKeys = { u: undoInTurn, "ctrl+z": undoInTurn, y: redoInTurn, "ctrl+y": redoInTurn, "ctrl+shift+z": redoInTurn };
  const undoButtons = () => [button("Undo", undoInTurn, { key: "U" }), button("Redo", redoInTurn, { key: "Y" })];

  const list = (shown = entries) =>
    shown.length
      ? shown.map((entry) => el("div", { class: "entry" },
        el("span", {}, el("b", {}, entry.who || "Somebody"), ` ${entry.what.replace(/ rc-\S+$/, " a change")}`, entry.comment && el("q", {}, entry.comment),
          el("span", { class: "quiet" }, ` ${when(entry.at)}, entry ${entry.number}`)),
        entry.stands && button("Take back", inTurn(() => takeBack(entry.number)))))
      : quiet("Nothing has been done yet.");

  const watch = () => { queue = queue.then(() => signal.aborted || catchUp()).catch(() => {}); };
  const timer = setInterval(() => document.hidden || waiting || watch(), WATCH_EVERY_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return { comment, inTurn, write, undoKeys, undoButtons, list, start: inTurn(catchUp) };
}
