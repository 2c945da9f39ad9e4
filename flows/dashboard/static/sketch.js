// Drawing a line or a polygon point by point, and dragging the points of a line.
import { snapped } from "./snapping.js";

const SAME_POINT_PX = 7;

function handle(latlng, className, options) {
  const icon = L.divIcon({ className });
  return L.marker(latlng, { icon, keyboard: false, ...options });
}

function crosses([a, b], [c, d]) {
  const side = (from, to, point) => Math.sign((to.lng - from.lng) * (point.lat - from.lat) - (to.lat - from.lat) * (point.lng - from.lng));
  return side(a, b, c) * side(a, b, d) < 0 && side(c, d, a) * side(c, d, b) < 0;
}

// Each click adds a point. A line ends at a second click on its last point, and a ring at one on its first.
// `done` is then given the points, and the next shape can be begun. A ring cannot be made to cross itself.
export function sketch(map, { style, isRing = false }, done) {
  const points = [];
  const line = L.polyline([], { ...style, interactive: false });
  const hint = L.polyline([], { ...style, interactive: false, dashArray: "5 5" });
  const cursor = handle(map.getCenter(), "handle", { interactive: false, opacity: 0 });
  const corners = L.layerGroup();
  const layers = L.layerGroup([line, hint, cursor, corners]).addTo(map);

  function show() {
    line.setLatLngs(points);
    hint.setLatLngs([]);
    corners.clearLayers();
    for (const point of points) handle(point, "handle", { interactive: false }).addTo(corners);
  }

  function finish() {
    const drawn = points.splice(0);
    show();
    if (drawn.length < 2) return;
    // A shape that could not be stored is given back, unless the next has been begun.
    Promise.resolve(done(drawn)).catch((error) => {
      if (!points.length) points.push(...drawn);
      show();
      throw error;
    });
  }

  const isAt = (point, latlng) => point && map.project(point).distanceTo(map.project(latlng)) <= SAME_POINT_PX;
  const wouldCross = (next) => points.slice(1).some((to, i) => crosses([points[i], to], [points.at(-1), next]));

  function add({ latlng }) {
    const next = snapped(map, latlng);
    if (isRing && isAt(points[0], next)) {
      if (points.length > 2 && !wouldCross(points[0])) finish();
    } else if (isAt(points.at(-1), next)) {
      if (!isRing && points.length > 1) finish();
    } else if (!(isRing && wouldCross(next))) {
      points.push(next);
      show();
    }
  }

  function aim({ latlng }) {
    const next = snapped(map, latlng);
    cursor.setLatLng(next).setOpacity(1);
    hint.setLatLngs(points.length ? [points.at(-1), next] : []);
  }

  const events = { click: add, mousemove: aim };
  map.on(events);
  return {
    finish,
    isUnfinished: () => points.length > 0,
    back() {
      points.pop();
      show();
    },
    stop() {
      map.off(events);
      layers.remove();
    },
  };
}

// Gives each of a line's points a handle, and each stretch a smaller one that adds a point. A right click removes one.
export function reshape(map, latlngs, style) {
  const points = [...latlngs];
  const line = L.polyline(points, { ...style, interactive: false });
  const handles = L.layerGroup();
  const layers = L.layerGroup([line, handles]).addTo(map);

  function draggable(latlng, className, index) {
    const marker = handle(latlng, className, { draggable: true }).addTo(handles);
    return marker.on("dragend", show).on("drag", (event) => {
      points[index] = snapped(map, event.latlng);
      marker.setLatLng(points[index]);
      line.setLatLngs(points);
    });
  }

  function show() {
    line.setLatLngs(points);
    handles.clearLayers();
    points.forEach((point, index) => {
      draggable(point, "handle", index).setZIndexOffset(1000).on("contextmenu", ({ originalEvent }) => {
        originalEvent.preventDefault();
        if (points.length > 2) points.splice(index, 1);
        show();
      });
      if (index === 0) return;
      const middle = L.latLngBounds(points[index - 1], point).getCenter();
      draggable(middle, "handle middle", index).on("dragstart click", () => points.splice(index, 0, middle)).on("click", show);
    });
  }

  show();
  return { points, stop: () => layers.remove() };
}
