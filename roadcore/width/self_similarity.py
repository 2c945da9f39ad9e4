"""Width from how far the road's own grey level reaches to each side (Dai et al. 2020)."""

import numpy as np

from roadcore.arrays import Array
from roadcore.width.distance_field import row_edges
from roadcore.width.strips import OFFSETS

_GREY_UNIT = 15


def similar_edges(rgb: Array) -> tuple[Array, Array]:
    """Return each strip's right and left edge: where lines parallel to the road stop being like its middle."""
    profile = np.median(rgb.mean(-1), axis=1)
    own = np.median(profile[:, np.abs(OFFSETS) < 1.6], axis=1, keepdims=True)
    unlike = np.abs(profile - own) / _GREY_UNIT
    unlike[:, np.abs(OFFSETS) < 1.1] = 0  # a painted centre line is not an edge
    return row_edges(255 * (1 - unlike.clip(0, 2) / 2))


def commonest(widths: Array) -> tuple[float, float]:
    """Return the peak of a road's local widths, and their relative spread."""
    known = widths[np.isfinite(widths)]
    if not len(known):
        return np.nan, np.nan
    peak = known[np.exp(-((known[:, None] - known) ** 2) / 2).sum(1).argmax()]
    return float(known[np.abs(known - peak) <= 1].mean()), float(known.std() / peak)
