"""Tells the strips that lie in shade, in half or in whole. The limits were set on the training pictures."""

import numpy as np

from roadcore.arrays import Array, Mask
from roadcore.width.strips import OFFSETS

_RIGHT, _LEFT = ((side * OFFSETS > 1) & (side * OFFSETS < 8) for side in (-1, 1))
_MIDDLE = np.abs(OFFSETS) < 1.5
_SUNLIT_PERCENTILE = 75
_DARKER = 0.55
"""Ground that only the sky lights has a third to a half of the brightness of the same ground in the sun."""
_BLUE = 2


def half_in_shade(rgb: Array) -> Mask:
    """Mark the strips, (strip, row, column, band), of which one side is far darker than the other.

    There a shadow's edge may pass for a kerb. A dark road between bright verges is alike on both sides, and is not
    marked.

    >>> sunlit = np.full((1, 24, 96, 3), 150, np.uint8)
    >>> half_in_shade(np.concatenate([sunlit, sunlit // (1 + 2 * (OFFSETS > 0)[:, None])])).tolist()
    [False, True]
    """
    profile = rgb[:, ::3].mean((1, 3))
    right, left = (profile[:, side].mean(1) for side in (_RIGHT, _LEFT))
    return np.asarray(np.minimum(right, left) < _DARKER * np.maximum(right, left))


def middle_in_shade(rgb: Array) -> Mask:
    """Mark the strips whose middle is far darker than the brighter ground on them, and bluer, as the sky's light is.

    A narrow street may lie wholly in the shadow of its houses. Trees over a road are as dark, but are not bluer.
    """
    profile = rgb[:, ::3].mean(1)  # (strip, column, band)
    middle = profile[:, _MIDDLE].mean(1)
    sunlit = np.percentile(profile, _SUNLIT_PERCENTILE, axis=1)
    share_left = middle / np.maximum(sunlit, 1)
    return np.asarray((share_left.mean(1) < _DARKER) & (share_left.argmax(1) == _BLUE))
