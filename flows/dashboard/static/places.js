import { api, el, fill, menu, number, quiet, tag } from "./dom.js";

const HEADINGS = ["Place", "Data as of", "Newest run", "Trust", "km²", "Intersections per km²", "Street km per km²", "Land in streets, %", "Score"];
const FIRST_NUMBER = 4;

function row({ folder, name, state, data_date, shown: total }) {
  const figures = ["intersection_density", "street_density", "land_allocated_pct", "urban_form_score"].map((key) => (total?.ranked ? total[key] : null));
  return el("tr", {},
    el("td", {}, el("a", { href: `places/${encodeURIComponent(folder)}/#indicators` }, name), name.toLowerCase() !== folder.toLowerCase() && el("span", { class: "quiet" }, ` ${folder}`)),
    el("td", {}, data_date ?? "–"), el("td", {}, state && tag(state)), el("td", { title: total?.trust_reason }, total && tag(total.trust)),
    [total?.area_km2, ...figures].map((value) => el("td", { class: "number" }, number(value))));
}

function comparisonLinks(languages) {
  const links = el("span", { class: "row" });
  const draw = (language) => fill(links,
    el("a", { class: "button", href: `api/comparison/comparison.html?language=${language}`, target: "_blank" }, "Compare them"),
    el("a", { class: "button", href: `api/comparison/comparison.pdf?language=${language}`, download: true }, "PDF"));
  draw("en");
  return [menu("Language of the comparison", languages, draw, "en"), links];
}

export async function places(root, { listing }) {
  const found = await api("places");
  fill(root, el("div", { class: "page" }, el("div", { class: "card" }, el("h2", {}, "Places"),
    el("div", { class: "scroll" }, el("table", {},
      el("tr", {}, HEADINGS.map((name, i) => el("th", { class: i >= FIRST_NUMBER && "number" }, name))), found.map(row))),
    quiet("Figures whose trust is poor are left out."),
    el("div", { class: "row" },
      listing.runs_jobs && el("a", { class: "button yes", href: "#new" }, "New place"),
      found.filter((place) => place.total).length > 1 && comparisonLinks(listing.languages)))));
}
