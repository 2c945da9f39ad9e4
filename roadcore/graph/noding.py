"""Cuts lines at their junctions, so that those which meet share an end exactly."""

from typing import Any, NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.groups import linked_groups
from roadcore.graph.levels import crossing_on_one_level, is_structure, levels, part_levels
from roadcore.graph.mending import (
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
from roadcore.graph.repeats import without_repeats
from roadcore.graph.roundabouts import with_roundabouts
from roadcore.graph.vertices import as_complex, insert_points, line_ends
from roadcore.notes import understood
from roadcore.text import counted, listed

_TOUCHING_M = 0.75
"""Lines this near each other were meant to touch, and differ by rounding."""
_MOST_SLIPS_OF_OSM = 0.02
_MOST_BRIDGES = 0.05
"""Crossings with no vertex, for each line end, above which a file is taken to have no vertices at its junctions."""
_NOTABLE_M = 10
_CALLED = {NEAR_MISS: "loose end", OVERSHOOT: "overshoot", CROSSING: "unmarked crossing"}


class Noded(NamedTuple):
    """Lines that run between junctions, and the points at which they were mended, with their `kind` and `size_m`."""

    streets: gpd.GeoDataFrame
    mended: gpd.GeoDataFrame
    is_mended: bool
    """Whether the ways had no topology of their own."""


def split_at_shared_points(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut lines wherever they share a vertex, and drop repeated pieces. Crossings without one stay bridges."""
    frame = frame[frame.length > 0]
    if frame.empty:
        return frame.reset_index(drop=True)
    xy, owner = shapely.get_coordinates(shapely.remove_repeated_points(frame.geometry.to_numpy()), return_index=True)
    _, place, uses = np.unique(as_complex(xy), return_inverse=True, return_counts=True)
    first = np.concatenate([[True], np.diff(owner) != 0])
    cut = (uses[place] > 1) & ~first & ~np.roll(first, -1)
    source = np.repeat(np.arange(len(xy)), 1 + cut)  # a cut vertex ends one piece and starts the next
    starts = first[source] | np.concatenate([[False], np.diff(source) == 0])
    pieces = shapely.linestrings(xy[source], indices=starts.cumsum() - 1)
    result = frame.iloc[owner[source][starts]].set_geometry(pieces, crs=frame.crs)
    return cast(
        gpd.GeoDataFrame,
        result[~pd.Series(shapely.to_wkb(shapely.normalize(pieces))).duplicated().to_numpy()].reset_index(drop=True),
    )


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
    return node_and_mend(ways).streets


def node_and_mend(ways: gpd.GeoDataFrame, others: Array | None = None, snap_m: float | None = None) -> Noded:
    """Cut ways at their junctions. Those that have a topology keep exactly that, and any others are mended.

    `others` are the lines of the ways that are no streets. `snap_m` is the tolerance, which by default suits the file.
    """
    others = np.empty(0, object) if others is None else others
    is_noded = ways["is_noded"].any() if "is_noded" in ways else "nodes" in ways and ways["nodes"].map(len).any()
    ways = ways[ways.length > 0].drop(columns=["is_noded", "is_area"], errors="ignore").reset_index(drop=True)
    if ways.empty:
        return Noded(ways, _places([], ways.crs), is_mended=False)
    ways = ways.assign(place_in_file=ways.index).iloc[_best_first(ways)]
    is_mended = not is_noded and (snap_m is not None or not _has_the_topology_of_osm(ways, others))
    pieces, repairs = _mended(ways, others, snap_m) if is_mended else (_cut(ways), [])
    streets = pieces.sort_values("place_in_file", kind="stable").drop(columns="place_in_file").reset_index(drop=True)
    return Noded(with_roundabouts(streets), _places(repairs, ways.crs), is_mended)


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
            f"Mended, within {within_m:g} m (indicators.snap_m): {listed(done)}. The layer mended has the places.",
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
