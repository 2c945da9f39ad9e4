import { streetKeys, toLatLngs, workspace } from "./basemap.js";
import { className, corrections, named, widthSource } from "./names.js";
import { api, el, facts, fill, legend, number, quiet, when } from "./dom.js";
import { _ } from "./words.js";

const EXTRAS = { surface: _("Road surface"), probability: _("Road probability"), gaps: _("Repaired gaps"), intersections: _("Intersections"), ways: _("Other mapped ways"), street_land: _("Street land"), urban_extent: _("Urban extent"), open_country: _("Open country, not counted"), open_space: _("Open space, and the ground it serves") };
const LAND_SOURCES = { parcels: _("the gap between parcels"), given: _("a known right of way"), learnt: _("a learnt allowance"), default: _("the default allowance"), buildings: _("the room between buildings"), in_parcel: _("none: it runs through a parcel"), bridge: _("none: it is a bridge") };
const DIFFERENCES = { gained: "#3cf07a", lost: "#ff3b30", widened: "#ff9f0a", narrowed: "#bf7bff", reclassed: "#00c7be", renamed: "#ff8ad8", moved: "#ffffff" };

function describe({ layer, fields }) {
  if (layer === "intersections") return facts([[_("Streets that meet"), String(fields.streets)], [_("Nodes merged"), String(fields.nodes)]]);
  return facts([
    [_("Name"), fields.name], [_("Class"), className(fields.highway)], [_("Source"), named(fields.source)], [_("OSM way"), fields.osm_id?.toString()],
    [_("Length"), `${number(fields.length_m, 0)} m`],
    [_("Width"), _("{0} m ({1} to {2})", number(fields.width_m), number(fields.width_low_m), number(fields.width_high_m))],
    [_("Width from"), widthSource(fields.width_source)], [_("Confidence"), number(fields.confidence, 2)],
    [_("Right of way"), fields.right_of_way_m && `${number(fields.right_of_way_m)} m`],
    [_("Land"), fields.land_width_m && _("{0} m ({1} to {2})", number(fields.land_width_m), number(fields.land_width_low_m), number(fields.land_width_high_m))],
    [_("Land from"), LAND_SOURCES[fields.right_of_way_source]],
    [_("Corrected"), corrections(fields.corrected)], [_("Repaired"), fields.repaired && `${number(fields.repaired_m, 0)} m`],
  ].filter(([, value]) => value));
}

export function map(root, context) {
  const { run, details, finished, signal } = context;
  const { panel, map, tiles, setLegend } = workspace(root, context);
  const [picked, compared] = [el("div", { id: "details" }, quiet(_("Click a street or an intersection."))), el("div", { id: "comparison" })];
  const [highlight, differences] = [L.layerGroup().addTo(map), L.layerGroup().addTo(map)];
  let streets = null;

  function colourBy(name) {
    streets?.remove();
    streets = name && tiles(name, 3).addTo(map);
    setLegend(name ? streetKeys(details, name) : []);
  }

  function toggle([name, label], index) {
    const layer = tiles(name, name === "street_land" ? 1 : index < 2 ? index + 1 : index + 2);
    const own = el("div");
    if (name === "intersections") layer.addTo(map);
    function onchange({ target: { checked } }) {
      if (checked) layer.addTo(map);
      else layer.remove();
      fill(own, checked && name === "street_land" && legend(Object.entries(details.colours.land).map(([kind, rgb]) => [_(kind), `rgb(${rgb})`])));
    }
    return [el("label", {}, el("input", { type: "checkbox", checked: name === "intersections", onchange }), ` ${label}`), own];
  }

  async function compare(id) {
    differences.clearLayers();
    fill(compared, id && quiet(_("Comparing…")));
    if (!id) return;
    const { summary, lines } = await api(`runs/${run.id}/diff/${id}`).finally(() => fill(compared));
    if (signal.aborted) return;
    for (const line of lines) L.polyline(toLatLngs(line.points), { color: DIFFERENCES[line.change], weight: 6, interactive: false }).addTo(differences);
    fill(compared, legend(Object.entries(DIFFERENCES).map(([name, colour]) => [`${named(name)} ${number(summary[`${name}_km`], 2)} km`, colour])),
      quiet(_("{0}% of the streets changed.", number(summary.changed_pct))));
  }

  map.on("click", async ({ latlng }) => {
    const found = await api(`runs/${run.id}/pick?x=${latlng.lng}&y=${latlng.lat}&within_m=${Math.min(12 / 2 ** map.getZoom(), 2000)}`);
    if (signal.aborted) return;
    highlight.clearLayers();
    fill(picked, found ? describe(found) : quiet(_("There is no street here.")));
    const style = { color: "#fff", weight: 5, interactive: false };
    if (found) (found.points.length > 1 ? L.polyline(toLatLngs(found.points), style) : L.circleMarker(toLatLngs(found.points)[0], style)).addTo(highlight);
  });

  const has = { probability: run.has_imagery, ...Object.fromEntries(["street_land", "urban_extent", "open_country", "open_space"].map((name) => [name, details.layers.includes(name)])) };
  const others = finished.filter((other) => other.id !== run.id);
  fill(panel,
    el("h2", {}, _("Map")),
    el("select", { "aria-label": _("Streets"), onchange: (event) => colourBy(event.target.value) },
      el("option", { value: "source" }, _("Streets by source")), el("option", { value: "width" }, _("Streets by width")), el("option", { value: "" }, _("No streets"))),
    Object.entries(EXTRAS).filter(([name]) => has[name] ?? true).flatMap(toggle),
    el("h3", {}, _("Details")), picked,
    el("h3", {}, _("Compare")),
    others.length
      ? el("select", { "aria-label": _("Compare with"), onchange: (event) => compare(event.target.value) },
        el("option", { value: "" }, _("Change since…")), others.map((other) => el("option", { value: other.id }, when(other.started))))
      : quiet(_("There is only one run so far.")),
    compared);
  colourBy("source");
}
