import { toLatLngs, workspace } from "./basemap.js";
import { api, button, el, fill, number, onKeys, quiet, toast, welcome } from "./dom.js";

const TRACED = { color: "#50ffaa", weight: 4, interactive: false };

export async function trace(root, context) {
  const { run, signal } = context;
  if (!run.has_imagery) {
    fill(root, welcome("This run has no imagery", el("p", {}, "Tracing needs a run that was made with --imagery.")));
    return;
  }
  const earlier = (await api(`runs/${run.id}/changes`)).filter((change) => change.source === "traced" && change.status === "accepted");
  if (signal.aborted) return;
  const { panel, map, tiles } = workspace(root, context);
  tiles("source", 1, { opacity: 0.7 }).addTo(map);
  map.getContainer().classList.add("aim");
  map.doubleClickZoom.disable();
  for (const change of earlier) L.polyline(toLatLngs(change.points), TRACED).addTo(map);
  const sketch = L.layerGroup().addTo(map);
  let [seeds, road] = [[], null];

  async function setSeeds(points) {
    [seeds, road] = [points, null];
    draw();
    if (points.length < 2) return;
    const found = await api(`runs/${run.id}/trace`, { points }).catch((error) => {
      if (seeds === points) setSeeds(points.slice(0, -1));
      throw error;
    });
    if (seeds !== points) return; // there has been another click since
    road = found;
    draw();
  }

  async function add() {
    if (!road) return;
    const points = seeds;
    setSeeds([]);
    const stored = await api(`runs/${run.id}/trace`, { points, accept: true });
    if (!signal.aborted) L.polyline(toLatLngs(stored.points), TRACED).addTo(map);
    toast("Added as an accepted change. It joins the network in the next run.");
  }

  const [back, clear] = [() => setSeeds(seeds.slice(0, -1)), () => setSeeds([])];

  function draw() {
    if (signal.aborted) return;
    sketch.clearLayers();
    if (road) L.polyline(toLatLngs(road.points), { ...TRACED, color: "#ff9f0a" }).addTo(sketch);
    for (const point of toLatLngs(seeds)) L.circleMarker(point, { radius: 5, color: "#fff", fillColor: "#ff9f0a", fillOpacity: 1, interactive: false }).addTo(sketch);
    const state = road ? `${number(road.length_m, 0)} m long, ${number(road.width_m)} m wide` : ["No points yet", "Click a second point"][seeds.length] ?? "Tracing…";
    fill(panel,
      el("h2", {}, "Trace a missed road"),
      el("p", {}, "Click its two ends, and a point at each sharp bend, in order."),
      el("p", { id: "traced" }, el("b", {}, state)),
      el("div", { class: "row" },
        button("Add road", add, { class: "yes", key: "A", disabled: !road }),
        button("Undo point", back, { key: "U", disabled: !seeds.length }),
        button("Clear", clear, { key: "Esc", disabled: !seeds.length })),
      quiet("An end within 14 m of a street is joined to it. To remove a traced road, undo it in Review."));
  }

  map.on("click", ({ latlng }) => setSeeds([...seeds, [latlng.lng, latlng.lat]]));
  onKeys({ a: add, enter: add, u: back, backspace: back, escape: clear }, signal);
  draw();
}
