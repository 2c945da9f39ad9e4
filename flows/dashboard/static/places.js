import { api, el, fill, menu, number, quiet, tag } from "./dom.js";
import { _, language } from "./words.js";

const HEADINGS = [_("Place"), _("Data as of"), _("Newest run"), _("Trust"), "km²", _("Intersections per km²"), _("Street km per km²"), _("Land in streets, %"), _("Score")];
const FIRST_NUMBER = 4;

function row({ folder, name, state, data_date, shown: total }) {
  const figures = ["intersection_density", "street_density", "land_allocated_pct", "urban_form_score"].map((key) => (total?.ranked ? total[key] : null));
  return el("tr", {},
    el("td", {}, el("a", { href: `places/${encodeURIComponent(folder)}/#${total ? "indicators" : "monitor"}` }, name), name.toLowerCase() !== folder.toLowerCase() && el("span", { class: "quiet" }, ` ${folder}`)),
    el("td", {}, data_date ?? "–"), el("td", {}, state && tag(state)), el("td", { title: total?.trust_reason }, total && tag(total.trust)),
    [total?.area_km2, ...figures].map((value) => el("td", { class: "number" }, number(value))));
}

function comparisonLinks(languages) {
  const links = el("span", { class: "row" });
  const draw = (code) => fill(links,
    el("a", { class: "button", href: `api/comparison/comparison.html?language=${code}`, target: "_blank" }, _("Compare them")),
    el("a", { class: "button", href: `api/comparison/comparison.pdf?language=${code}`, download: true }, "PDF"));
  draw(language);
  return [menu(_("Language of the comparison"), languages, draw, language), links];
}

export async function places(root, { listing }) {
  const found = await api("places");
  fill(root, el("div", { class: "page" }, el("div", { class: "card" }, el("h2", {}, _("Places")),
    el("div", { class: "scroll" }, el("table", {},
      el("tr", {}, HEADINGS.map((name, i) => el("th", { class: i >= FIRST_NUMBER && "number" }, name))), found.map(row))),
    quiet(_("Figures whose trust is poor are left out.")),
    el("div", { class: "row" },
      listing.runs_jobs && el("a", { class: "button yes", href: "#new" }, _("New place")),
      found.filter((place) => place.total).length > 1 && comparisonLinks(listing.languages)))));
}
