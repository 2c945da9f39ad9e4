// Pulls a point onto a line nearby. A Leaflet polyline or polygon takes part if it has the option `snaps`.
const REACH_PX = 12;

// Return the nearest corner within reach, or else the nearest place on a line, or else the point as it is.
export function snapped(map, latlng) {
  const here = map.project(latlng);
  const [corners, feet] = [[], []];
  const reach = L.point(REACH_PX, REACH_PX);
  const around = L.latLngBounds(map.unproject(here.subtract(reach)), map.unproject(here.add(reach)));
  map.eachLayer((layer) => {
    if (!layer.options.snaps || !around.intersects(layer.getBounds())) return;
    const outline = layer.getLatLngs().flat();
    const latlngs = layer instanceof L.Polygon ? [...outline, outline[0]] : outline;
    const points = latlngs.map((corner) => map.project(corner));
    points.forEach((point, i) => {
      corners.push({ latlng: latlngs[i], px: here.distanceTo(point) });
      if (i === 0) return;
      const foot = L.LineUtil.closestPointOnSegment(here, points[i - 1], point);
      feet.push({ latlng: map.unproject(foot), px: here.distanceTo(foot) });
    });
  });
  const nearest = (places) => places.filter(({ px }) => px <= REACH_PX).sort((one, other) => one.px - other.px)[0];
  return (nearest(corners) ?? nearest(feet))?.latlng ?? latlng;
}
