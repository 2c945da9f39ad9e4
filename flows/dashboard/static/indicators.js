import { advice } from "./advice.js";
import { api, bar, button, card, choice, el, fill, legend, number, quiet, tag } from "./dom.js";
import { reportLinks } from "./downloads.js";
import { _ } from "./words.js";

const COLUMNS = [
  ["name", _("Area")], ["coverage", _("Covered")], ["intersection_density", _("Intersections per km²")],
  ["street_density", _("Street km per km²")], ["land_allocated_pct", _("Land in streets, %")], ["urban_form_score", _("Score")], ["trust", _("Trust")],
];
const TEXT = ["name", "trust"];
const SCORES = {
  urban_form_score: _("Urban form score"), intersection_density_score: _("Intersection density score"),
  street_density_score: _("Street density score"), land_allocated_score: _("Land in streets score"),
};

const isRanked = (row) => row.trust !== "poor" && row.urban_form_score != null && !row.trust_codes?.includes("extent_unknown");
const trustOf = (row, level = row.trust) => (row.street_density == null ? "no data" : level);
const timeOf = (row) => Date.parse(row.data_date);

// Points stand at their data's dates. Of runs with the same date, the last one made speaks for it.
// A line joins estimates only if every date has one, and else the counts.
function trendRows(history, series) {
  const byDate = [...new Map(history.filter((row) => row.series === series && row.data_date).map((row) => [timeOf(row), row])).values()];
  return (byDate.every((row) => row.shown.is_estimate) ? byDate.map((row) => ({ ...row, ...row.shown })) : byDate).filter(isRanked);
}

function trend(history, figure) {
  const rows = history.filter((row) => row[figure] != null);
  if (rows.length < 2) return null;
  const values = rows.map((row) => row[figure]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const span = Math.max(high - low, 0.05 * high, 1e-9); // so that a tiny change does not look like a large one
  const [first, last] = [timeOf(rows[0]), timeOf(rows.at(-1))];
  const points = rows.map((row, i) => [6 + (228 * (timeOf(row) - first)) / (last - first), 27 - (40 * (values[i] - (low + high) / 2)) / span]);
  const label = (i, anchor) => el("text", { x: points[i][0], y: 70, "text-anchor": anchor }, rows[i].data_date.slice(0, 10));
  const value = (i, anchor) => el("text", { x: points[i][0], y: points[i][1] - 7, "text-anchor": anchor, class: "value" }, number(values[i]));
  return el("svg", { class: "trend", viewBox: "0 -16 240 90", role: "img", "aria-label": rows.map((row, i) => `${row.data_date}: ${number(values[i])}`).join("; ") },
    label(0, "start"), label(rows.length - 1, "end"), value(0, "start"), value(rows.length - 1, "end"),
    el("polyline", { points: points.join(" "), fill: "none", stroke: "#1b6f5c", "stroke-width": 2 }),
    points.map(([cx, cy], i) => el("circle", { cx, cy, r: 3.5, fill: "#1b6f5c" }, el("title", {}, `${rows[i].data_date}: ${number(values[i], 2)}`))));
}

function scoreCards(row, history, targets, hasOwnSpaces) {
  const trusted = (level) => level && el("p", {}, _("Trust:") + " ", tag(trustOf(row, level)));
  const scored = (label, figure, unit, score, benchmark, level, digits = 1) => {
    if (!(figure in row)) return null;
    const [estimate, low, high] = ["", "_low", "_high"].map((end) => row[`${figure}_estimate${end}`]);
    const audited = estimate != null && el("p", { class: "audited" }, row.is_estimate
      ? _("Audited. 95%: {0} to {1}. Counted: {2}", number(low), number(high), number(row[`${figure}_counted`]))
      : [_("Audit:") + " ", el("b", {}, number(estimate)), " (", _("95%: {0} to {1}", number(low), number(high)), ")" + " ", tag(row.audit_state)]);
    if (level === "poor") return card(label, "–", quiet(row.street_density == null ? _("The sources do not reach this area") : _("The count is not reliable enough to quote")), audited, trusted(level));
    const seen = row[`${figure}_witness`] != null && quiet(_("The second source has {0}", number(row[`${figure}_witness`])));
    const mark = quiet(_("Score {0}. Benchmark {1}", number(row[score], 0), number(benchmark, 0)));
    return card(label, number(row[figure], digits), quiet(unit), bar(row[score]), mark, seen, audited, trusted(level), trend(history, figure));
  };
  const score = isRanked(row) ? row.urban_form_score : null;
  return el("div", { class: "cards" },
    card(_("Urban form"), number(score), quiet(isRanked(row) ? _(row.band) : _("No score")), bar(score), quiet(_("Mean of the three street scores")), trusted(row.trust), trend(history, "urban_form_score")),
    scored(_("Intersection density"), "intersection_density", _("per km²"), "intersection_density_score", targets.intersection_target, row.intersection_density_trust),
    scored(_("Street density"), "street_density", _("km per km²"), "street_density_score", targets.street_target, row.street_density_trust),
    scored(_("Land in streets"), "land_allocated_pct", _("%, from {0} to {1}", number(row.land_allocated_low_pct), number(row.land_allocated_high_pct)), "land_allocated_score", targets.land_range_pct[1], row.land_allocated_trust),
    row.public_space_pct != null && isRanked(row) && card(_("Public space, SDG 11.7.1"), number(row.public_space_pct), quiet(_("%, with {0}% open space", number(row.open_space_pct))),
      row.open_space_access_pct != null && quiet(_("{0}% live within 400 m of it", number(row.open_space_access_pct, 0))), !hasOwnSpaces && quiet(_("The map's open space is potential")), trend(history, "public_space_pct")),
    scored(_("Population density"), "population_density", _("people per km²"), "population_density_score", targets.population_target, null, 0),
    scored(_("Economic density"), "economic_density", _("million PPP $ per km²"), "economic_density_score", targets.economic_target));
}

// An area that is not ranked shows no street score, in the table or on the map.
const shownValue = (row, key) => ((key in SCORES && !isRanked(row)) || row[`${key.replace("_pct", "")}_trust`] === "poor" ? null : row[key]);

export async function indicators(root, context) {
  const { run, details } = context;
  let [{ shown: { total: [total], areas }, audited_since }, outlines, history] = await Promise.all([api(`indicators?run=${run.id}`), api(`runs/${run.id}/outlines`), api("trends")]);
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
      el("path", { d: outlines.paths[i], fill: colour(shownValue(row, shown)), class: row === chosen && "chosen", onclick: () => choose(row) },
        el("title", {}, `${row.name}: ${number(shownValue(row, shown))} (${_(trustOf(row))})`));
    return el("div", { class: "card" },
      el("div", { class: "row" }, el("select", { "aria-label": _("Score on the map"), onchange: (event) => { shown = event.target.value; draw(); } },
        Object.entries(SCORES).map(([value, name]) => el("option", { value, selected: value === shown }, name)))),
      el("svg", { class: "choropleth", viewBox: `-3 -3 ${outlines.width + 6} ${outlines.height + 6}` }, areas.map(path)),
      legend(bands.map(([name, colour]) => [_(name), colour])), quiet(_("Grey areas have poor figures or none, or are too small to score.")));
  }

  function table() {
    const order = (one, other) => {
      const [a, b] = [shownValue(one, sortBy), shownValue(other, sortBy)];
      return (a == null) - (b == null) || direction * (TEXT.includes(sortBy) ? a.localeCompare(b, "en", { numeric: true }) : a - b);
    };
    const heading = ([key, name]) =>
      el("th", { class: !TEXT.includes(key) && "number", "aria-sort": key === sortBy && (direction > 0 ? "ascending" : "descending") },
        button(name + (key === sortBy ? (direction > 0 ? " ↑" : " ↓") : ""), () => { [sortBy, direction] = [key, key === sortBy ? -direction : 1]; draw(); }));
    const cell = (row, key) => {
      if (key === "name") return el("td", { title: row.is_estimate && _("An audit's estimates") }, row.name, row.is_estimate && " *");
      if (key === "trust") return el("td", { title: row.trust_reason }, tag(trustOf(row)));
      return el("td", { class: "number" }, key === "coverage" ? `${number(100 * row[key], 0)}%` : number(shownValue(row, key)));
    };
    return el("div", { class: "card" },
      el("div", { class: "scroll" }, el("table", {}, el("thead", {}, el("tr", {}, COLUMNS.map(heading))),
        el("tbody", {}, [...areas].sort(order).map((row) => choice(row === chosen, () => choose(row), COLUMNS.map(([key]) => cell(row, key))))))),
      areas.some((row) => row.is_estimate) && quiet(_("* An audit's estimates. The other rows are counts.")),
      el("h3", {}, _("Report")), reportLinks(context),
      el("h3", {}, _("The run's files")),
      el("div", { class: "row" }, details.downloads.map((name) => el("a", { class: "button", href: `api/runs/${run.id}/files/${name}`, download: name }, name))),
      audited_since && quiet(_("These files are older than the audit. The report above has its estimates.")));
  }

  function draw() {
    const scrolled = root.querySelector(".scroll")?.scrollTop ?? 0;
    const dated = isRanked(chosen) ? trendRows(history, history.find((row) => row.run_id === run.id)?.series) : [];
    fill(root, el("div", { class: "page" },
      el("div", {}, el("h2", { style: "margin: 0" }, chosen === total ? _("All areas") : chosen.name),
        el("p", { id: "as-of" }, details.data_date ? _("Data as of {0}.", details.data_date) : _("The date of the data is not known."), " ", chosen.is_estimate ? _("These are an audit's estimates.") : _("These are counts.")),
        quiet(chosen.whole_area_km2 > 1.005 * chosen.area_km2 ? _("{0} km² of urban land, out of {1} as drawn", number(chosen.area_km2, 2), number(chosen.whole_area_km2, 2)) : `${number(chosen.area_km2, 2)} km²`, ", ", _("{0}% covered.", number(100 * chosen.coverage, 0)), " ",
          dated.length < 2 ? _("Trends appear once this same ground has data of two dates.") : dated[0].is_estimate ? _("Lines show the estimates at {0} dates of data on this same ground.", dated.length) : _("Lines show the counts at {0} dates of data on this same ground.", dated.length)),
        el("p", { class: chosen.trust !== "good" && "notice" }, chosen.trust_reason),
        advice(chosen.trust_codes, context.listing), chosen.trust_codes && quiet(el("a", { href: "#doubts" }, _("See the places in doubt.")))),
      scoreCards(chosen, dated, targets, Boolean(details.manifest.settings.open_space)),
      el("div", { class: "pair" }, choropleth(), table()),
      quiet(_("Urban form is one sub-dimension of the City Prosperity Index.") + " ", run.licences.join(". "))));
    root.querySelector(".scroll").scrollTop = scrolled;
  }
  draw();
}
