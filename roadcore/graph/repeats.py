"""Removes a street that is drawn twice with different vertices, as when a numbered route is laid over it."""

from collections import defaultdict
from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.frames import is_ramp
from roadcore.graph.levels import levels
from roadcore.graph.polylines import length, runs
from roadcore.graph.vertices import as_complex, insert_points, move_vertices

SAME_M = 1.5
"""Two streets on one level cannot lie this near each other, so such lines are one street."""
_ALONGSIDE_M = 8.0
"""Lines that merely cross are near each other for less than this."""
_SHORTEST_PART_M = 30.0
"""Lines that merge at a sharp angle are near each other for less than this."""
_SHORTEST_LINE_M = 5.0


def without_repeats(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut out of each line the stretches that lie on a line before it. Whatever joined them then joins that line."""
    lines = frame.geometry.to_numpy()
    ramps = is_ramp(frame)
    parts: dict[int, list[Array]] = {}
    loose: dict[int, Array] = {}
    kept_by = _lines_alongside(lines, levels(frame))
    for line in sorted(kept_by):
        kept = [shapely.LineString(xy) for other in kept_by[line] for xy in parts.get(other, [_xy(lines[other])])]
        xy, repeated = _repeated_steps(lines[line], shapely.MultiLineString(kept), whole_only=ramps[line])
        if repeated.any():
            parts[line] = [xy[start : stop + 1] for start, stop in runs(~repeated)]
            loose[line] = np.vstack([xy[start : stop + 1] for start, stop in runs(repeated)])
    if not parts:
        return frame
    owners = np.array([line for line in range(len(lines)) for _ in parts.get(line, [None])])
    left = np.array(lines[owners], object)
    for line, pieces in parts.items():
        left[owners == line] = [shapely.LineString(xy) for xy in pieces]
    hosts = {line: np.flatnonzero(np.isin(owners, kept_by[line])) for line in loose}
    return frame.iloc[owners].set_geometry(_reattached(left, loose, hosts), crs=frame.crs)


def _xy(line: BaseGeometry | Array) -> Array:
    return np.asarray(shapely.get_coordinates(line))


def _lines_alongside(lines: Array, level: Array) -> dict[int, list[int]]:
    """Return, for each line that runs along earlier ones on its level, those lines.

    Where two lines run together with different vertices, a vertex of one lies beside the other without being one of
    its own. That is rare and quick to find, so only such pairs are measured.
    """
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    vertex, beside = shapely.STRtree(lines).query(shapely.points(xy), predicate="dwithin", distance=SAME_M)
    place = np.unique(as_complex(xy), return_inverse=True)[1]
    is_own = np.isin(place[vertex] * len(lines) + beside, place * len(lines) + owner)
    pairs = np.column_stack([owner[vertex], beside])[~is_own]
    earlier, later = np.unique(np.sort(pairs[level[pairs[:, 0]] == level[pairs[:, 1]]], axis=1), axis=0).T
    together = shapely.length(shapely.intersection(lines[earlier], shapely.buffer(lines[later], SAME_M, quad_segs=2)))
    shorter = np.minimum(shapely.length(lines[earlier]), shapely.length(lines[later]))
    is_alongside = together >= np.clip(0.9 * shorter, _SHORTEST_LINE_M * 0.9, _ALONGSIDE_M)
    found = defaultdict(list)
    for kept, line in zip(earlier[is_alongside].tolist(), later[is_alongside].tolist(), strict=True):
        found[line].append(kept)
    return found


def _repeated_steps(line: shapely.LineString, kept: shapely.MultiLineString, *, whole_only: bool) -> tuple[Array, Mask]:
    """Return a line's vertices, with more where the kept lines may join or leave it, and which steps lie on those."""
    corners = shapely.points(_xy(kept))
    is_new = shapely.dwithin(corners, line, SAME_M) & ~shapely.dwithin(corners, shapely.multipoints(_xy(line)), SAME_M)
    feet = _xy(
        shapely.line_interpolate_point(line, np.unique(shapely.line_locate_point(line, np.asarray(corners)[is_new])))
    )
    xy = _xy(insert_points(np.array([line]), np.zeros(len(feet), int), feet)[0])
    steps = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1))
    repeated = np.asarray(shapely.covers(kept.buffer(SAME_M), steps))
    if repeated.all():
        return xy, repeated & (line.length >= _SHORTEST_LINE_M)
    for start, stop in runs(repeated):
        repeated[start:stop] = not whole_only and length(xy[start : stop + 1]) >= _SHORTEST_PART_M
    return xy, repeated


def _reattached(lines: Array, loose: dict[int, Array], hosts: dict[int, Array]) -> Array:
    """Move each vertex of a removed stretch that another line has too onto the line that stands for that stretch."""
    used = set(as_complex(_xy(lines)).tolist())
    moves: dict[complex, Array] = {}
    owners, feet = [], []
    for line, xy in loose.items():
        for point, host, foot in _footholds(lines, xy[[place in used for place in as_complex(xy)]], hosts[line]):
            if moves.setdefault(complex(*point), foot) is foot:
                owners.append(host)
                feet.append(foot)
    if not moves:
        return lines
    return move_vertices(insert_points(lines, np.array(owners), np.array(feet)), moves)


def _footholds(lines: Array, points: Array, hosts: Array) -> Iterator[tuple[Array, int, Array]]:
    """Yield each point with the nearest host and its place on it: a vertex if one is near, so that no stub is left."""
    for point in points if len(hosts) else ():
        host = int(hosts[shapely.distance(lines[hosts], shapely.Point(point)).argmin()])
        corners = _xy(lines[host])
        distances = np.hypot(*(corners - point).T)
        if distances.min() <= 2 * SAME_M:
            yield point, host, corners[distances.argmin()]
        else:
            yield point, host, _xy(shapely.shortest_line(lines[host], shapely.Point(point)))[0]
