"""Which points lie on which lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import Stations, stations
from roadcore.parallel import in_threads

_BATCH = 5000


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
    return _pairs(one, np.arange(len(one.xy)), other, KDTree(other.xy), reach)


def chosen_pairs_within(one: Stations, other: Stations, reach: float, choose: Callable[[Pairs], Mask]) -> Pairs:
    """Return those of `pairs_within` that are chosen. They are judged in batches: a city's are too many to hold."""
    tree = KDTree(other.xy)

    def chosen(batch: Array) -> list[Array]:
        pairs = _pairs(one, batch, other, tree, reach)
        keep = choose(pairs)
        return [values[keep] for values in pairs]

    batches = np.array_split(np.arange(len(one.xy)), len(one.xy) // _BATCH + 1)
    return Pairs(*map(np.concatenate, zip(*in_threads(chosen, batches), strict=True)))


def _pairs(one: Stations, among: Array, other: Stations, others_tree: KDTree, reach: float) -> Pairs:
    found = KDTree(one.xy[among]).sparse_distance_matrix(others_tree, reach, output_type="ndarray")
    first, second = among[found["i"]], found["j"]
    cosine = np.einsum("ij,ij->i", one.tangent[first], other.tangent[second])
    return Pairs(first, second, found["v"], cosine)


def share_near(lines: Array, others: Array, within_m: float) -> Array:
    """Return the share of each line's length that lies near any of the others."""
    along = stations(lines, 2.0)
    return along.mean(np.isfinite(distance_to_lines(along.xy, others, within_m)))
