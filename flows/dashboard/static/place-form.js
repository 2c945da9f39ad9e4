// A place's form, for a new one or one that exists: give the files, see how they were understood, answer, and run.
import { findingsOf } from "./answers.js";
import { drawBoundary } from "./boundary.js";
import { api, ask, button, el, fill, menu, quiet } from "./dom.js";
import { drafts, sourceField } from "./uploads.js";
import { _, language as spoken } from "./words.js";

const MAIN_SOURCES = {
  osm: _("An OpenStreetMap extract, or any file of street lines. Zip a shapefile, or give all its parts."),
  imagery: _("GeoTIFF or JPEG 2000 of 0.1 to 1.5 m a pixel. Without it, the map alone is counted."),
  areas: _("The city limit, or its districts. Without it, all that the files cover is one area."),
};
const MORE_SOURCES = {
  second_map: _("Other lines to check the map against: a city's own, or Microsoft's Road Detections."),
  table: _("A CSV file or a workbook with each district's population."),
  parcels: _("A cadastre or census blocks, between which street land is measured."),
  population: _("People per cell, such as WorldPop's or GHS-POP."),
  urban_extent: _("Polygons to cut the areas to. Without them, open country is cut away, unless you type none."),
  water: _("Polygons to cut out of the areas."),
  buildings: _("Footprints, which show the built-up land and the lanes that serve it."),
  open_space: _("Parks, squares and the like, for SDG 11.7.1. Without them, the map's own are used."),
  published_cities: _("UN-Habitat's table of SDG 11.7.1 by city, to see where this place stands."),
  built_surface: _("GHS-BUILT-S, with which towns are drawn by the Degree of Urbanisation's rules of 2023."),
};
const LAYER = "layers.";
const KEPT_AS = `roadcore-form ${location.pathname}`;

// What was filled in outlives a reload, for as long as the server keeps its uploads.
async function opened(isNew) {
  const earlier = JSON.parse(sessionStorage.getItem(KEPT_AS));
  const files = earlier?.draft && (await api(`drafts/${earlier.draft}`).catch(() => null));
  if (earlier && (files || !earlier.draft)) return { ...earlier, files: files ?? {} };
  if (isNew) return { form: { title: "", language: spoken, answers: {}, layers: {}, sources: {}, kept: [] }, names: {}, files: {} };
  const place = await api("place", {});
  return { ...place, files: await api(`drafts/${place.draft}`) };
}

export async function placeForm(root, { listing, signal, refresh }) {
  const isNew = !listing.runs.length && !location.pathname.startsWith("/places/");
  const [choices, { form: first, files, ...about }] = await Promise.all([api("choices"), opened(isNew)]);
  if (signal.aborted) return;
  const draft = drafts(about.draft, (name) => (about.draft = name));
  const title = el("input", { type: "text", id: "place-name", value: first.title, maxlength: 200, required: true, oninput: () => { keep(); drawActions(); } });
  const edges = el("input", { type: "text", id: "edges", value: first.bbox?.join(", "), placeholder: "-71.12, 42.37, -71.09, 42.39", onchange: changed });
  const towns = el("input", { type: "checkbox", id: "towns", checked: first.towns, onchange: changed });
  const [findings, actions] = [el("div", { id: "findings" }), el("div", { class: "row" })];
  const layers = Object.entries(first.layers).map(([role, layer]) => [LAYER + role, layer]);
  let [language, answers, found, isBusy] = [first.language, { ...first.answers, ...Object.fromEntries(layers) }, null, false];

  const hasOverpass = choices.roles.osm.presets.includes("overpass");
  const takesText = {
    imagery: choices.hosts.length ? _("Or a preset, a file, or an address at {0}", choices.hosts.join(", ")) : undefined,
    areas: hasOverpass ? _("Or an OSM boundary, such as relation:1933745") : undefined,
    urban_extent: _("Or type centre, cluster or none"),
  };
  const fields = Object.fromEntries(Object.entries({ ...MAIN_SOURCES, ...MORE_SOURCES }).map(([role, hint]) => [role,
    sourceField(role, choices.roles[role], {
      draft, hint, limitMb: choices.upload_mb, takesText: takesText[role], more: role === "areas" && button(_("Draw it"), () => busy(sketch)),
      uploaded: files[role], typed: first.sources[role], kept: first.kept.includes(role) && about.names[role],
      onChange: () => forget(role),
    })]));

  // What was said of an image is not true of the next. Columns are kept for as long as the check finds them.
  function forget(role) {
    const isOfIt = (name) => name === LAYER + role || name === `${role}_licence` || (role === "imagery" && name.startsWith("rasters."));
    answers = Object.fromEntries(Object.entries(answers).filter(([name]) => !isOfIt(name)));
    changed();
  }

  function form() {
    const given = Object.entries(answers).filter(([, answer]) => answer);
    return {
      title: title.value, language, towns: towns.checked,
      bbox: edges.value.trim() ? edges.value.split(/[,;\s]+/).filter(Boolean).map(Number) : null,
      sources: Object.fromEntries(Object.entries(fields).map(([role, field]) => [role, field.named()]).filter(([, name]) => name)),
      kept: Object.keys(fields).filter((role) => fields[role].isKept()),
      layers: Object.fromEntries(given.filter(([name]) => name.startsWith(LAYER)).map(([name, layer]) => [name.slice(LAYER.length), layer])),
      answers: Object.fromEntries(given.filter(([name]) => !name.startsWith(LAYER))),
    };
  }

  function send(action) {
    const filled = form();
    if (filled.bbox && (filled.bbox.length !== 4 || filled.bbox.some(Number.isNaN))) throw new Error(_("The edges must be four numbers: west, south, east and north."));
    return draft.post(action, filled);
  }

  const keep = () => sessionStorage.setItem(KEPT_AS, JSON.stringify({ ...about, form: form() }));
  const drop = () => sessionStorage.removeItem(KEPT_AS);
  const drawFindings = () => fill(findings, findingsOf(found, answers, answer));

  function changed() {
    found = null;
    keep();
    fill(findings);
    drawActions();
  }

  // A refusal to start or to save, as of a name that is taken, leaves the check standing.
  async function busy(work) {
    isBusy = true;
    drawActions();
    try {
      await work();
    } catch (error) {
      found = { notes: [], questions: [], ...found, error: error.message };
      drawFindings();
    } finally {
      isBusy = false;
      drawActions();
    }
  }

  async function sketch() {
    const file = await drawBoundary(await send("sketch"));
    if (file) await fields.areas.add([file]);
  }

  async function check() {
    if (found) found.isSound = false;
    found = await send("check");
    found.isSound = !found.error;
    answers = { ...Object.fromEntries(Object.entries(answers).filter(([name]) => name.startsWith(LAYER))), ...found.answers };
    keep();
    drawFindings();
  }

  async function start() {
    const { folder } = await send("start");
    drop();
    location.assign(`places/${encodeURIComponent(folder)}/#monitor`);
  }

  const save = (runs) => async () => {
    await send(`save?version=${about.version}`);
    drop();
    location.hash = "#monitor";
    if (runs) document.getElementById("again").click();
  };

  async function remove() {
    if (!(await ask(_("Delete {0}, with its runs, decisions and audit? Only whoever runs the server can bring it back.", listing.title), _("Delete it"), _("Keep it")))) return;
    await api("place/delete", { name: listing.title });
    drop();
    location.assign("/");
  }

  function answer(name, value) {
    answers = { ...answers, [name]: value };
    if (name === "columns.road_class") delete answers["columns.classes"];
    return busy(check);
  }

  function drawActions() {
    const hasSource = !isNew || fields.osm.isGiven() || fields.imagery.isGiven();
    const [isReady, isNamed] = [Boolean(found?.isSound), title.value.trim() !== ""];
    const ending = { class: isReady && "yes", disabled: isBusy || !isReady || !isNamed };
    root.ariaBusy = String(isBusy);
    findings.inert = isBusy;
    fill(actions,
      button(_("Check the files"), () => busy(check), { class: !isReady && "yes", disabled: isBusy || !hasSource }),
      isNew ? button(_("Start"), () => busy(start), ending) : [button(_("Save and run"), () => busy(save(true)), ending), button(_("Save"), () => busy(save(false)), { ...ending, class: null })],
      button(_("Start over"), () => { drop(); refresh(); }, { disabled: isBusy }),
      el("span", { class: "quiet" }, isBusy ? _("Reading the files…") : !hasSource ? _("Give a street map, imagery, or both.") : isReady && !isNamed && _("Name the place first.")));
  }

  const roots = (sources) => el("div", { class: "sources" }, Object.keys(sources).map((role) => fields[role].root));
  const hasMore = Object.keys(MORE_SOURCES).some((role) => fields[role].isGiven()) || Boolean(first.bbox);
  fill(root, el("div", { class: "page" },
    el("div", { class: "card" }, el("h2", {}, isNew ? _("New place") : _("Inputs")),
      !isNew && quiet(_("Replace a file to give this place newer data. Its earlier runs, its decisions and its audit stay.")),
      about.other_config && el("p", { class: "notice" }, _("This place was last run from {0}. What you save here does not change that file, nor a schedule that reads it.", about.other_config)),
      el("div", { class: "sources" },
        el("label", {}, _("Its name, which heads the report"), title),
        el("label", {}, _("The report's language"), el("div", {}, menu(_("The report's language"), choices.languages, (code) => { language = code; keep(); }, language)))),
      roots(MAIN_SOURCES),
      el("label", { class: "row" }, towns, _("This is a country or a region: find every town in it, and count each")),
      el("details", { open: hasMore }, el("summary", {}, _("More inputs, for better figures")), roots(MORE_SOURCES),
        el("label", {}, _("In place of a boundary, its west, south, east and north edges in degrees"), edges))),
    el("div", { class: "card" }, el("h2", {}, _("Check and start")), findings, actions),
    location.pathname.startsWith("/places/") && el("div", {}, button(_("Delete this place"), remove, { class: "no" }))));
  drawActions();
}
