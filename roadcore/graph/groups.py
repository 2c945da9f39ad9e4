"""Groups things that are linked to each other, directly or through others."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from roadcore.arrays import Array


def linked_groups(pairs: Array, count: int) -> Array:
    """Number the group of each of `count` things, of which some (n, 2) pairs are linked.

    >>> linked_groups(np.array([[0, 2], [3, 2]]), 4).tolist()
    [0, 1, 0, 0]
    """
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
