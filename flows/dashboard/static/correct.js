import { el, fill, quiet } from "./dom.js";
import { editor } from "./editor.js";
import { unmatchedList } from "./unmatched.js";
import { _ } from "./words.js";

export async function correct(root, context) {
  const history = el("div", { id: "history" });
  const editing = editor(root, context, { onNews: () => unmatched.load().then(() => fill(history, editing.me.list(undefined, editing.showLines))) });
  const unmatched = unmatchedList(context, editing);
  fill(editing.panel,
    el("h2", {}, _("Correct the streets")), editing.tools,
    quiet(_("Each step is stored at once. The figures change with Run again, or when the job is next run.")),
    unmatched.root, el("h3", {}, _("History")), history);
  await editing.me.start();
}
