// Drawing a new place's boundary, on a picture of its own files.
import { button, el, quiet } from "./dom.js";
import { sketch } from "./sketch.js";
import { _ } from "./words.js";

const OUTLINE = { color: "#ffd60a" };

// Resolves to the polygons that were drawn, as a GeoJSON file, or to null.
export function drawBoundary({ picture, bounds: [west, south, east, north] }) {
  const holder = el("div", { id: "boundary-map" });
  const use = button(_("Use this boundary"), () => dialog.close("use"), { class: "yes", disabled: true });
  const clear = () => {
    drawn.splice(0).forEach((layer) => layer.remove());
    use.disabled = true;
    while (drawing.isUnfinished()) drawing.back();
  };
  const dialog = el("dialog", { class: "large" },
    el("h2", {}, _("Draw the boundary")), quiet(_("Click each corner, and then the first one again. You may draw several, and each becomes an area.")), holder,
    el("div", { class: "row" }, use, button(_("Start over"), clear), button(_("Close"), () => dialog.close())));
  document.body.append(dialog);
  dialog.showModal();

  const corners = [[south, west], [north, east]];
  const map = L.map(holder, { attributionControl: false, zoomSnap: 0.25, zoomAnimation: false, doubleClickZoom: false }).fitBounds(corners);
  const drawn = [];
  L.imageOverlay(picture, corners).addTo(map);
  L.control.scale({ imperial: false }).addTo(map);
  const drawing = sketch(map, { style: OUTLINE, isRing: true }, (points) => {
    drawn.push(L.polygon(points, { ...OUTLINE, interactive: false, snaps: true }).addTo(map));
    use.disabled = false;
  });

  return new Promise((resolve) => dialog.addEventListener("close", () => {
    const features = drawn.map((layer, i) => ({ ...layer.toGeoJSON(), properties: { name: _("Area {0}", i + 1) } }));
    drawing.stop();
    map.remove().off();
    dialog.remove();
    resolve(dialog.returnValue === "use" ? new File([JSON.stringify({ type: "FeatureCollection", features })], "boundary.geojson") : null);
  }));
}
