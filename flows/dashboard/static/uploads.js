// Files on their way to the server. They wait in a draft, which is made when it is first needed.
import { answered, api, button, el, fill, quiet } from "./dom.js";

export function drafts() {
  let [name, queue] = [null, Promise.resolve()];
  const id = async () => (name ??= (await api("drafts", {})).draft);

  // A draft takes one request at a time.
  function inTurn(action) {
    const turn = queue.then(async () => action(await id()));
    queue = turn.catch(() => {});
    return turn;
  }

  const send = (role, file) => inTurn(async (draft) =>
    answered(await fetch(`api/drafts/${draft}/files/${role}/${encodeURIComponent(file.name)}`, { method: "PUT", body: file })));
  const post = (action, body) => inTurn((draft) => api(`drafts/${draft}/${action}`, body));
  return { send, post, inTurn };
}

// A place to drop one role's files on, or to name one of those that the operator allowed.
export function sourceField(role, { title, presets, files }, { draft, hint, limitMb, takesText, more, onChange }) {
  const [listed, said] = [el("div", { class: "files" }), el("div")];
  const picker = el("input", { type: "file", multiple: true, hidden: true, "data-role": role, onchange: () => add([...picker.files]) });
  const options = [...presets, ...files];
  const named = el("input", { type: "text", list: `${role}-choices`, "aria-label": `${title} on the server`, placeholder: takesText ?? "Or choose what is on the server", onchange: onChange });
  named.hidden = !options.length && !takesText;
  let count = 0;

  function show({ files: kept, passed_over: others }) {
    count = kept.length;
    named.disabled = count > 0;
    fill(listed, count > 0 && [el("span", {}, kept.slice(0, 6).join(", "), count > 6 && ` and ${count - 6} more`), button("Remove", clear, { "aria-label": `Remove the ${title.toLowerCase()}` })]);
    fill(said, others.length > 0 && quiet(`Passed over: ${others.slice(0, 4).join(", ")}${others.length > 4 ? " and others" : ""}`));
  }

  async function clear() {
    show(await draft.post(`files/${role}/clear`, {}));
    onChange();
  }

  async function add(chosen) {
    const refusals = [];
    root.ariaBusy = "true";
    for (const file of chosen) {
      fill(said, quiet(`Uploading ${file.name}…`));
      try {
        if (file.size > limitMb * 1e6) throw new Error(`${file.name} is larger than the limit on uploads, ${limitMb} MB.`);
        show(await draft.send(role, file));
      } catch (error) {
        refusals.push(el("p", { class: "notice" }, error.message));
      }
    }
    if (refusals.length) fill(said, refusals);
    picker.value = "";
    root.ariaBusy = "false";
    await onChange();
  }

  const root = el("div", {
    class: "drop", id: `source-${role}`,
    ondragover: (event) => event.preventDefault(),
    ondrop: (event) => { event.preventDefault(); add([...event.dataTransfer.files]); },
  },
  el("b", {}, title), quiet(hint),
  el("div", { class: "row" }, button("Choose files", () => picker.click()), more, el("span", { class: "quiet" }, "or drop them here")),
  picker, listed, said, named, el("datalist", { id: `${role}-choices` }, options.map((value) => el("option", { value }))));
  return { root, add, clear, named: () => (count ? "" : named.value.trim()), isGiven: () => count > 0 || named.value.trim() !== "" };
}
