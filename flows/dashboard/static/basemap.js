// The map is in the run's own metres, so it needs no base map and no reprojection.
import { el, fill } from "./dom.js";
import { addLegend, addSearch, drawAreas } from "./overlays.js";
import { _ } from "./words.js";

export { toLatLngs } from "./overlays.js";

const ZOOMS = { minZoom: -10, maxZoom: 4 };
let lastPlace = null; // kept from view to view

const SOURCES = { osm: _("mapped"), detected: _("not on the map"), traced: _("drawn or traced") };

// The legend of the streets as the server draws them, by `source` or by `width`.
export function streetKeys({ colours }, by = "source") {
  const label = (value) => (by === "width" ? `${value} m +` : SOURCES[value]);
  return Object.entries(colours[by]).filter(([value]) => label(value)).map(([value, rgb]) => [label(value), `rgb(${rgb})`]);
}

export function workspace(root, { run, details, signal }) {
  const [panel, holder] = [el("aside"), el("div", { id: "map" })];
  fill(root, el("div", { class: "workspace" }, panel, holder));
  const [left, bottom, right, top] = details.bounds;
  const bounds = L.latLngBounds([bottom, left], [top, right]);
  const map = L.map(holder, { crs: L.CRS.Simple, ...ZOOMS, zoomSnap: 0.25, attributionControl: false, zoomAnimation: false, fadeAnimation: false });
  holder.leaflet = map; // for scripts that drive the page
  if (lastPlace && bounds.contains(lastPlace[0])) map.setView(...lastPlace);
  else map.fitBounds(bounds);
  L.control.scale({ imperial: false }).addTo(map);
  const credit = L.control({ position: "bottomright" }); // Leaflet's own attribution control would read the credit as HTML
  credit.onAdd = () => el("div", { class: "leaflet-control-attribution" }, run.licences.join(" · "));
  credit.addTo(map);
  const tiles = (name, zIndex, options) =>
    L.tileLayer(`api/runs/${run.id}/tiles/${name}/{z}/{x}/{y}${name === "imagery" && details.backdrop ? `?v=${details.backdrop}` : ""}`, { ...ZOOMS, bounds: bounds.pad(0.2), zIndex, ...options });
  if (run.has_imagery || details.backdrop) tiles("imagery", 0).addTo(map);
  drawAreas(map, { run, signal });
  addSearch(map, { run, signal });
  signal.addEventListener("abort", () => {
    lastPlace = [map.getCenter(), map.getZoom()];
    map.remove().off(); // a resize just before leaves a timer, which would still fire moveend
  });
  return { panel, map, tiles, setLegend: addLegend(map) };
}
