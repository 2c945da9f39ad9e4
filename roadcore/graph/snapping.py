"""Mends lines that were drawn by hand or in CAD: exploded pieces, near misses and overshoots.

How far a line may miss is read off the file. A careful one has hardly any end within a few metres of another street,
so those few are real dead ends. A careless one has many, and its tolerance is widened to take them in.
"""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import as_complex, insert_points, line_ends, move_vertices, unit
from roadcore.graph.tags import levels

NEAR_MISS, OVERSHOOT, CROSSING = "near_miss", "overshoot", "crossing"
_ALWAYS_M, _CARELESS_M, _WIDEST_M = 2.0, 3.5, 6.0
"""The tolerances to choose from. An end within the first lies on the other street's carriageway, however narrow."""
_FEWEST_FAULTS = 3
_SOME, _MANY = 0.02, 0.2
"""Shares of the places where streets come together."""
_PIECE_M = 30.0
_CORNER = np.cos(np.radians(135))
_SAME_STREET = (
    "osm_id", "highway", "name", "ref", "oneway", "junction", "bridge", "tunnel", "layer", "lanes", "service", "width",
)  # fmt: skip
_CONTINUED_M = 0.5
_HEADING_M = 8.0
_AHEAD = np.cos(np.radians(60))
_TOUCHING_M = 1.0
"""A line this near an end is met by it in whatever direction it lies."""


class Repair(NamedTuple):
    """Places that were mended in one way, as (n, 2), and by how many metres each."""

    kind: str
    xy: Array
    size_m: Array


class _LooseEnds(NamedTuple):
    line: Array
    xy: Array
    heading: Array
    root: Array
    """The line's other end."""


class NearMisses(NamedTuple):
    """Dead ends, each with the nearest place ahead of it on another line. Every array has a row for each."""

    line: Array
    tip: Array
    target: Array
    """The other line."""
    foot: Array
    """The place on it."""
    gap_m: Array


def with_pieces_joined(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Join short lines that follow on from each other and say the same, as those of an exploded polyline do."""
    lines = shapely.remove_repeated_points(frame.geometry.to_numpy())
    is_copy = pd.Series(shapely.to_wkb(shapely.normalize(lines))).duplicated().to_numpy()
    short = np.flatnonzero((shapely.length(lines) < _PIECE_M) & ~is_copy)
    if len(short) < 2:
        return frame
    tags = frame.iloc[short].reindex(columns=_SAME_STREET).astype("str").fillna("")
    joined, is_kept = lines.copy(), np.ones(len(lines), bool)
    for rows in tags.groupby(list(_SAME_STREET), sort=False).indices.values():
        if len(rows) < 2:
            continue
        pieces, is_oneway = short[rows], tags["oneway"].iloc[rows[0]] in ("yes", "-1")
        wholes = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines[pieces]), directed=is_oneway))
        start_at = {_first_step(xy): piece for piece in pieces for xy in _both_ways(lines[piece])}
        firsts = [start_at[_first_step(shapely.get_coordinates(whole))] for whole in wholes]
        if len(wholes) < len(pieces) and len(set(firsts)) == len(wholes):  # else some overlap
            is_kept[pieces] = False
            joined[firsts], is_kept[firsts] = wholes, True
    return frame.set_geometry(joined, crs=frame.crs)[is_kept]


def _both_ways(line: shapely.LineString) -> tuple[Array, Array]:
    xy = shapely.get_coordinates(line)
    return xy, xy[::-1]


def _first_step(xy: Array) -> bytes:
    return xy[:2].tobytes()


def tolerance_for(pieces: gpd.GeoDataFrame, others: Array) -> float:
    """Choose the tolerance for lines that are cut at their junctions. `others` are the ways that are no streets."""
    sizes_m = _faults_m(pieces, others)
    places = max(_junctions(pieces) + int((sizes_m <= _WIDEST_M).sum()), 1)
    limits_m = [_ALWAYS_M, _CARELESS_M, _WIDEST_M, 2 * _WIDEST_M - _CARELESS_M]
    middling, wide, beyond = np.histogram(sizes_m, limits_m)[0]
    is_careless = middling >= max(_FEWEST_FAULTS, _SOME * places)
    # Real dead ends are as common beyond the widest tolerance as within it. Slips of the hand are not.
    least_wide = max(_FEWEST_FAULTS, (_SOME if is_careless else _MANY) * places, 2 * beyond)
    return _WIDEST_M if wide >= least_wide else _CARELESS_M if is_careless else _ALWAYS_M


def has_many_faults(pieces: gpd.GeoDataFrame, others: Array) -> bool:
    """Tell whether lines miss each other far more often than those of any map with a topology do."""
    faults = int((_faults_m(pieces, others) <= _WIDEST_M).sum())
    return faults >= max(_FEWEST_FAULTS, _MANY * (faults + _junctions(pieces)))


def _junctions(pieces: gpd.GeoDataFrame) -> int:
    degree = line_ends(pieces.geometry.to_numpy()).degree
    return round(float((1 / degree[degree > 2]).sum()))


def _faults_m(pieces: gpd.GeoDataFrame, others: Array) -> Array:
    """Return how far each dead end stops short of the street ahead of it, or runs on past a junction."""
    lines = pieces.geometry.to_numpy()
    stubs, _ = _stubs(lines, 2 * _WIDEST_M, others)
    misses = near_misses(lines, 2 * _WIDEST_M)
    is_fault = ~goes_on(misses.tip, others) & ~np.isin(misses.line, stubs)
    return np.concatenate([misses.gap_m[is_fault], shapely.length(lines[stubs])])


def _stubs(lines: Array, longest_m: float, others: Array) -> tuple[Array, Array]:
    """Return the short lines that lead from a junction to a dead end, and those ends."""
    ends = line_ends(lines)
    is_stub = (ends.degree.min(1) == 1) & (ends.degree.max(1) > 2) & (shapely.length(lines) <= longest_m)
    stubs = np.flatnonzero(is_stub)
    tips = ends.xy[stubs, ends.degree[stubs].argmin(1)]
    is_loose = ~goes_on(tips, others)
    return stubs[is_loose], tips[is_loose]


def without_overshoots(pieces: gpd.GeoDataFrame, within_m: float, others: Array) -> tuple[gpd.GeoDataFrame, Repair]:
    """Trim what runs on a little past a junction."""
    lines = pieces.geometry.to_numpy()
    stubs, tips = _stubs(lines, within_m, others)
    return pieces[~np.isin(np.arange(len(lines)), stubs)], Repair(OVERSHOOT, tips, shapely.length(lines[stubs]))


def with_gaps_closed(pieces: gpd.GeoDataFrame, within_m: float, others: Array) -> tuple[gpd.GeoDataFrame, Repair]:
    """Move loose ends that lie near each other to their middle, and then onto any street that they fall short of.

    The result has shared vertices, and is still to be cut at them.
    """
    lines, level = pieces.geometry.to_numpy().copy(), levels(pieces)
    loose = _loose_ends(lines, others)
    place = np.unique(as_complex(loose.xy), return_inverse=True)[1]
    near = KDTree(loose.xy).query_pairs(within_m, output_type="ndarray")
    near = near[loose.line[near[:, 0]] != loose.line[near[:, 1]]]
    groups = pd.Series(place).groupby(linked_groups(near, len(place))).indices

    tree, hosts, feet = shapely.STRtree(lines), [], []
    moves: dict[complex, Array] = {}
    for group in groups.values():
        middle, own = loose.xy[group].mean(0), loose.line[group]
        if np.hypot(*(loose.xy[group] - middle).T).max() > within_m:
            continue  # a row of ends, each near the next, is no junction
        heading = loose.heading[group[0]] if len(group) == 1 else None
        passing = np.setdiff1d(tree.query(shapely.Point(middle), "dwithin", within_m), own)
        passing = passing[np.isin(level[passing], [0, *level[own]])]
        if found := _foot(middle, heading, lines, passing, loose.root[group]):
            hosts.append(found[0])
            feet.append(middle := found[1])
        if found or len(set(place[group])) > 1:
            moves |= dict.fromkeys(as_complex(loose.xy[group]).tolist(), middle)
    tips = np.array([[tip.real, tip.imag] for tip in moves]).reshape(-1, 2)
    repair = Repair(NEAR_MISS, tips, np.hypot(*(np.reshape(list(moves.values()), (-1, 2)) - tips).T))
    if moves:
        lines = move_vertices(insert_points(lines, np.array(hosts, int), np.array(feet)), moves)
    return pieces.set_geometry(lines, crs=pieces.crs), repair


def _loose_ends(lines: Array, others: Array) -> _LooseEnds:
    """Find the dead ends, and the corners: of four lines that should meet, two and two may have found each other."""
    ends = line_ends(lines)
    line, end = np.nonzero((ends.degree <= 2) & ~shapely.is_closed(lines)[:, None])
    xy, length_m = ends.xy[line, end], shapely.length(lines[line])
    back_m = np.minimum(length_m, _WIDEST_M)
    behind = shapely.line_interpolate_point(lines[line], np.where(end, length_m - back_m, back_m))
    heading = unit(xy - shapely.get_coordinates(behind))
    _, place = np.unique(as_complex(xy), return_inverse=True)
    together = np.column_stack([np.bincount(place, axis)[place] for axis in heading.T])
    runs_on = np.einsum("ij,ij->i", together - heading, heading) < _CORNER
    keep = ~runs_on & ~goes_on(xy, others)
    return _LooseEnds(line[keep], xy[keep], heading[keep], ends.xy[line, 1 - end][keep])


def _foot(tip: Array, heading: Array | None, lines: Array, passing: Array, roots: Array) -> tuple[int, Array] | None:
    """Return the nearest of some lines that an end should meet, and the place on it.

    A single end must point at the line, unless it lies on its very carriageway.
    """
    if not len(passing):
        return None
    feet = shapely.get_coordinates(shapely.shortest_line(lines[passing], shapely.Point(tip)))[::2]
    gap_m = np.hypot(*(feet - tip).T)
    fits = ~np.isin(as_complex(feet), as_complex(roots))
    if heading is not None:
        fits &= (gap_m <= _ALWAYS_M) | (np.abs((feet - tip) @ heading) > gap_m / 2)
    if not fits.any():
        return None
    nearest = np.flatnonzero(fits)[gap_m[fits].argmin()]
    return int(passing[nearest]), feet[nearest]


def near_misses(lines: Array, within_m: float) -> NearMisses:
    """Find the dead ends, among lines that are cut at their junctions, that point at another line close by.

    >>> lines = shapely.linestrings([[(0, 0), (100, 0)], [(50, 60), (50, 2)], [(0, 3), (40, 3)]])
    >>> found = near_misses(lines, 2.5)
    >>> found.line.tolist(), found.foot.tolist()
    ([1], [[50.0, 0.0]])
    """
    ends = line_ends(lines)
    line, end = np.nonzero(ends.degree == 1)
    tips = ends.xy[line, end]
    back_m = np.minimum(_HEADING_M, shapely.length(lines[line]))
    behind = shapely.line_interpolate_point(lines[line], np.where(end, shapely.length(lines[line]) - back_m, back_m))
    headings = unit(tips - shapely.get_coordinates(behind))

    tip, target = shapely.STRtree(lines).query(shapely.points(tips), "dwithin", within_m)
    feet = shapely.get_coordinates(shapely.shortest_line(lines[target], shapely.points(tips[tip])))[::2]
    steps = feet - tips[tip]
    gap_m = np.hypot(*steps.T)
    is_ahead = (np.einsum("ij,ij->i", steps, headings[tip]) > _AHEAD * gap_m) | (gap_m <= _TOUCHING_M)
    is_its_root = (feet == ends.xy[line, 1 - end][tip]).all(1)
    fitting = np.flatnonzero((target != line[tip]) & is_ahead & ~is_its_root)
    nearest_first = fitting[np.argsort(gap_m[fitting], kind="stable")]
    chosen = nearest_first[np.unique(tip[nearest_first], return_index=True)[1]]
    return NearMisses(line[tip[chosen]], tips[tip[chosen]], target[chosen], feet[chosen], gap_m[chosen])


def goes_on(tips: Array, others: Array) -> Mask:
    """Mark the ends at which a street goes on as a path or a drive. Those are real."""
    touching = shapely.STRtree(others).query(shapely.points(tips), "dwithin", _CONTINUED_M)[0]
    return np.isin(np.arange(len(tips)), touching)
