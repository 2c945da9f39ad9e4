"""Tells lines that were copied from others, and so are no second source.

Two sources that are drawn apart agree on where a street runs, but not on where its line bends. On real maps at most 5%
of the bends lie within half a metre of a detected vertex, and on a copy nearly all do. Straight streets have no bends,
and two good surveys may put a junction that near, so there only the very same point tells.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.graph.matching import share_near

_SAME_BEND_M, _SAME_POINT_M = 0.5, 0.12
_STRAIGHT_M = 0.02
"""A vertex that is nearer than this to the line through its neighbours is no bend."""
_FARTHEST_SHIFT_M, _SHIFT_SAMPLE = 8.0, 2000
_NEAREST = 12
_SAME_LINE_M = 4.0


def is_copied(streets: Array, originals: Array, *, by_ends: bool = False) -> Mask:
    """Mark the streets of which most vertices, and most of the nearest bends, lie on vertices of the originals.

    Both are lines in one metric CRS. A copy may have been shifted as a whole, as it is by aligning it. With `by_ends`,
    the lines' ends tell as their bends do.
    """
    xy, street = shapely.get_coordinates(shapely.simplify(streets, _STRAIGHT_M), return_index=True)
    tells = ((street == np.roll(street, 1)) & (street == np.roll(street, -1))) | by_ends
    if tells.sum() < _NEAREST or not len(originals):
        return np.zeros(len(streets), bool)
    theirs, same_m = KDTree(shapely.get_coordinates(originals)), _SAME_POINT_M if by_ends else _SAME_BEND_M
    coincides = theirs.query(xy + _commonest_shift(xy[tells], theirs, same_m))[0] <= same_m
    own_share = np.bincount(street, coincides, len(streets)) / np.bincount(street, minlength=len(streets)).clip(1)
    middles = shapely.get_coordinates(shapely.line_interpolate_point(streets, 0.5, normalized=True))
    nearest = np.asarray(KDTree(xy[tells]).query(middles, _NEAREST)[1])
    return np.asarray((own_share >= 0.5) & (coincides[tells][nearest].mean(axis=1) > 0.5))


def shares_vertices(streets: Array, others: Array) -> Mask:
    """Mark the streets that were copied from other lines, or that those were copied from, simplified or not."""
    ours, theirs = (
        is_copied(one, other) | is_copied(one, other, by_ends=True)
        for one, other in ((streets, others), (others, streets))
    )
    return np.asarray(ours | (share_near(streets, others[theirs], _SAME_LINE_M) > 0.5)) if theirs.any() else ours


def _commonest_shift(points: Array, theirs: KDTree, same_m: float) -> Array:
    """Return the step that takes the most points on to a vertex."""
    sample = points[:: -(-len(points) // _SHIFT_SAMPLE)]
    pairs = KDTree(sample).sparse_distance_matrix(theirs, _FARTHEST_SHIFT_M, output_type="ndarray")
    steps = np.vstack([np.zeros(2), theirs.data[pairs["j"]] - sample[pairs["i"]]])
    alike = KDTree(steps).query_ball_point(steps, same_m / 2, return_length=True)
    return np.asarray(steps[np.argmax(alike)])
