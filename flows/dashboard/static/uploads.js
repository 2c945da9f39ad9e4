// Files on their way to the server. They wait in a draft, which is made when it is first needed.
import { api, button, el, fill, quiet, request } from "./dom.js";
import { _ } from "./words.js";

export function drafts(earlier = null, onMade = (made) => made) {
  let [name, queue] = [earlier, Promise.resolve()];
  const id = async () => (name ??= onMade((await api("drafts", {})).draft));

  // A draft takes one request at a time.
  function inTurn(action) {
    const turn = queue.then(async () => action(await id()));
    queue = turn.catch(() => {});
    return turn;
  }

  const send = (role, file) => inTurn(async (draft) =>
    request(`drafts/${draft}/files/${role}/${encodeURIComponent(file.name)}`, { method: "PUT", body: file }));
  const post = (action, body) => inTurn((draft) => api(`drafts/${draft}/${action}`, body));
  return { send, post, inTurn };
}

// A place to drop one role's files on, or to name one of those that the operator allowed. It may begin with
// files that were `uploaded`, a name that was `typed`, or the name of a source that is `kept` on the server.
export function sourceField(role, { title, presets, files, is_tiled }, { draft, hint, limitMb, takesText, more, onChange, uploaded = [], typed, kept }) {
  const [listed, said] = [el("div", { class: "files" }), el("div")];
  const picker = el("input", { type: "file", multiple: true, hidden: true, "data-role": role, onchange: () => add([...picker.files]) });
  const options = [...presets, ...files];
  const named = el("input", { type: "text", value: typed, list: `${role}-choices`, "aria-label": _("{0}, on the server", title), placeholder: takesText ?? _("Or choose what is on the server"), onchange: onChange });
  named.hidden = !options.length && !takesText;
  let count = 0;

  function show({ files: names, passed_over: others }) {
    count = names.length;
    kept = count === 0 && kept;
    named.disabled = count > 0 || Boolean(kept);
    const row = (text, name) => el("div", {}, el("span", {}, text), button(_("Remove"), () => clear(name), { "aria-label": _("Remove {0}", text) }));
    fill(listed, kept ? row(kept) : is_tiled ? names.map((name) => row(name, name)) : count > 0 && row(names.join(", ")));
    fill(said,
      others.length > 0 && quiet(_("Passed over: {0}{1}", others.slice(0, 4).join(", "), others.length > 4 ? "…" : "")),
      is_tiled && count > 0 && quiet(_("More files are added to these. To replace one, remove it.")));
  }

  async function clear(name) {
    const left = await draft.post(`files/${role}/clear`, { name });
    kept = false;
    show(left);
    onChange();
  }

  async function add(chosen) {
    const refusals = [];
    root.ariaBusy = "true";
    for (const file of chosen) {
      fill(said, quiet(_("Uploading {0}…", file.name)));
      try {
        if (file.size > limitMb * 1e6) throw new Error(_("{0} is larger than the limit on uploads, {1} MB.", file.name, limitMb));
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
  el("div", { class: "row" }, button(_("Choose files"), () => picker.click()), more, el("span", { class: "quiet" }, _("or drop them here"))),
  picker, listed, said, named, el("datalist", { id: `${role}-choices` }, options.map((value) => el("option", { value }))));
  show({ files: uploaded, passed_over: [] });
  return { root, add, named: () => (named.disabled ? "" : named.value.trim()), isKept: () => Boolean(kept), isGiven: () => named.disabled || named.value.trim() !== "" };
}
