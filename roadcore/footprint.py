"""The ground that imagery really covers."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import rasterio.features
import shapely
from affine import Affine
from rasterio.transform import array_bounds
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Mask
from roadcore.geo import Grid

_SPECK_PX = 64
"""Islands and holes of fewer pixels are noise, such as black pixels taken for no-data."""


def mask_outline(valid: Mask, transform: Affine) -> BaseGeometry:
    """Return the outline of a (row, column) mask on the map, less its specks and pinholes. North must be up.

    >>> mask_outline(np.ones((20, 30), bool), Affine(2, 0, 100, 0, -2, 500)).bounds
    (100.0, 460.0, 160.0, 500.0)
    """
    if valid.all():
        height, width = valid.shape
        return cast(BaseGeometry, shapely.box(*array_bounds(height, width, transform)))
    solid = valid.astype(np.uint8)
    if solid.size > 4 * _SPECK_PX:
        solid = rasterio.features.sieve(solid, _SPECK_PX)
    shapes = rasterio.features.shapes(solid, solid > 0, transform=transform)
    polygons = [shapely.geometry.shape(item) for item, _ in shapes]
    return shapely.union_all(shapely.make_valid(polygons or [shapely.Polygon()]))


def joined_outlines(parts: Sequence[BaseGeometry], grid: Grid) -> BaseGeometry:
    """Make one outline of the tiles' own, without the pixels' steps."""
    return shapely.make_valid(shapely.union_all(parts, grid_size=1e-3).simplify(0.75 * grid.pixel_m))
