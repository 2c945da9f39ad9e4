// Drawing a new place's boundary, on a picture of its own files.
import { button, el, quiet } from "./dom.js";

// Resolves to the polygons that were drawn, as a GeoJSON file, or to null.
export function drawBoundary({ picture, bounds: [west, south, east, north] }) {
  const holder = el("div", { id: "boundary-map" });
  const use = button("Use this boundary", () => dialog.close("use"), { class: "yes", disabled: true });
  const start = () => map.pm.enableDraw("Polygon", { tooltips: false, allowSelfIntersection: false, pathOptions: { color: "#ffd60a" }, templineStyle: { color: "#ffd60a" }, hintlineStyle: { color: "#ffd60a", dashArray: "5 5" } });
  const clear = () => { drawn.splice(0).forEach((layer) => layer.remove()); use.disabled = true; start(); };
  const dialog = el("dialog", { class: "large" },
    el("h2", {}, "Draw the boundary"), quiet("Click each corner, and then the first one again. Each polygon becomes an area."), holder,
    el("div", { class: "row" }, use, button("Add another area", start), button("Start over", clear), button("Close", () => dialog.close())));
  document.body.append(dialog);
  dialog.showModal();

  const corners = [[south, west], [north, east]];
  const map = L.map(holder, { attributionControl: false, zoomSnap: 0.25, zoomAnimation: false }).fitBounds(corners);
  const drawn = [];
  L.imageOverlay(picture, corners, { pmIgnore: true }).addTo(map);
  L.control.scale({ imperial: false }).addTo(map);
  map.on("pm:create", ({ layer }) => { drawn.push(layer); use.disabled = false; });
  start();

  return new Promise((resolve) => dialog.addEventListener("close", () => {
    const features = drawn.map((layer, i) => ({ ...layer.toGeoJSON(), properties: { name: `Area ${i + 1}` } }));
    map.pm.disableDraw();
    map.remove().off();
    dialog.remove();
    resolve(dialog.returnValue === "use" ? new File([JSON.stringify({ type: "FeatureCollection", features })], "boundary.geojson") : null);
  }));
}
