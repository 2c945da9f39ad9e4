"""Finds the mapped streets that were copied from detected lines, which those lines therefore cannot bear out.

Two sources that are drawn apart agree on where a street runs, but not on where its line bends. On real maps at most
5% of the bends lie within half a metre of a detected vertex, and on a copy nearly all do.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask

_SAME_VERTEX_M = 0.5
_STRAIGHT_M = 0.02
"""A vertex that is nearer than this to the line through its neighbours is no bend."""
_FARTHEST_SHIFT_M, _SHIFT_SAMPLE = 8.0, 2000
_NEAREST_BENDS = 12


def is_copied(streets: Array, detected: Array) -> Mask:
    """Mark the streets of which most vertices, and most of the nearest bends, lie on vertices of detected lines.

    Both are lines in one metric CRS. A copy may have been shifted as a whole, as it is by aligning it.
    """
    xy, street = shapely.get_coordinates(shapely.simplify(streets, _STRAIGHT_M), return_index=True)
    is_bend = (street == np.roll(street, 1)) & (street == np.roll(street, -1))
    if is_bend.sum() < _NEAREST_BENDS or not len(detected):
        return np.zeros(len(streets), bool)
    theirs = KDTree(shapely.get_coordinates(detected))
    coincides = theirs.query(xy + _commonest_shift(xy[is_bend], theirs))[0] <= _SAME_VERTEX_M
    own_share = np.bincount(street, coincides, len(streets)) / np.bincount(street, minlength=len(streets)).clip(1)
    middles = shapely.get_coordinates(shapely.line_interpolate_point(streets, 0.5, normalized=True))
    nearest = np.asarray(KDTree(xy[is_bend]).query(middles, _NEAREST_BENDS)[1])
    return np.asarray((own_share >= 0.5) & (coincides[is_bend][nearest].mean(axis=1) > 0.5))


def _commonest_shift(bends: Array, theirs: KDTree) -> Array:
    """Return the step that takes the most bends on to a vertex."""
    sample = bends[:: -(-len(bends) // _SHIFT_SAMPLE)]
    pairs = KDTree(sample).sparse_distance_matrix(theirs, _FARTHEST_SHIFT_M, output_type="ndarray")
    steps = np.vstack([np.zeros(2), theirs.data[pairs["j"]] - sample[pairs["i"]]])
    alike = KDTree(steps).query_ball_point(steps, _SAME_VERTEX_M / 2, return_length=True)
    return np.asarray(steps[np.argmax(alike)])
