"""Draws shapes as masks on a grid."""

import numpy as np
import rasterio.features
import shapely

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid, Window


class Drawing:
    """Shapes that can be drawn on any window."""

    def __init__(self, shapes: Array) -> None:
        self._tree = shapely.STRtree(shapes)

    def on(self, grid: Grid, window: Window) -> Mask:
        """Return the pixels that the shapes cover."""
        shapes = self._tree.geometries[self._tree.query(shapely.box(*grid.bounds(window)))]
        if not len(shapes):
            return np.zeros(window[2:], bool)
        return np.asarray(
            rasterio.features.rasterize(shapes, window[2:], transform=grid.transform(window), dtype="uint8") > 0
        )
