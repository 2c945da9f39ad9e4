"""Which points lie on which lines."""

import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.graph.polylines import Stations, stations


def distance_to_lines(xy: Array, lines: Array, limit: float) -> Array:
    """Return each point's distance to the nearest line, to a few centimetres: infinite beyond `limit`."""
    if not len(lines) or not len(xy):
        return np.full(len(xy), np.inf)
    along = stations(lines, 1.0, look=0.5)
    distance, nearest = KDTree(along.xy).query(xy, distance_upper_bound=limit + 1)
    near = np.isfinite(distance)
    offsets, tangents, half = (
        xy[near] - along.xy[nearest[near]],
        along.tangent[nearest[near]],
        along.span[nearest[near]] / 2,
    )
    slide = (offsets * tangents).sum(1).clip(-half, half)
    distance[near] = np.hypot(*(offsets - slide[:, None] * tangents).T)
    return np.asarray(np.where(distance <= limit, distance, np.inf))


def pairs_within(one: Stations, other: Stations, reach: float) -> tuple[Array, Array, Array, Array]:
    """Return the pairs of stations within `reach`: both indexes, their distance, and the cosine between them."""
    found = KDTree(one.xy).sparse_distance_matrix(KDTree(other.xy), reach, output_type="ndarray")
    first, second = found["i"], found["j"]
    return first, second, found["v"], np.einsum("ij,ij->i", one.tangent[first], other.tangent[second])


def share_near(lines: Array, others: Array, within_m: float) -> Array:
    """Return the share of each line's length that lies near any of the others."""
    along = stations(lines, 2.0)
    return along.mean(np.isfinite(distance_to_lines(along.xy, others, within_m)))
