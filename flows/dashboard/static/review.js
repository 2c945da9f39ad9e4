import { streetKeys, toLatLngs, workspace } from "./basemap.js";
import { api, bar, button, choice, el, fill, menu, number, once, onKeys, quiet, tag, welcome } from "./dom.js";
import { moving } from "./gestures.js";
import { className, VIEWS } from "./names.js";
import { _, language } from "./words.js";
import { reviewer } from "./history.js";

const KINDS = { new: [_("New road"), "#ff9f0a"], not_seen: [_("Mapped, not seen"), "#ff3b30"], shifted: [_("Shifted"), "#bf7bff"] };
const STATUSES = { open: "open", accepted: "accepted", rejected: "rejected", unsure: "can't tell" };
const EXPORTS = { josm: "JOSM", maproulette: "MapRoulette", geojson: "GeoJSON" };
const FOUND_IN = { imagery: _("The imagery shows this."), second_map: _("The second map shows this."), both: _("The imagery and the second map show this.") };
const LISTED = 40;

export async function review(root, context) {
  const { run, signal, listing: { read_only } } = context;
  let { seen, changes } = await api(`runs/${run.id}/review`);
  if (signal.aborted) return;
  if (!changes.length) {
    fill(root, welcome(_("No changes are proposed"),
      el("p", {}, _("Changes are proposed where imagery or a second map disagrees with the map.")),
      !read_only && el("div", { class: "row" }, ["correct", "audit"].map((view) => el("a", { class: "button", href: `#${view}` }, VIEWS[view])))));
    return;
  }
  const { panel, map, tiles, setLegend } = workspace(root, context);
  setLegend([...Object.values(KINDS), ...streetKeys(context.details), [_("other mapped way"), "#e6e6e6"]]);
  const mapped = L.layerGroup([tiles("ways", 1), tiles("source", 2, { opacity: 0.55 })]).addTo(map);
  const line = L.polyline([], { weight: 4, dashArray: "10 10", interactive: false }).addTo(map);
  const [top, hint, rest, exported] = [el("div"), el("div"), el("div"), el("div", { id: "exported" })];
  const wanted = { kind: "", status: "" };
  let editing = null;
  let change = changes.find((other) => other.status === "open") ?? changes[0];

  const byId = (id) => changes.find((other) => other.change_id === id);
  const fits = (other) => Object.entries(wanted).every(([name, value]) => !value || other[name] === value);
  const onward = () => [...changes.slice(changes.indexOf(change) + 1), ...changes.slice(0, changes.indexOf(change))].filter(fits);

  const me = reviewer(context, async () => {
    ({ seen, changes } = await api(`runs/${run.id}/review`));
    if (!changes.length) return context.refresh();
    const same = byId(change.change_id);
    if (editing && same) describe((change = same));
    else go(same ?? changes[0], !same);
    countExported(seen);
  }, { here: () => change.change_id, returnTo: (id) => go(byId(id) ?? change) });

  // The server counts, since it adds the roads that were drawn and leaves out those that the map has. No key waits for it.
  async function countExported(asOf) {
    const found = await api(`runs/${run.id}/export`);
    if (asOf === seen) fill(exported, el("h3", {}, _("Export {0} accepted", found.changes)), found.notes.map((text) => el("p", { class: "notice" }, text)));
  }

  // A verdict is on the change that was in view, as it was, when the key was pressed.
  const decide = (status) => once(() => decideOn(change.change_id, status, seen));
  const decideOn = me.inTurn(async (id, status, asSeen) => {
    if (id !== change.change_id) return;
    const following = onward().map((other) => other.change_id);
    await me.write(`runs/${run.id}/changes/${encodeURIComponent(id)}`, { status, seen: editing?.seen ?? asSeen });
    go(following.map(byId).find((other) => other && fits(other) && (wanted.status || other.status === "open")) ?? change);
  });
  const storeLine = me.inTurn(async (points) => {
    const [edited, following] = [editing, onward().map((other) => other.change_id)];
    if (!edited) return;
    try {
      await me.write(`runs/${run.id}/changes/${encodeURIComponent(change.change_id)}/line`, { points, seen: edited.seen });
    } catch (error) {
      if (error.isStale) edited.seen = seen;
      throw error;
    }
    go(following.map(byId).find((other) => other?.status === "open") ?? change);
  });
  const edit = me.inTurn(() => {
    if (change.kind !== "new") return (location.hash = "#correct"); // the map keeps its place
    go(change, false);
    editing = { ...moving(map, change, storeLine), seen };
    line.setLatLngs([]);
    fill(hint, quiet(_("Drag the points. Enter accepts the road along your line, and Esc leaves it as it was.")), button(_("Accept this line"), editing.finish, { class: "yes", key: "Enter" }));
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
    line.setLatLngs(toLatLngs(change.points)).setStyle({ color: KINDS[change.kind][1] });
    if (moveMap) map.fitBounds(line.getBounds(), { padding: [50, 50], maxZoom: 2, animate: false });
    describe();
  }

  function describe() {
    const [name] = KINDS[change.kind];
    const count = (status) => changes.filter((other) => other.status === status).length;
    const listed = changes.filter(fits);
    const first = Math.max(0, listed.indexOf(change) - 10);
    const row = (other) => choice(other === change, () => go(other), [
      el("td", {}, KINDS[other.kind][0]), el("td", { class: "number" }, number(other.confidence, 2)), el("td", {}, tag(STATUSES[other.status]))]);
    fill(top,
      el("h2", { id: "change", "data-id": change.change_id }, `${name} `, tag(STATUSES[change.status])),
      el("div", { class: "row" },
        !read_only && [button(_("Accept"), decide("accepted"), { class: "yes", key: "A" }), button(_("Reject"), decide("rejected"), { class: "no", key: "R" }),
          button(_("Can't tell"), decide("unsure"), { key: "C" }), button(_("Edit"), edit, { key: "E" }), me.undoButtons()],
        button(_("Back"), step(-1), { key: "K" }), button(_("Skip"), step(0), { key: "J" }), button(_("Hide"), peek, { key: "H" })),
      el("p", {}, language === "en" ? change.evidence : [`${number(change.length_m, 0)} m. `, FOUND_IN[change.found_in]]),
      change.kind === "new" && el("p", { id: "counted", class: "quiet" }, change.is_counted ? _("It is counted as a street.") : _("It is not counted.")), bar(100 * change.confidence),
      quiet([_("Confidence {0}, about {1} m wide", number(change.confidence, 2), number(change.width_m)), change.suggested_highway && _("perhaps {0}", className(change.suggested_highway)), change.osm_id && _("OSM way {0}", change.osm_id)].filter(Boolean).join(", ")),
      change.entries.length > 0 && me.list(change.entries, null, [seen]));
    fill(rest,
      el("h3", { id: "left" }, _("{0} of {1} open", count("open"), changes.length)),
      listed.length ? el("table", {}, listed.slice(first, first + LISTED).map(row)) : quiet(_("No change fits these filters.")),
      exported,
      el("div", { class: "row" }, Object.entries(EXPORTS).map(([kind, label]) => el("a", { class: "button", href: `api/runs/${run.id}/export/${kind}`, download: true }, label))),
      quiet(_("Nothing is uploaded. In JOSM, check each node that has a fixme: a newer map may have undone its join. That file has only the new roads.")));
  }

  const kinds = Object.fromEntries(Object.entries(KINDS).map(([kind, [name]]) => [kind, name]));
  map.on("unload", () => editing?.stop());
  fill(panel, top, hint, me.comment, el("div", { class: "row" }, filter("kind", _("Every kind"), kinds), filter("status", _("Any status"), STATUSES)), rest);
  onKeys({ ...(!read_only && { a: decide("accepted"), r: decide("rejected"), c: decide("unsure"), e: edit }), enter: () => editing?.finish(), escape: () => go(change, false), ...me.undoKeys, j: step(0), k: step(-1), h: peek }, signal);
  go(change);
  await me.start();
}
