// New place: give the files, see how they were understood, answer what is unclear, and start.
import { drawBoundary } from "./boundary.js";
import { api, button, el, fill, menu, quiet } from "./dom.js";
import { drafts, sourceField } from "./uploads.js";

const MAIN_SOURCES = {
  osm: "An OpenStreetMap extract, or any file of street lines. Zip a shapefile, or give all its parts.",
  imagery: "GeoTIFF or JPEG 2000 of 0.1 to 1.5 m a pixel. Without it, the map alone is counted.",
  areas: "The city limit, or its districts. Without it, all that the files cover is one area.",
};
const MORE_SOURCES = {
  second_map: "Other lines to check the map against: a city's own, or Microsoft's Road Detections.",
  table: "A CSV file or a workbook with each district's population.",
  parcels: "A cadastre or census blocks, between which street land is measured.",
  population: "People per cell, such as WorldPop's or GHS-POP.",
  urban_extent: "Polygons to cut the areas to. Without them, open country is cut away, unless you type none.",
  water: "Polygons to cut out of the areas.",
  buildings: "Footprints, which show the built-up land and the lanes that serve it.",
  open_space: "Parks, squares and the like, for SDG 11.7.1. Without them, the map's own are used.",
  published_cities: "UN-Habitat's table of SDG 11.7.1 by city, to see where this place stands.",
  built_surface: "GHS-BUILT-S, with which towns are drawn by the Degree of Urbanisation's rules of 2023.",
};
const WORDS = { with_lanes: "Yes, count them" };
const LAYER = "layers.";

export async function newPlace(root, { signal }) {
  const choices = await api("choices");
  if (signal.aborted) return;
  const draft = drafts();
  const title = el("input", { type: "text", id: "place-name", maxlength: 200, required: true, oninput: () => drawActions() });
  const edges = el("input", { type: "text", id: "edges", placeholder: "-71.12, 42.37, -71.09, 42.39", onchange: changed });
  const towns = el("input", { type: "checkbox", id: "towns", onchange: changed });
  const [findings, actions] = [el("div", { id: "findings" }), el("div", { class: "row" })];
  let [language, answers, found, isBusy] = ["en", {}, null, false];

  const hasOverpass = choices.roles.osm.presets.includes("overpass");
  const takesText = {
    imagery: choices.hosts.length ? `Or a preset, a file, or an address at ${choices.hosts.join(", ")}` : undefined,
    areas: hasOverpass ? "Or an OSM boundary, such as relation:1933745" : undefined,
    urban_extent: "Or type centre, cluster or none",
  };
  const fields = Object.fromEntries(Object.entries({ ...MAIN_SOURCES, ...MORE_SOURCES }).map(([role, hint]) => [role,
    sourceField(role, choices.roles[role], {
      draft, hint, limitMb: choices.upload_mb, takesText: takesText[role], more: role === "areas" && button("Draw it", () => busy(sketch)),
      onChange: () => { delete answers[LAYER + role]; changed(); },
    })]));

  function form() {
    const given = Object.entries(answers).filter(([, answer]) => answer);
    const bbox = edges.value.trim() ? edges.value.split(/[,;\s]+/).filter(Boolean).map(Number) : null;
    if (bbox && (bbox.length !== 4 || bbox.some(Number.isNaN))) throw new Error("The edges must be four numbers: west, south, east and north.");
    return {
      title: title.value, language, bbox, towns: towns.checked,
      sources: Object.fromEntries(Object.entries(fields).map(([role, field]) => [role, field.named()]).filter(([, name]) => name)),
      layers: Object.fromEntries(given.filter(([name]) => name.startsWith(LAYER)).map(([name, layer]) => [name.slice(LAYER.length), layer])),
      answers: Object.fromEntries(given.filter(([name]) => !name.startsWith(LAYER))),
    };
  }

  function changed() {
    found = null;
    fill(findings);
    drawActions();
  }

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
    const file = await drawBoundary(await draft.post("sketch", form()));
    if (!file) return;
    await fields.areas.clear();
    await fields.areas.add([file]);
  }

  async function check() {
    found = await draft.post("check", form());
    drawFindings();
  }

  async function start() {
    const { folder } = await draft.post("start", form());
    location.assign(`places/${encodeURIComponent(folder)}/#monitor`);
  }

  function answer(name, value) {
    answers = { ...answers, [name]: value };
    if (name === "columns.road_class") delete answers["columns.classes"];
    return busy(check);
  }

  function question({ name, text, choices: options, rows }) {
    const listOf = (blank) => ({ "": blank, ...Object.fromEntries(options.map((option) => [option, WORDS[option] ?? option])) });
    if (rows.length) {
      const chosen = { ...answers[name] };
      const choose = (row) => (kind) => (kind ? (chosen[row] = kind) : delete chosen[row]);
      return el("div", { class: "question" }, text, el("table", {}, rows.map((row) => el("tr", {}, el("td", {}, row), el("td", {}, menu(row, listOf("Choose…"), choose(row), chosen[row]))))),
        el("div", { class: "row" }, button("Use these classes", () => answer(name, Object.keys(chosen).length ? chosen : ""))));
    }
    const control = options.length
      ? menu(text, listOf("As the files suggest"), (value) => answer(name, value), answers[name] ?? "")
      : el("input", { type: "text", value: answers[name], "aria-label": text, onchange: ({ target }) => answer(name, target.value.trim()) });
    return el("div", { class: "question", "data-question": name }, text, control);
  }

  function drawFindings() {
    const isOpen = (asked) => asked.is_raised || answers[asked.name];
    const [warnings, understood] = [true, false].map((wanted) => found.notes.filter((note) => (note.topic === "warning") === wanted));
    const others = found.questions.filter((asked) => !isOpen(asked));
    fill(findings,
      found.error && el("p", { class: "notice alarm", role: "alert" }, found.error),
      warnings.map((note) => el("p", { class: "notice" }, note.text)),
      found.questions.filter(isOpen).map(question),
      understood.length > 0 && [el("h3", {}, "What was understood"), el("ul", {}, understood.map((note) => el("li", {}, note.text)))],
      others.length > 0 && el("details", {}, el("summary", {}, "Correct how the files are read"), others.map(question)));
  }

  function drawActions() {
    const hasSource = fields.osm.isGiven() || fields.imagery.isGiven();
    const isReady = found && !found.error;
    root.ariaBusy = String(isBusy);
    findings.inert = isBusy;
    fill(actions,
      button("Check the files", () => busy(check), { class: !isReady && "yes", disabled: isBusy || !hasSource }),
      button("Start", () => busy(start), { class: isReady && "yes", disabled: isBusy || !isReady || !title.value.trim() }),
      el("span", { class: "quiet" }, isBusy ? "Reading the files…" : !hasSource ? "Give a street map, imagery, or both." : isReady && !title.value.trim() && "Name the place first."));
  }

  const roots = (sources) => el("div", { class: "sources" }, Object.keys(sources).map((role) => fields[role].root));
  const hasPreset = Object.values(choices.roles).some((role) => role.presets.length);
  fill(root, el("div", { class: "page" },
    el("div", { class: "card" }, el("h2", {}, "New place"),
      el("div", { class: "sources" },
        el("label", {}, "Its name, which heads the report", title),
        el("label", {}, "The report's language", el("div", {}, menu("The report's language", choices.languages, (code) => (language = code), language)))),
      roots(MAIN_SOURCES),
      el("label", { class: "row" }, towns, "This is a country or a region: find every town in it, and count each"),
      el("details", {}, el("summary", {}, "More inputs, for better figures"), roots(MORE_SOURCES),
        el("label", {}, "In place of a boundary, its west, south, east and north edges in degrees", edges)),
      !hasPreset && quiet("To offer OpenStreetMap or open imagery with no upload, start the dashboard with --allow-preset.")),
    el("div", { class: "card" }, el("h2", {}, "Check and start"), findings, actions)));
  drawActions();
}
