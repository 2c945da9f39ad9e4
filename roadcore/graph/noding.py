"""Cuts lines at their junctions, so that those which meet share an end exactly."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, is_ramp
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import as_complex, insert_points, length, line_ends, move_vertices, runs
from roadcore.graph.snapping import (
    CROSSING,
    NEAR_MISS,
    OVERSHOOT,
    Repair,
    has_many_faults,
    tolerance_for,
    with_gaps_closed,
    with_pieces_joined,
    without_overshoots,
)
from roadcore.graph.tags import crossing_on_one_level, is_structure, levels, part_levels, with_roundabouts
from roadcore.notes import understood
from roadcore.text import counted, listed

_TOUCHING_M = 0.75
"""Lines this near each other were meant to touch, and differ by rounding."""
_MOST_SLIPS_OF_OSM = 0.02
_MOST_BRIDGES = 0.05
"""Crossings with no vertex, for each line end, above which a file is taken to have no vertices at its junctions."""
_NOTABLE_M = 10
_CALLED = {NEAR_MISS: "loose end", OVERSHOOT: "overshoot", CROSSING: "unmarked crossing"}
SAME_M = 1.5
"""Two streets on one level cannot lie this near each other, so such lines are one street."""
_ALONGSIDE_M = 8.0
"""Lines that merely cross are near each other for less than this."""
_SHORTEST_PART_M = 30.0
"""Lines that merge at a sharp angle are near each other for less than this."""
_SHORTEST_LINE_M = 5.0


class Noded(NamedTuple):
    """Lines that run between junctions, and the points at which they were mended, with their `kind` and `size_m`."""

    streets: gpd.GeoDataFrame
    mended: gpd.GeoDataFrame
    is_snapped: bool
    """Whether the ways had no topology of their own."""


def split_at_shared_points(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut lines wherever they share a vertex, and drop repeated pieces. Crossings without one stay bridges."""
    pieces = cut_at_shared_points(frame)
    is_repeat = pd.Series(shapely.to_wkb(shapely.normalize(pieces.geometry.to_numpy()))).duplicated().to_numpy()
    return pieces[~is_repeat].reset_index(drop=True)


def cut_at_shared_points(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut lines wherever they share a vertex, and keep every piece."""
    frame = frame[frame.length > 0]
    if frame.empty:
        return frame
    xy, owner = shapely.get_coordinates(shapely.remove_repeated_points(frame.geometry.to_numpy()), return_index=True)
    _, place, uses = np.unique(as_complex(xy), return_inverse=True, return_counts=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    cut = (uses[place] > 1) & ~first & ~np.roll(first, -1)
    source = np.repeat(np.arange(len(xy)), 1 + cut)  # a cut vertex ends one piece and starts the next
    starts = first[source] | np.concatenate([[False], np.diff(source) == 0])
    pieces = shapely.linestrings(xy[source], indices=starts.cumsum() - 1)
    return cast(gpd.GeoDataFrame, frame.iloc[owner[source][starts]].set_geometry(pieces, crs=frame.crs))


def _connect_by_geometry(frame: gpd.GeoDataFrame, touching_m: float) -> tuple[gpd.GeoDataFrame, Repair]:
    """Give shared vertices to lines that have no node ids: touching ends, ends on a side, crossings on one level.

    A file with no level tags whose junctions nearly all have their vertices keeps its crossings as bridges.
    """
    frame = with_pieces_joined(frame)
    frame = with_pieces_joined(frame.set_geometry(_snap_ends(frame.geometry.to_numpy(), touching_m), crs=frame.crs))
    frame = frame[frame.length > 0]
    level, on_structure, lines = levels(frame), is_structure(frame), frame.geometry.to_numpy()
    ends = np.unique(line_ends(lines).xy.reshape(-1, 2), axis=0)
    end, touched = shapely.STRtree(lines).query(shapely.points(ends), predicate="dwithin", distance=touching_m)
    lines = insert_points(lines, touched, ends[end])
    one, other = crossing_on_one_level(lines, level, among=~on_structure)
    has_levels = frame.reindex(columns=["bridge", "tunnel", "layer"]).notna().any(axis=None)
    points, pair = shapely.get_coordinates(shapely.intersection(lines[one], lines[other]), return_index=True)
    unmarked = points[~np.isin(as_complex(points), as_complex(shapely.get_coordinates(lines)))]
    if has_levels or len(one) > _MOST_BRIDGES * len(ends):
        lines = insert_points(lines, np.concatenate([one[pair], other[pair]]), np.vstack([points, points]))
        if len(unmarked) and not has_levels:
            understood("osm", "No line has a level (columns.level), so lines that cross are taken to meet.")
    elif len(unmarked):
        understood(
            "osm", f"Taken for bridges, as the lines share no vertex there: {counted(len(unmarked), 'crossing')}."
        )
        unmarked = unmarked[:0]
    return part_levels(frame.set_geometry(lines, crs=frame.crs)), Repair(CROSSING, unmarked, np.zeros(len(unmarked)))


def _snap_ends(lines: Array, within_m: float) -> Array:
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    ends = np.flatnonzero(first | np.roll(first, -1))
    pairs = KDTree(xy[ends]).query_pairs(within_m, output_type="ndarray")
    groups = linked_groups(pairs, len(ends))
    xy[ends] = xy[ends[np.unique(groups, return_index=True)[1]]][groups]
    return np.asarray(shapely.linestrings(xy, indices=owner))


def node_ways(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return lines that run between junctions, with each street once."""
    return node_and_snap(ways).streets


def node_and_snap(ways: gpd.GeoDataFrame, others: Array | None = None, snap_m: float | None = None) -> Noded:
    """Cut ways at their junctions. Those that have a topology keep exactly that, and any others are mended.

    `others` are the lines of the ways that are no streets. `snap_m` is the tolerance, which by default suits the file.
    """
    others = np.empty(0, object) if others is None else others
    is_noded = ways["is_noded"].any() if "is_noded" in ways else "nodes" in ways and ways["nodes"].map(len).any()
    ways = ways[ways.length > 0].drop(columns=["is_noded", "is_area"], errors="ignore").reset_index(drop=True)
    if ways.empty:
        return Noded(ways, _places([], ways.crs), is_snapped=False)
    ways = ways.assign(place_in_file=ways.index).iloc[_best_first(ways)]
    is_snapped = not is_noded and (snap_m is not None or not _has_the_topology_of_osm(ways, others))
    pieces, repairs = _mended(ways, others, snap_m) if is_snapped else (_cut(ways), [])
    streets = pieces.sort_values("place_in_file", kind="stable").drop(columns="place_in_file").reset_index(drop=True)
    return Noded(with_roundabouts(streets), _places(repairs, ways.crs), is_snapped)


def _has_the_topology_of_osm(ways: gpd.GeoDataFrame, others: Array) -> bool:
    """Tell OSM's ways, exported with their ids and every vertex, from those that were since redrawn or generalised."""
    if "osm_id" not in ways or ways["osm_id"].isna().any():
        return False
    pieces = split_at_shared_points(ways)
    lines = pieces.geometry.to_numpy()
    crossings = len(crossing_on_one_level(lines, levels(pieces))[0])
    ends = line_ends(lines)
    tips = shapely.points(ends.xy[ends.degree == 1])
    touching = len(shapely.STRtree(lines).query(tips, "dwithin", _TOUCHING_M)[0]) - len(tips)
    is_sound = crossings + touching <= _MOST_SLIPS_OF_OSM * len(lines) and not has_many_faults(pieces, others)
    return bool(is_sound and part_levels(ways).geometry.equals(ways.geometry))


def _cut(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    pieces = split_at_shared_points(without_repeats(ways))
    if (repeated_m := ways.length.sum() - pieces.length.sum()) > _NOTABLE_M:
        understood("osm", f"Counted once, though drawn twice: {repeated_m / 1000:,.2f} km of street.")
    return pieces


def _mended(ways: gpd.GeoDataFrame, others: Array, snap_m: float | None) -> tuple[gpd.GeoDataFrame, list[Repair]]:
    connected, crossings = _connect_by_geometry(ways, _TOUCHING_M if snap_m is None else min(snap_m, _TOUCHING_M))
    pieces = _cut(connected)
    within_m = tolerance_for(pieces, others) if snap_m is None else snap_m
    trimmed, overshoots = without_overshoots(pieces, within_m, others)
    joined, gaps = with_gaps_closed(trimmed, within_m, others)
    repairs = [gaps, overshoots, crossings]
    if done := [counted(len(repair.xy), _CALLED[repair.kind]) for repair in repairs if len(repair.xy)]:
        understood(
            "osm",
            f"Mended, within {within_m:g} m (indicators.snap_m): {listed(done)}. The layer `mended` shows where.",
        )
    return split_at_shared_points(joined), repairs


def _places(repairs: list[Repair], crs: Any) -> gpd.GeoDataFrame:
    rows = [(repair.kind, size_m.round(2)) for repair in repairs for size_m in repair.size_m]
    points = [shapely.Point(xy) for repair in repairs for xy in repair.xy]
    return gpd.GeoDataFrame(pd.DataFrame(rows, columns=["kind", "size_m"]), geometry=points, crs=crs)


def _best_first(ways: gpd.GeoDataFrame) -> Array:
    """Order ways by how much they say, so that which of two copies is kept does not depend on the file's order."""
    tags = ways.reindex(columns=["highway", "name", "lanes", "width", "bridge", "tunnel"])
    is_classed = tags["highway"].notna() & (tags["highway"] != "road")
    text = [pd.factorize(tags[column], sort=True)[0] for column in ("name", "highway")]
    length_m, said = ways.length.round(1).to_numpy(), tags.notna().sum(axis=1).to_numpy()
    return np.lexsort((*text, *ways.bounds.round(1).to_numpy().T, length_m, -said, ~is_classed.to_numpy()))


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
