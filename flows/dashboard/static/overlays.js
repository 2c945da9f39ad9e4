// What every map has: the areas' outlines and names, a legend, and a search for areas, streets and coordinates.
import { api, button, el, fill, legend, quiet } from "./dom.js";
import { named } from "./names.js";
import { _ } from "./words.js";

const OUTLINE = { color: "#fff", weight: 1.5, opacity: 0.75, dashArray: "6 5", fill: false, interactive: false };
const NAMED_FROM_PX = 90; // an area that is narrower than this on the screen has no room for its name
const FOUND = { color: "#fff", weight: 6, opacity: 0.8, interactive: false };
const FOUND_FOR_MS = 4000;

export const toLatLngs = (points) => points.map(([x, y]) => [y, x]);

function control(map, position, content) {
  const added = L.control({ position });
  added.onAdd = () => content;
  L.DomEvent.disableClickPropagation(content);
  L.DomEvent.disableScrollPropagation(content);
  added.addTo(map);
}

export async function drawAreas(map, { run, signal }) {
  const areas = await api(`runs/${run.id}/areas`);
  if (signal.aborted) return;
  const names = L.layerGroup().addTo(map);
  const outlines = areas.map((area) => L.polygon(area.rings.map(toLatLngs), OUTLINE).addTo(map));

  function drawNames() {
    names.clearLayers();
    areas.forEach((area, index) => {
      const bounds = outlines[index].getBounds();
      const widthPx = (bounds.getEast() - bounds.getWest()) * 2 ** map.getZoom();
      const [place] = toLatLngs([area.label_at]);
      if (areas.length < 2 || widthPx < NAMED_FROM_PX || !map.getBounds().contains(place)) return;
      const icon = L.divIcon({ className: "area-name", html: el("span", {}, area.name), iconSize: [0, 0] });
      L.marker(place, { icon, interactive: false, keyboard: false }).addTo(names);
    });
  }
  map.on("moveend", drawNames);
  drawNames();
}

// Return a function that sets the legend's entries, each a name and a colour.
export function addLegend(map) {
  const entries = el("div");
  const isWide = map.getSize().x > 600;
  control(map, "bottomleft", el("details", { class: "map-box map-legend", open: isWide }, el("summary", {}, _("Legend")), entries));
  return (shown) => fill(entries, legend([...shown, [_("area boundary"), OUTLINE.color]]));
}

export function addSearch(map, { run, signal }) {
  const results = el("div", { class: "results" });
  const field = el("input", { type: "search", placeholder: _("Find a street or an area"), "aria-label": _("Search"), maxlength: 200 });

  function go({ lines }) {
    const found = L.polyline(lines.map(toLatLngs), FOUND).addTo(map);
    map.fitBounds(found.getBounds(), { padding: [60, 60], maxZoom: 1, animate: false });
    setTimeout(() => signal.aborted || found.remove(), FOUND_FOR_MS);
    fill(results);
    field.blur();
  }

  async function search(event) {
    event.preventDefault();
    if (!field.value.trim()) return fill(results);
    const places = await api(`runs/${run.id}/search?text=${encodeURIComponent(field.value)}`);
    if (signal.aborted) return;
    if (places.length === 1) return go(places[0]);
    const choices = places.map((place) => button(`${place.name} (${named(place.kind)})`, () => go(place), { type: "button" }));
    fill(results, places.length ? choices : quiet(_("Nothing has that name. Latitude and longitude work too.")));
  }

  control(map, "topright", el("form", { class: "map-box map-search", role: "search", onsubmit: search }, field, results));
}

// A small map of all the areas, with a dot where some rings lie.
export function locator(areas, rings) {
  const points = areas.flatMap((area) => area.rings.flat());
  const bounds = L.bounds(points.map(([x, y]) => [x, -y]));
  const size = bounds.getSize();
  const unit = Math.max(size.x, size.y) / 100;
  const path = (own) => own.map((ring) => `M${ring.map(([x, y]) => `${x},${-y}`).join(" ")}Z`).join("");
  const middle = L.bounds(rings.flat().map(([x, y]) => [x, -y])).getCenter();
  const viewBox = [bounds.min.x - 4 * unit, bounds.min.y - 4 * unit, size.x + 8 * unit, size.y + 8 * unit].join(" ");
  return el("svg", { class: "locator", viewBox, role: "img", "aria-label": _("Where the plot lies") },
    areas.map((area) => el("path", { d: path(area.rings), fill: "#e6ebe8", stroke: "#8b9491", "stroke-width": 0.7 * unit })),
    el("circle", { cx: middle.x, cy: middle.y, r: 4 * unit, fill: "#b5432b" }));
}
