"""Finds ground on which the image shows too little detail for a street to be seen.

That is cloud that was not recognised as such, smoke, haze or blur, but may also be bare sand or snow. So it stays
covered ground, and only casts doubt. Water is dark and fields are green, and neither is marked. The limits were set by
hand, on real cloud and the training pictures.
"""

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.probability import Patch

_CELL_PX = 32
_LEAST_DETAIL = 2.0
"""In grey levels, between the image and its blur over a few metres. A town has 5 to 12, and real cloud under 2."""
_DARKEST = 70
_GREENEST = 0.08
"""The share of its brightness by which green exceeds the mean of red and blue."""


def obscured_cells(patch: Patch) -> Array:
    """Return a row for each small cell that is obscured: x, y, and its valid ground in m²."""
    rgb = np.ascontiguousarray(patch.rgb)
    size = [-(-side // _CELL_PX) for side in rgb.shape[1::-1]]

    def by_cell(pixels: Array) -> Array:
        return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)

    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    fine, coarse = (cv2.GaussianBlur(grey.astype(np.float32), (0, 0), sigma) for sigma in (0.8, 2.5))
    red, green, blue = cv2.split(by_cell(rgb).astype(np.float32))
    is_green = green - (red + blue) / 2 > _GREENEST * green
    valid = by_cell(patch.valid.astype(np.float32))
    is_flat = by_cell(cv2.absdiff(fine, coarse)) < _LEAST_DETAIL
    rows, cols = np.nonzero(is_flat & (by_cell(grey) > _DARKEST) & ~is_green & (valid > 0))
    cell_px = np.array(rgb.shape[1::-1]) / size
    places = patch.to_map((np.column_stack([cols, rows]) + 0.5) * cell_px - 0.5)
    return np.column_stack([places, valid[rows, cols] * cell_px.prod() * patch.grid.pixel_m**2])
