import { toLatLngs, workspace } from "./basemap.js";
import { api, bar, button, choice, el, fill, number, onKeys, quiet, tag, welcome } from "./dom.js";

const KINDS = { new: ["New road", "#ff9f0a"], not_seen: ["Mapped, not seen", "#ff3b30"], shifted: ["Shifted", "#bf7bff"] };
const EXPORTS = { josm: "JOSM", maproulette: "MapRoulette", geojson: "GeoJSON" };
const LISTED = 40;

export async function review(root, context) {
  const { run, signal } = context;
  const changes = await api(`runs/${run.id}/changes`);
  if (signal.aborted) return;
  if (!changes.length) {
    fill(root, welcome("Nothing to review", el("p", {}, "Changes are proposed when a run has both --imagery and --osm, and the two disagree.")));
    return;
  }
  const { panel, map, tiles } = workspace(root, context);
  const streets = tiles("source", 1, { opacity: 0.55 }).addTo(map);
  const line = L.polyline([], { weight: 4, dashArray: "10 10", interactive: false }).addTo(map);
  const history = [];
  let index = Math.max(changes.findIndex((change) => change.status === "open"), 0);
  let queue = Promise.resolve();

  // Keys may be pressed faster than the server answers, so actions wait their turn.
  const inTurn = (action) => () => {
    const done = queue.then(() => signal.aborted || action());
    queue = done.catch(() => {});
    return done.then(() => {});
  };

  async function store(change, status) {
    await api(`runs/${run.id}/changes/${encodeURIComponent(change.change_id)}`, { status });
    const family = (other) => other.change_id.split(".")[0];
    for (const other of changes) if (family(other) === family(change)) other.status = status;
  }

  const decide = (status) => inTurn(async () => {
    const [change, before] = [changes[index], changes[index].status];
    await store(change, status);
    history.push([change, before]);
    const next = [...changes.slice(index), ...changes].find((other) => other.status === "open");
    go(next ? changes.indexOf(next) : index);
  });

  const undo = inTurn(async () => {
    const [change, status] = history.pop() ?? [changes[index], "open"];
    await store(change, status);
    if (change.source === "traced" && status === "open") return context.refresh();
    go(changes.indexOf(change));
  });

  const step = (by) => inTurn(() => go((index + by + changes.length) % changes.length));
  const peek = () => [line, streets].forEach((layer) => (map.hasLayer(layer) ? layer.remove() : layer.addTo(map)));

  function go(to) {
    if (signal.aborted) return;
    const change = changes[(index = to)];
    const [name, color] = KINDS[change.kind];
    line.setLatLngs(toLatLngs(change.points)).setStyle({ color });
    map.fitBounds(line.getBounds(), { padding: [50, 50], maxZoom: 2, animate: false });
    const count = (status) => changes.filter((other) => other.status === status).length;
    const first = Math.max(0, index - 10);
    const row = (other, i) => choice(other === change, () => go(first + i), [
      el("td", {}, KINDS[other.kind][0]), el("td", { class: "number" }, number(other.confidence, 2)), el("td", {}, tag(other.status))]);
    fill(panel,
      el("h2", { id: "change", "data-id": change.change_id }, `${name} `, tag(change.status)),
      el("div", { class: "row" },
        button("Accept", decide("accepted"), { class: "yes", key: "A" }), button("Reject", decide("rejected"), { class: "no", key: "R" }), button("Undo", undo, { key: "U" })),
      el("div", { class: "row" }, button("Back", step(-1), { key: "K" }), button("Skip", step(1), { key: "J" }), button("Hide", peek, { key: "H" })),
      el("p", {}, change.evidence), bar(100 * change.confidence),
      quiet(`Confidence ${number(change.confidence, 2)}, about ${number(change.width_m)} m wide`, change.osm_id && `, OSM way ${change.osm_id}`),
      el("h3", {}, `Export ${count("accepted")} accepted`),
      el("div", { class: "row" }, Object.entries(EXPORTS).map(([kind, label]) => el("a", { class: "button", href: `api/runs/${run.id}/export/${kind}`, download: true }, label))),
      quiet("The next run counts accepted roads and leaves out rejected ones. Nothing is uploaded."),
      el("h3", { id: "left" }, `${count("open")} of ${changes.length} open`),
      el("table", {}, changes.slice(first, first + LISTED).map(row)));
  }

  onKeys({ a: decide("accepted"), r: decide("rejected"), u: undo, j: step(1), k: step(-1), h: peek }, signal);
  go(index);
}
