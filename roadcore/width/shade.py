"""Tells the strips on which a shadow's edge may pass for a kerb. The limits were set on the training pictures."""

import numpy as np

from roadcore.arrays import Array, Mask
from roadcore.width.strips import OFFSETS

_RIGHT, _LEFT = ((side * OFFSETS > 1) & (side * OFFSETS < 8) for side in (-1, 1))
_DARKER = 0.55
"""Ground that only the sky lights has a third to a half of the brightness of the same ground in the sun."""


def half_in_shade(rgb: Array) -> Mask:
    """Mark the strips, (strip, row, column, band), of which one side is far darker than the other.

    A dark road between bright verges is alike on both sides, and is not marked.

    >>> sunlit = np.full((1, 24, 96, 3), 150, np.uint8)
    >>> half_in_shade(np.concatenate([sunlit, sunlit // (1 + 2 * (OFFSETS > 0)[:, None])])).tolist()
    [False, True]
    """
    profile = rgb[:, ::3].mean((1, 3))
    right, left = (profile[:, side].mean(1) for side in (_RIGHT, _LEFT))
    return np.asarray(np.minimum(right, left) < _DARKER * np.maximum(right, left))
