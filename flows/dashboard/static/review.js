import { streetKeys, toLatLngs, workspace } from "./basemap.js";
import { api, bar, button, choice, el, fill, menu, number, once, onKeys, quiet, tag, welcome } from "./dom.js";
import { moving } from "./gestures.js";
import { reviewer } from "./history.js";

const KINDS = { new: ["New road", "#ff9f0a"], not_seen: ["Mapped, not seen", "#ff3b30"], shifted: ["Shifted", "#bf7bff"] };
const STATUSES = { open: "open", accepted: "accepted", rejected: "rejected", unsure: "can't tell" };
const EXPORTS = { josm: "JOSM", maproulette: "MapRoulette", geojson: "GeoJSON" };
const LISTED = 40;

export async function review(root, context) {
  const { run, signal } = context;
  let { seen, changes } = await api(`runs/${run.id}/review`);
  if (signal.aborted) return;
  if (!changes.length) {
    fill(root, welcome("No changes are proposed",
      el("p", {}, "Changes are proposed when a run has both --imagery and --osm, and the two disagree."),
      el("p", {}, "On any run you can ", el("a", { href: "#correct" }, "correct the streets"), " or ", el("a", { href: "#audit" }, "audit the figures"), ".")));
    return;
  }
  const { panel, map, tiles, setLegend } = workspace(root, context);
  setLegend([...Object.values(KINDS), ...streetKeys(context.details), ["other mapped way", "#e6e6e6"]]);
  const mapped = L.layerGroup([tiles("ways", 1), tiles("source", 2, { opacity: 0.55 })]).addTo(map);
  const line = L.polyline([], { weight: 4, dashArray: "10 10", interactive: false }).addTo(map);
  const [top, hint, rest, exported] = [el("div"), el("div"), el("div"), el("div", { id: "exported" })];
  const wanted = { kind: "", status: "" };
  let editing = null;
  let change = changes.find((other) => other.status === "open") ?? changes[0];

  const byId = (id) => changes.find((other) => other.change_id === id);
  const fits = (other) => Object.entries(wanted).every(([name, value]) => !value || other[name] === value);
  const onward = () => [...changes.slice(changes.indexOf(change) + 1), ...changes.slice(0, changes.indexOf(change))].filter(fits);

  const me = reviewer(signal, async () => {
    ({ seen, changes } = await api(`runs/${run.id}/review`));
    if (!changes.length) return context.refresh();
    const same = byId(change.change_id);
    if (!editing || !same) go(same ?? changes[0], !same);
    countExported(seen);
  }, { here: () => change.change_id, returnTo: (id) => go(byId(id) ?? change) });

  // The server counts, since it adds the roads that were drawn and leaves out those that the map has. No key waits for it.
  async function countExported(asOf) {
    const found = await api(`runs/${run.id}/export`);
    if (asOf === seen) fill(exported, el("h3", {}, `Export ${found.changes} accepted`), found.notes.map((text) => el("p", { class: "notice" }, text)));
  }

  const decide = (status) => once(me.inTurn(async () => {
    const { change_id } = change;
    await me.write(`runs/${run.id}/changes/${encodeURIComponent(change_id)}`, { status, seen });
    go(onward().find((other) => wanted.status || other.status === "open") ?? change);
  }));
  const storeLine = me.inTurn(async (points) => {
    await me.write(`runs/${run.id}/changes/${encodeURIComponent(change.change_id)}/line`, { points, seen });
    go(onward().find((other) => other.status === "open") ?? change);
  });
  const edit = me.inTurn(() => {
    if (change.kind !== "new") return (location.hash = "#correct"); // the map keeps its place
    go(change, false);
    editing = moving(map, change, storeLine);
    line.setLatLngs([]);
    fill(hint, quiet("Drag the points. Enter accepts the road along your line, and Esc leaves it as it was."), button("Accept this line", editing.finish, { class: "yes", key: "Enter" }));
  });
  const step = (end) => me.inTurn(() => go(onward().at(end) ?? change));
  const peek = () => [line, mapped].forEach((layer) => (map.hasLayer(layer) ? layer.remove() : layer.addTo(map)));
  const filter = (name, label, options) => menu(label, { "": label, ...options }, (value) => {
    wanted[name] = value;
    go(changes.find(fits) ?? change);
  });

  function go(to, moveMap = true) {
    if (signal.aborted) return;
    editing?.stop();
    [change, editing] = [to, null];
    fill(hint);
    const [name, color] = KINDS[change.kind];
    line.setLatLngs(toLatLngs(change.points)).setStyle({ color });
    if (moveMap) map.fitBounds(line.getBounds(), { padding: [50, 50], maxZoom: 2, animate: false });
    const count = (status) => changes.filter((other) => other.status === status).length;
    const listed = changes.filter(fits);
    const first = Math.max(0, listed.indexOf(change) - 10);
    const row = (other) => choice(other === change, () => go(other), [
      el("td", {}, KINDS[other.kind][0]), el("td", { class: "number" }, number(other.confidence, 2)), el("td", {}, tag(STATUSES[other.status]))]);
    fill(top,
      el("h2", { id: "change", "data-id": change.change_id }, `${name} `, tag(STATUSES[change.status])),
      el("div", { class: "row" },
        button("Accept", decide("accepted"), { class: "yes", key: "A" }), button("Reject", decide("rejected"), { class: "no", key: "R" }),
        button("Can't tell", decide("unsure"), { key: "C" }), button("Edit", edit, { key: "E" }), me.undoButtons(),
        button("Back", step(-1), { key: "K" }), button("Skip", step(0), { key: "J" }), button("Hide", peek, { key: "H" })),
      el("p", {}, change.evidence), bar(100 * change.confidence),
      quiet(`Confidence ${number(change.confidence, 2)}, about ${number(change.width_m)} m wide`, change.suggested_highway && `, perhaps ${change.suggested_highway}`, change.osm_id && `, OSM way ${change.osm_id}`),
      change.entries.length > 0 && me.list(change.entries));
    fill(rest,
      el("h3", { id: "left" }, `${count("open")} of ${changes.length} open`),
      listed.length ? el("table", {}, listed.slice(first, first + LISTED).map(row)) : quiet("No change fits these filters."),
      exported,
      el("div", { class: "row" }, Object.entries(EXPORTS).map(([kind, label]) => el("a", { class: "button", href: `api/runs/${run.id}/export/${kind}`, download: true }, label))),
      quiet("Nothing is uploaded. In JOSM, check each node that has a fixme: a newer map may have undone its join. That file has only the new roads."));
  }

  const kinds = Object.fromEntries(Object.entries(KINDS).map(([kind, [name]]) => [kind, name]));
  map.on("unload", () => editing?.stop());
  fill(panel, top, hint, me.comment, el("div", { class: "row" }, filter("kind", "Every kind", kinds), filter("status", "Any status", STATUSES)), rest);
  onKeys({ a: decide("accepted"), r: decide("rejected"), c: decide("unsure"), e: edit, enter: () => editing?.finish(), escape: () => go(change, false), ...me.undoKeys, j: step(0), k: step(-1), h: peek }, signal);
  go(change);
  await me.start();
}
