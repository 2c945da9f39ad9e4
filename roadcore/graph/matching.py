"""Which points lie on which lines."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.polylines import Stations, stations


class Pairs(NamedTuple):
    """Pairs of stations, one from each of two sets. Every array has one value for each pair."""

    one: Array
    """The station's index in the first set."""
    other: Array
    """The station's index in the second set."""
    distance: Array
    cosine: Array
    """Of the angle between their lines: 1 if they run the same way, -1 if opposite ways, 0 if they cross."""


def distance_to_lines(xy: Array, lines: Array, limit: float) -> Array:
    """Return the distance from each of (n, 2) points to the nearest of some shapely lines: infinite beyond `limit`.

    The lines are taken as straight pieces of 1 m, so it is right to a few centimetres.

    >>> import shapely
    >>> road = shapely.LineString([(0, 0), (100, 0)])
    >>> distance_to_lines(np.array([[20.0, 3.0], [20.0, 30.0]]), np.array([road]), 10).tolist()
    [3.0, inf]
    """
    if not len(lines) or not len(xy):
        return np.full(len(xy), np.inf)
    along = stations(lines, 1.0, look=0.5)
    distance, nearest = KDTree(along.xy).query(xy, distance_upper_bound=limit + 1)
    near = np.isfinite(distance)
    piece = nearest[near]
    offsets = xy[near] - along.xy[piece]
    tangents, half = along.tangent[piece], along.span[piece] / 2
    slide = (offsets * tangents).sum(1).clip(-half, half)  # from the middle of the piece to its nearest point
    distance[near] = np.hypot(*(offsets - slide[:, None] * tangents).T)
    return np.asarray(np.where(distance <= limit, distance, np.inf))


def pairs_within(one: Stations, other: Stations, reach: float) -> Pairs:
    """Return every pair of stations, one from each set, that lie within `reach` of each other."""
    found = KDTree(one.xy).sparse_distance_matrix(KDTree(other.xy), reach, output_type="ndarray")
    first, second = found["i"], found["j"]
    cosine = np.einsum("ij,ij->i", one.tangent[first], other.tangent[second])
    return Pairs(first, second, found["v"], cosine)


def share_near(lines: Array, others: Array, within_m: float) -> Array:
    """Return the share of each line's length that lies near any of the others."""
    along = stations(lines, 2.0)
    return along.mean(np.isfinite(distance_to_lines(along.xy, others, within_m)))
