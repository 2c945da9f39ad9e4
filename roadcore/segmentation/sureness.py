"""How sure the model is of the roads that it sees, place by place."""

import numpy as np

from roadcore.arrays import Array
from roadcore.probability import LINE, Patch

_SURE, _FAINT = 0.9, 0.15
"""The road probabilities between which the model is in doubt."""
_CELL_PX = 16


def sureness(chance: Array) -> float:
    """Return the pixels that are surely road, as a share of those that may be. It is 0 if none may be.

    >>> sureness(np.array([0.0, 0.2, 0.95, 0.5, 0.99]))
    0.5
    """
    sure = int(np.count_nonzero(chance > _SURE))
    faint = int(np.count_nonzero(chance > _FAINT))
    return sure / max(faint, 1)


def road_pixels(patch: Patch) -> Array:
    """Return a row for each small cell that may hold road: x, y, and its counts of faint and of sure road pixels."""
    line = np.ascontiguousarray(patch.planes[..., LINE])
    height, width = line.shape
    across = -(-width // _CELL_PX)
    on_road = np.flatnonzero(line > int(255 * _FAINT))
    cell = on_road // width // _CELL_PX * across + on_road % width // _CELL_PX
    faint, sure = np.bincount(cell), np.bincount(cell, line.flat[on_road] > 255 * _SURE)
    used = np.flatnonzero(faint)
    corners = _CELL_PX * np.column_stack([used % across, used // across])
    places = patch.to_map(np.minimum(corners + _CELL_PX / 2, (width - 1, height - 1)))
    return np.column_stack([places, faint[used], sure[used]])
