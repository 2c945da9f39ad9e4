"""Width from the distance to the edge of a surface mask (Zhou, Sun and Fu 2019).

The paper doubles the distance from the centerline to the nearer edge. That reads too narrow on any line that is
off centre, as OSM's are, so the distances to the two edges are taken apart and added.
"""

import numpy as np

from roadcore.arrays import Array
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS


def row_edges(surface: Array) -> tuple[Array, Array]:
    """Return the distance to the right and the left edge in each row of strips of a mask (0 to 255).

    It is NaN where the line is off the surface, or where the surface runs on out of the strip.
    """
    middle, sides = COLUMNS // 2, []
    for half in (surface[..., middle - 1 :: -1], surface[..., middle:]):
        outside = half < 127.5
        first = outside.argmax(-1)[..., None]
        inner, outer = (np.take_along_axis(half, index, -1)[..., 0] + 0.0 for index in ((first - 1).clip(0), first))
        edge = OFFSETS[middle] + (first[..., 0] - 1 + (inner - 127.5) / np.maximum(inner - outer, 1e-6)) * ACROSS_M
        sides.append(np.where(first[..., 0] > 0, edge, np.nan))
    return sides[0], sides[1]


def typical(widths: Array) -> tuple[float, float]:
    """Return the mean of the widths near their median, and their relative spread. NaN if few are known."""
    known = widths[np.isfinite(widths)]
    if len(known) < max(0.2 * widths.size, 1):
        return np.nan, np.nan
    low, middle, high = np.percentile(known, (16, 50, 84), method="nearest")
    return float(known[np.abs(known - middle) <= 0.25 * middle].mean()), float((high - low) / 2 / middle)
