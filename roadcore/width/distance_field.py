"""Width from the distance to the edge of a surface mask (Zhou, Sun and Fu 2019, section 2.3).

The paper doubles the distance from the centerline to the nearer edge. That reads too narrow on any line that is
off centre, as OSM's are, so the distances to the two edges are taken apart and added.
"""

from typing import NamedTuple

import numpy as np

from roadcore.arrays import Array
from roadcore.width.estimates import UNKNOWN, RoadWidth
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS

_EDGE_LEVEL = 127.5
"""Halfway between off the surface, 0, and on it, 255."""
_LEAST_KNOWN = 0.2
"""The share of a road's rows that must show both edges. Set by hand."""
_NEAR_MEDIAN = 0.25
"""Rows further than this share from the median are taken for side roads or trees. Set by hand."""


class Edges(NamedTuple):
    """The distances from a line to the two edges of its road, NaN where unknown."""

    right_m: Array
    left_m: Array

    @property
    def width_m(self) -> Array:
        """The distance from edge to edge."""
        return np.asarray(self.right_m + self.left_m)


def row_edges(surface: Array) -> Edges:
    """Find both edges in each row of strips of a mask, (..., `COLUMNS`) from 0 to 255.

    An edge is NaN where the line is off the surface, or where the surface runs on out of the strip.

    >>> row = 255 * ((OFFSETS > -2) & (OFFSETS < 5))
    >>> [float(metres) for metres in row_edges(row)]
    [2.0, 5.0]
    """
    middle = COLUMNS // 2
    return Edges(right_m=_first_edge(surface[..., middle - 1 :: -1]), left_m=_first_edge(surface[..., middle:]))


def _first_edge(outwards: Array) -> Array:
    """Return where half a row, read outwards from the line, first leaves the surface, between two columns."""
    first_off = (outwards < _EDGE_LEVEL).argmax(-1)
    last_on = first_off - 1
    inner = np.take_along_axis(outwards, last_on.clip(0)[..., None], -1)[..., 0].astype(float)
    outer = np.take_along_axis(outwards, first_off[..., None], -1)[..., 0].astype(float)
    fraction = (inner - _EDGE_LEVEL) / np.maximum(inner - outer, 1e-6)
    edge_m = OFFSETS[COLUMNS // 2] + (last_on + fraction) * ACROSS_M
    return np.where(first_off > 0, edge_m, np.nan)


def typical(widths: Array) -> RoadWidth:
    """Pool the widths of a road's rows: the mean of those near their median. The paper takes the mean of all.

    >>> typical(np.array([6.0, 7.0, 8.0, 7.0, 30.0, np.nan])).width_m
    7.0
    """
    known = widths[np.isfinite(widths)]
    if len(known) < max(_LEAST_KNOWN * widths.size, 1):
        return UNKNOWN
    low, middle, high = np.percentile(known, (16, 50, 84), method="nearest")  # a deviation to either side
    near = np.abs(known - middle) <= _NEAR_MEDIAN * middle
    return RoadWidth(float(known[near].mean()), float((high - low) / 2 / middle))
