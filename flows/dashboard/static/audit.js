import { auditUpload } from "./audit-files.js";
import { toLatLngs } from "./basemap.js";
import { api, ask, button, el, fill, menu, number, once, onKeys, quiet, tag, toast, when } from "./dom.js";
import { reportLinks } from "./downloads.js";
import { editor } from "./editor.js";
import { LINE_KEYS } from "./lines.js";
import { named } from "./names.js";
import { locator } from "./overlays.js";
import { _ } from "./words.js";

const FIGURES = { street_density: _("Street km per km²"), intersection_density: _("Intersections per km²"), land_allocated_pct: _("Land in streets, %") };
const PRECISIONS = { 0.2: "±20%", 0.1: "±10%", 0.05: "±5%", 0.03: "±3%" };
const [FIRST_PLOTS, MORE_PLOTS] = [30, 10];
const GUIDANCE = [
  _("Only what lies inside the frame matters. Correct it until every street has one line and every junction a white dot, then press N."),
  _("Public roads for vehicles count. Driveways, car parks, yards, farm tracks, footpaths and railways do not."),
  _("To confirm land in streets, also give each street its right of way, from wall to wall (R)."),
  _("Say \"Can't tell\" only if the ground is hidden. A plot that is merely hard is one that the estimate needs."),
];
const RECORDED = { color: "#e6a8ff", weight: 7, opacity: 0.55, interactive: false };
const CHART = { width: 290, height: 46 };
const isToDo = (plot) => plot.state === "to check" || plot.state === "out of date";

// The interval after each plot, as a band that narrows, with the count as a dashed line.
function funnel(steps, figure, counted) {
  if (steps.length < 2) return null;
  const values = [counted, ...steps.flatMap((step) => step[figure])];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const y = (value) => CHART.height - 2 - ((CHART.height - 4) * (value - low)) / (high - low || 1);
  const along = (part) => steps.map((step, i) => [(CHART.width * i) / (steps.length - 1), y(step[figure][part])]);
  const label = _("The interval from {0} to {1} plots", steps[0].plots, steps.at(-1).plots);
  return el("svg", { class: "funnel", viewBox: `0 0 ${CHART.width} ${CHART.height}`, role: "img", "aria-label": label },
    el("title", {}, _("{0}. The dashed line is the count.", label)),
    el("polyline", { points: [...along(1), ...along(2).reverse()].join(" "), fill: "#cde8de" }),
    el("polyline", { points: `0,${y(counted)} ${CHART.width},${y(counted)}`, stroke: "#5a6865", "stroke-dasharray": "4 3" }),
    el("polyline", { points: along(0).join(" "), fill: "none", stroke: "#1b6f5c", "stroke-width": 2 }));
}

export async function audit(root, context) {
  const { run, listing, signal, refresh } = context;
  const [head, results] = [el("div"), el("div", { id: "estimates" })];
  const widths = el("input", { type: "checkbox", onchange: () => widths.blur() });
  const areas = await api(`runs/${run.id}/areas`);
  const bringingBack = listing.runs_jobs && (await auditUpload("reference", run, () => load()));
  const addingImagery = listing.runs_jobs && !run.has_imagery && (await auditUpload("imagery", run, refresh));
  if (signal.aborted) return;
  let [found, current, precision, drawIn] = [null, null, "0.1", ""];
  const plot = () => found?.plots.find((other) => other.number === current);

  async function load() {
    found = await api(`runs/${run.id}/audit?precision=${precision}`);
    if (signal.aborted) return;
    if (plot()) draw();
    else go(found.plots.find(isToDo) ?? found.plots[0]);
  }

  const toPlot = (name) => go(found.plots.find((other) => other.name === name) ?? plot());
  const { panel, map, me, lines, use, isUnfinished, tools, setLegend } = editor(root, context, { plot: () => plot()?.name ?? null, toPlot, onNews: load });
  const recorded = L.polyline([], RECORDED).addTo(map);

  async function showFileLines() {
    const { number: shown, check } = plot();
    const fromFile = check?.file ? await api(`runs/${run.id}/audit/plots/${shown}/lines`) : [];
    if (signal.aborted || shown !== current) return;
    recorded.setLatLngs(fromFile.map(toLatLngs)).bringToBack();
    setLegend(check?.file ? [...LINE_KEYS, [_("checked, from a file"), RECORDED.color]] : LINE_KEYS);
  }

  const frame = L.polygon([], { color: "#fff", weight: 2, fillColor: "#000", fillOpacity: 0.35, interactive: false }).addTo(map);
  const working = el("div", {}, tools, el("label", {}, widths, " ", _("I check the widths too")),
    el("details", {}, el("summary", {}, _("What counts as a street?")), GUIDANCE.map((text) => quiet(text))));

  function go(to) {
    current = to?.number;
    if (to) {
      const rings = to.rings.map(toLatLngs);
      const around = L.latLngBounds(rings.flat()).pad(30);
      frame.setLatLngs([[around.getSouthWest(), around.getNorthWest(), around.getNorthEast(), around.getSouthEast()], ...rings]);
      use("select");
      map.fitBounds(rings.flat(), { padding: [24, 24], animate: false });
    }
    draw();
  }

  const after = () => [...found.plots.filter((other) => other.number > current), ...found.plots.filter((other) => other.number < current)];
  const step = (end) => me.inTurn(() => plot() && go(after().at(end) ?? plot()));
  const say = (canTell) => once(() => sayOf(current, canTell));
  const sayOf = me.inTurn(async (shown, canTell) => {
    if (!plot() || shown !== current) return;
    if (isUnfinished()) return toast(_("A line is unfinished. Enter stores it, and Esc drops it."));
    const file = plot().check?.file;
    if (file && !(await ask(_("This plot was checked from {0}, whose lines are shown in violet. Replace that check with the run's own lines?", file), _("Replace it"), _("Keep it")))) return;
    await me.write(`runs/${run.id}/audit/plots/${current}`, { can_tell: canTell, widths_too: widths.checked, seen: lines.seen, seen_checks: found.seen_checks });
    go(after().find(isToDo) ?? plot());
  });
  const add = (plots) => once(me.inTurn(async () => {
    await me.write(`runs/${run.id}/audit/plots`, { plots, areas: drawIn ? [drawIn] : [] });
    go(found.plots.find(isToDo) ?? plot());
  }));

  function areaMenu() {
    const choices = areas.filter((area) => area.has_figures).map((area) => [`in ${area.area_id}`, _("in {0}", area.name)]);
    const choose = (value) => (drawIn = value.slice("in ".length));
    return areas.length > 1 && menu(_("Where to draw"), { "": _("anywhere"), ...Object.fromEntries(choices) }, choose, drawIn && `in ${drawIn}`);
  }

  const ofArea = ([id, own]) => el("tr", {},
    el("td", {}, areas.find((area) => area.area_id === id).name),
    el("td", { class: "number" }, _("{0} ({1} to {2})", number(own.street_density.estimate), number(own.street_density.low), number(own.street_density.high))));

  function figure([name, label]) {
    const { counted, estimate, low, high } = found[name];
    const more = found.needed[name];
    const next = more == null ? _("Check rights of way too.") : more ? _("About {0} more plots.", more) : _("Precise enough.");
    return el("div", { class: "estimate", "data-figure": name },
      el("div", {}, label, el("b", {}, number(estimate))),
      estimate != null && el("div", { class: "quiet" }, el("span", {}, _("Counted {0}. {1}", number(counted), next)), el("span", { class: "range" }, _("95%: {0} to {1}", number(low), number(high)))),
      funnel(found.steps, name, counted));
  }

  function draw() {
    if (signal.aborted) return;
    const { check, state, why } = plot() ?? {};
    working.hidden = !plot() || listing.read_only;
    if (!plot()) {
      fill(head, el("h2", {}, _("Audit the figures")),
        el("p", {}, _("Correct the streets on a few plots that are drawn at random. The errors that you find there correct the figures of the whole place, with a 95% interval.")),
        !listing.read_only && el("div", { class: "row" }, button(_("Draw {0} plots", FIRST_PLOTS), add(FIRST_PLOTS), { class: "yes" }), areaMenu()));
      return;
    }
    fill(head,
      locator(areas, plot().rings),
      el("h2", { id: "plot", "data-number": current }, _("Plot {0}", current) + " ", tag(state)),
      quiet(_("{0} of {1}", found.plots.indexOf(plot()) + 1, found.plots.length), areas.length > 1 && plot().areas.map((name) => [", ", _("in {0}", name)])),
      !plot().can_be_seen && el("p", { class: "notice", id: "blind" }, _("There is no imagery under this plot, so a check here does not confirm the figures.")),
      !plot().can_be_seen && addingImagery,
      check && quiet([check.who || _("Somebody"), when(check.at), check.file && _("from {0}", check.file)].filter(Boolean).join(", "), ". ", check.comment && el("q", {}, check.comment), why && [" ", _("Out of date: {0}.", _(why))]),
      el("div", { class: "row tools" },
        !listing.read_only && [button(_("Plot is right"), say(true), { class: "yes", key: "N" }), button(_("Can't tell"), say(false))],
        button(_("Back"), step(-1), { key: "K" }), button(_("Skip"), step(0), { key: "J" })));
    showFileLines();
    fill(results,
      el("h3", { id: "progress" }, _("Estimates from {0} of {1} plots", found.audit.checked, found.plots.length)),
      Object.entries(FIGURES).map(figure),
      found.audit.notes.map((note) => el("p", { class: found.audit.out_of_date ? "notice" : "quiet" }, note)),
      el("div", { class: "row" },
        _("Aim for") + " ", menu(_("Precision"), PRECISIONS, me.inTurn((value) => { precision = value; return load(); }), precision),
        !listing.read_only && [(found.room > 0 || found.audit.out_of_date) && button(_("Add {0} plots", MORE_PLOTS), add(MORE_PLOTS)), areaMenu()]),
      Object.keys(found.areas).length > 0 && [el("h3", {}, _("Street km per km², by area")), el("table", {}, Object.entries(found.areas).map(ofArea))],
      el("div", { class: "row plots" }, found.plots.map((other) =>
        button(other.number, me.inTurn(() => go(other)), { class: `tag ${other.state.replaceAll(/\W/g, "-")}`, title: named(other.state), "aria-pressed": String(other.number === current) }))),
      el("h3", {}, _("Report")), reportLinks(context),
      el("h3", {}, _("Check in a GIS")),
      el("div", { class: "row" }, el("a", { class: "button", href: `api/runs/${run.id}/audit/plots.gpkg`, download: true }, _("Plots for a GIS"))),
      bringingBack);
  }

  fill(panel, head, working, results);
  onKeys({ n: !listing.read_only && say(true), j: step(0), k: step(-1) }, signal);
  await me.start();
}
