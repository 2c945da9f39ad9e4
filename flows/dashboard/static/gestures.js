// What the pointer does under each tool. Each function starts a gesture, and returns how to `stop` and `finish` it.
import { toPoint } from "./lines.js";
import { reshape, sketch } from "./sketch.js";

const SKETCH = { color: "#ff9f0a", weight: 3 };
const WOBBLE_M = 0.6; // a detected line has more points than anybody would want to drag

export const drawing = (map, done) => sketch(map, { style: SKETCH }, (points) => done(points.map(toPoint)));

export function moving(map, line, done) {
  const corners = L.LineUtil.simplify(line.points.map((point) => L.point(point)), line.source === "detected" ? WOBBLE_M : 0);
  const { points, stop } = reshape(map, corners.map(({ x, y }) => L.latLng(y, x)), SKETCH);
  return { isUnfinished: () => true, finish: () => done(points.map(toPoint)), stop };
}

export function dragging(map, done) {
  const ruler = L.polyline([], { ...SKETCH, interactive: false }).addTo(map);
  const [holder, ended] = [map.getContainer(), new AbortController()];
  const on = (name, handle) => holder.addEventListener(name, (event) => handle(map.mouseEventToLatLng(event), event), { signal: ended.signal });
  let from = null;
  on("pointerdown", (here, event) => (from = event.target.closest(".leaflet-control") ? null : here));
  on("pointermove", (here) => from && ruler.setLatLngs([from, here]));
  on("pointerup", (here) => {
    if (from && !from.equals(here)) done(toPoint(from), toPoint(here));
    from = null;
    ruler.setLatLngs([]);
  });
  map.dragging.disable();
  return {
    stop() {
      ended.abort();
      ruler.remove();
      map.dragging.enable();
    },
  };
}

// Dragging with Shift held gives a box. Unlike the others, this is on for as long as the view is.
export function boxing(map, signal, done) {
  const box = L.rectangle([[0, 0], [0, 0]], { color: "#fff", weight: 1, interactive: false });
  const on = (name, handle) => map.getContainer().addEventListener(name, (event) => handle(map.mouseEventToLatLng(event), event), { signal });
  let from = null;
  on("pointerdown", (here, event) => (from = event.shiftKey ? here : null));
  on("pointermove", (here) => from && box.setBounds([from, here]).addTo(map));
  on("pointerup", () => {
    if (map.hasLayer(box)) done(box.remove().getBounds());
    from = null;
  });
}
