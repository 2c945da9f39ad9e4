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
        return self.painted(grid, window, np.ones(len(self._tree.geometries))) > 0

    def painted(self, grid: Grid, window: Window, values: Array) -> Array:
        """Return, as bytes, the highest value of the shapes on each pixel."""
        near = self._tree.query(shapely.box(*grid.bounds(window)))
        near = near[np.argsort(values[near], kind="stable")]
        if not len(near):
            return np.zeros(window[2:], np.uint8)
        shapes = zip(self._tree.geometries[near], values[near].round().tolist(), strict=True)
        return np.asarray(
            rasterio.features.rasterize(shapes, window[2:], transform=grid.transform(window), dtype="uint8")
        )
