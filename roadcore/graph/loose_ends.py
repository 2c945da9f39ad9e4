"""Finds the dead ends that stop just short of another line."""

from typing import NamedTuple

import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import unit
from roadcore.graph.vertices import line_ends

_CONTINUED_M = 0.5
_HEADING_M = 8.0
_AHEAD = np.cos(np.radians(60))
_TOUCHING_M = 1.0
"""A line this near an end is met by it in whatever direction it lies."""


class NearMisses(NamedTuple):
    """Dead ends, each with the nearest place ahead of it on another line. Every array has a row for each."""

    line: Array
    tip: Array
    target: Array
    """The other line."""
    foot: Array
    """The place on it."""
    gap_m: Array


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
