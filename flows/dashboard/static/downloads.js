// The report in any language, written afresh so that it has the audit as it stands.
import { el, fill, menu } from "./dom.js";
import { _ } from "./words.js";

const FORMS = { "summary.csv": _("Summary table"), "report.html": _("Report"), "report.pdf": "PDF", "indicators.xlsx": _("Workbook") };
let chosen = null; // kept from view to view

export function reportLinks({ run, listing: { languages }, details: { manifest } }) {
  const links = el("span", { class: "row" });
  const own = manifest.settings.language?.slice(0, 2).toLowerCase() ?? "en";
  const isShipped = Object.hasOwn(languages, own) && !manifest.settings.language?.endsWith(".po");

  function draw(language) {
    const query = language ? `?language=${language}` : "";
    fill(links, Object.entries(FORMS).map(([name, label]) =>
      el("a", { class: "button", href: `api/runs/${run.id}/report/${name}${query}`, ...(name === "report.html" ? { target: "_blank" } : { download: name }) }, label)));
  }

  const first = chosen ?? (isShipped ? own : "");
  draw(first);
  return el("div", { class: "row reports" }, menu(_("Language of the report"), isShipped ? languages : { "": _("The job's own"), ...languages }, (code) => draw((chosen = code)), first), links);
}
