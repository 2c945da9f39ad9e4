// An audit's files: plots that go to a GIS and come back, and imagery for a run that has none.
import { api, button, el, fill, quiet, toast } from "./dom.js";
import { drafts, sourceField } from "./uploads.js";
import { _ } from "./words.js";

const HINTS = {
  reference: _("Correct the layer plot_streets in a GIS, tick `checked` in the layer plots, and give the file here. A plot with no tick and no edit stays unchecked."),
  imagery: _("Give imagery to check against. Only the plots and their surroundings are kept."),
};

// `done` is called once the server has taken the files.
export async function auditUpload(role, run, done) {
  const choices = await api("choices");
  const [holder, said] = [el("div"), el("div")];

  function start() {
    const draft = drafts();
    const use = button(role === "reference" ? _("Bring the plots back") : _("Use this imagery"), send, { class: "yes", hidden: true });
    const takesText = role === "imagery" && choices.hosts.length ? _("Or an address at {0}", choices.hosts.join(", ")) : undefined;
    const field = sourceField(role, choices.roles[role], { draft, hint: HINTS[role], limitMb: choices.upload_mb, takesText, onChange: () => (use.hidden = !field.isGiven()) });

    async function send() {
      const body = { source: field.named(), who: document.getElementById("who").value };
      use.disabled = true;
      try {
        const { plots, warnings } = await draft.inTurn((id) => api(`runs/${run.id}/audit/drafts/${id}/${role}`, body));
        fill(said, role === "reference" && quiet(plots === 1 ? _("Filled in 1 plot.") : _("Filled in {0} plots.", plots)), warnings.map((text) => el("p", { class: "notice" }, text)));
        if (role === "imagery" && warnings.length) toast(warnings.join(" "));
        start();
        await done();
      } catch (error) {
        fill(said, el("p", { class: "notice" }, error.message));
        use.disabled = false;
      }
    }
    fill(holder, field.root, use);
  }

  start();
  return el("div", { id: `upload-${role}` }, holder, said);
}
