// The network in view, as lines that can be picked and snapped to.
import { toLatLngs } from "./basemap.js";
import { api } from "./dom.js";
import { _ } from "./words.js";

const PICK_PX = 10;
const MARGIN = 0.25; // of the view, loaded on each side so that a small pan needs nothing new
const COLOURS = { mapped: "#2896ff", detected: "#ffd60a", byHand: "#50ffaa", way: "#e6e6e6", proposed: "#ff9f0a", removed: "#ff3b30", deadEnd: "#ff5ac8" };

export const toPoint = ({ lat, lng }) => [lng, lat];
export const LINE_KEYS = [
  [_("mapped"), COLOURS.mapped], [_("not on the map"), COLOURS.detected], [_("corrected"), COLOURS.byHand],
  [_("other mapped way"), COLOURS.way], [_("doubtful, not counted"), COLOURS.proposed], [_("removed"), COLOURS.removed], [_("dead end"), COLOURS.deadEnd]];

function styleOf(line) {
  if (line.group === "removed") return { color: COLOURS.removed, weight: 2, dashArray: "2 6" };
  if (line.group === "others") return { color: COLOURS[line.source], weight: 2, dashArray: "6 5" };
  const colour = line.corrected || line.source === "traced" ? "byHand" : line.source === "detected" ? "detected" : "mapped";
  return { color: COLOURS[colour], weight: 2.5, snaps: true };
}

// Return how far a point is from a line in metres, and the direction of the line there.
export function nearestOn(points, [x, y]) {
  const corners = points.map((point) => L.point(point));
  let nearest = { distance: Infinity };
  for (let i = 1; i < corners.length; i++) {
    const distance = L.LineUtil.pointToSegmentDistance(L.point(x, y), corners[i - 1], corners[i]);
    const step = corners[i].subtract(corners[i - 1]);
    if (distance < nearest.distance) nearest = { distance, along: step.divideBy(Math.hypot(step.x, step.y) || 1) };
  }
  return nearest;
}

export function networkLines(map, { run, signal }, overview) {
  const pane = map.createPane("network");
  pane.style.zIndex = 390;
  const drawn = L.layerGroup().addTo(map);
  const plain = { pane: "network", interactive: false };
  const lines = { all: [], seen: 0, tooMany: false, band: null }; // `band` names the width that is shown
  let asked = 0;

  lines.draw = () => {
    drawn.clearLayers();
    const streets = lines.all.filter((line) => line.group === "streets");
    for (const { points, [lines.band]: width_m } of streets.filter((line) => line[lines.band])) {
      const band = { color: "#6ee1ff", opacity: 0.35, weight: width_m * 2 ** map.getZoom(), lineCap: "butt" };
      L.polyline(toLatLngs(points), { ...plain, ...band }).addTo(drawn);
    }
    for (const line of lines.all) L.polyline(toLatLngs(line.points), { ...plain, ...styleOf(line) }).addTo(drawn);
    // Dead ends stand out, as a street that stops just short of another makes no intersection.
    const ends = Object.groupBy(streets.flatMap(({ points }) => [points[0], points.at(-1)]), String);
    for (const meeting of map.getZoom() > -0.6 ? Object.values(ends) : []) {
      const dot = { radius: meeting.length === 2 ? 1.5 : 3, color: "#14201e", weight: 1, fillOpacity: 1, fillColor: meeting.length === 1 ? COLOURS.deadEnd : "#fff" };
      L.circleMarker(toLatLngs(meeting)[0], { ...plain, ...dot }).addTo(drawn);
    }
  };

  lines.load = async () => {
    const [turn, box] = [++asked, map.getBounds().pad(MARGIN)];
    const found = await api(`runs/${run.id}/network?left=${box.getWest()}&bottom=${box.getSouth()}&right=${box.getEast()}&top=${box.getNorth()}`);
    if (turn !== asked || signal.aborted) return;
    lines.all = ["removed", "others", "streets"].flatMap((group) => found[group].map((line) => ({ ...line, group })));
    [lines.seen, lines.tooMany] = [found.seen, found.too_many];
    if (lines.tooMany) overview.addTo(map);
    else overview.remove();
    lines.draw();
  };

  // A counted street is picked before anything else that lies as near.
  lines.at = (point, reach = PICK_PX / 2 ** map.getZoom(), among = lines.all) => {
    const ranked = among.map((line) => [nearestOn(line.points, point).distance + (line.group === "streets" ? 0 : reach / 4), line]);
    return ranked.filter(([distance]) => distance <= reach).sort(([one], [other]) => one - other)[0]?.[1];
  };

  lines.peek = () => (pane.hidden = !pane.hidden);
  return lines;
}
