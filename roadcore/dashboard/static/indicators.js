import { api, bar, button, card, choice, el, fill, legend, number, quiet, when } from "./dom.js";

const COLUMNS = [
  ["name", "Area"], ["coverage", "Covered"], ["intersection_density", "Intersections per km²"],
  ["street_density", "Street km per km²"], ["land_allocated_pct", "Land in streets, %"], ["urban_form_score", "Score"],
];
const SCORES = {
  urban_form_score: "Urban form score", intersection_density_score: "Intersection density score",
  street_density_score: "Street density score", land_allocated_score: "Land in streets score",
};

function trend(history, figure) {
  const rows = history.filter((row) => row[figure] != null);
  if (rows.length < 2) return null;
  const values = rows.map((row) => row[figure]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const span = Math.max(high - low, 0.05 * high, 1e-9); // so that a tiny change does not look like a large one
  const points = values.map((value, i) => [6 + (228 * i) / (rows.length - 1), 27 - (40 * (value - (low + high) / 2)) / span]);
  return el("svg", { class: "trend", viewBox: "0 0 240 54", role: "img", "aria-label": "Trend across runs" },
    el("polyline", { points: points.join(" "), fill: "none", stroke: "#1b6f5c", "stroke-width": 2 }),
    points.map(([cx, cy], i) => el("circle", { cx, cy, r: 3.5, fill: "#1b6f5c" }, el("title", {}, `${when(rows[i].started)}: ${number(values[i], 2)}`))));
}

function scoreCards(row, history, targets) {
  const scored = (label, figure, unit, score, benchmark, digits = 1) =>
    figure in row && card(label, number(row[figure], digits), quiet(unit), bar(row[score]), quiet(`Score ${number(row[score], 0)}. Benchmark ${number(benchmark, 0)}`), trend(history, figure));
  return el("div", { class: "cards" },
    card("Urban form", number(row.urban_form_score), quiet(row.band ?? "not covered"), bar(row.urban_form_score), quiet("Mean of the three street scores"), trend(history, "urban_form_score")),
    scored("Intersection density", "intersection_density", "per km²", "intersection_density_score", targets.intersection_target),
    scored("Street density", "street_density", "km per km²", "street_density_score", targets.street_target),
    scored("Land in streets", "land_allocated_pct", `%, from ${number(row.land_allocated_low_pct)} to ${number(row.land_allocated_high_pct)}`, "land_allocated_score", targets.land_range_pct[1]),
    scored("Population density", "population_density", "people per km²", "population_density_score", targets.population_target, 0),
    scored("Economic density", "economic_density", "million PPP $ per km²", "economic_density_score", targets.economic_target));
}

export async function indicators(root, { run, details }) {
  let [{ total, areas }, outlines, history] = await Promise.all([api(`indicators?run=${run.id}`), api(`runs/${run.id}/outlines`), api("trends")]);
  const targets = details.manifest.settings.indicators;
  const bands = Object.entries(details.colours.band);
  let [chosen, shown, sortBy, direction] = [total, "urban_form_score", "urban_form_score", -1];

  async function choose(row) {
    chosen = row === chosen ? total : row;
    history = await api(`trends?area_id=${encodeURIComponent(chosen.area_id)}`);
    draw();
  }

  function choropleth() {
    const colour = (score) => (score == null ? "#dcdedb" : bands[Math.min(5, Math.max(0, 8 - Math.floor(score / 10)))][1]);
    const path = (row, i) =>
      el("path", { d: outlines.paths[i], fill: colour(row[shown]), class: row === chosen && "chosen", onclick: () => choose(row),
        "fill-opacity": row.coverage && row.coverage < targets.least_coverage ? 0.4 : 1 }, el("title", {}, `${row.name}: ${number(row[shown])}`));
    return el("div", { class: "card" },
      el("div", { class: "row" }, el("select", { "aria-label": "Score on the map", onchange: (event) => { shown = event.target.value; draw(); } },
        Object.entries(SCORES).map(([value, name]) => el("option", { value, selected: value === shown }, name)))),
      el("svg", { class: "choropleth", viewBox: `-3 -3 ${outlines.width + 6} ${outlines.height + 6}` }, areas.map(path)),
      legend(bands), quiet("Pale areas are mostly not covered; grey ones not at all."));
  }

  function table() {
    const order = (a, b) => (a[sortBy] == null) - (b[sortBy] == null) ||
      direction * (sortBy === "name" ? a.name.localeCompare(b.name, "en", { numeric: true }) : a[sortBy] - b[sortBy]);
    const heading = ([key, name]) =>
      el("th", { class: key !== "name" && "number", "aria-sort": key === sortBy && (direction > 0 ? "ascending" : "descending") },
        button(name + (key === sortBy ? (direction > 0 ? " ↑" : " ↓") : ""), () => { [sortBy, direction] = [key, key === sortBy ? -direction : 1]; draw(); }));
    const cell = (row, key) =>
      key === "name" ? el("td", {}, row.name) : el("td", { class: "number" }, key === "coverage" ? `${number(100 * row[key], 0)}%` : number(row[key]));
    return el("div", { class: "card" },
      el("div", { class: "scroll" }, el("table", {}, el("thead", {}, el("tr", {}, COLUMNS.map(heading))),
        el("tbody", {}, [...areas].sort(order).map((row) => choice(row === chosen, () => choose(row), COLUMNS.map(([key]) => cell(row, key))))))),
      el("h3", {}, "Download"),
      el("div", { class: "row" }, details.downloads.map((name) => el("a", { class: "button", href: `/api/runs/${run.id}/files/${name}`, download: name }, name))));
  }

  function draw() {
    const scrolled = root.querySelector(".scroll")?.scrollTop ?? 0;
    fill(root, el("div", { class: "page" },
      el("div", {}, el("h2", { style: "margin: 0" }, chosen.name),
        quiet(`${number(chosen.area_km2, 2)} km², ${number(100 * chosen.coverage, 0)}% covered. `, history.length > 1 ? `Lines show the ${history.length} published runs.` : "Trends appear from the second published run.")),
      scoreCards(chosen, history, targets),
      el("div", { class: "pair" }, choropleth(), table()),
      quiet("Urban form is one sub-dimension of the City Prosperity Index. ", run.licences.join(". "))));
    root.querySelector(".scroll").scrollTop = scrolled;
  }
  draw();
}
