"""The ground that imagery really covers."""

import numpy as np
import rasterio.features
import shapely
from affine import Affine

from roadcore.arrays import Mask
from roadcore.parallel import in_threads
from roadcore.segmentation.evidence import Evidence

_SPECK_PX = 64


def mask_outline(valid: Mask, transform: Affine) -> shapely.Geometry:
    """Return the outline of a mask, less its specks and pinholes."""
    if valid.all():
        return shapely.box(*transform * (0, valid.shape[0]), *transform * (valid.shape[1], 0))
    solid = valid.astype(np.uint8)
    if solid.size > 4 * _SPECK_PX:
        solid = rasterio.features.sieve(solid, _SPECK_PX)
    shapes = rasterio.features.shapes(solid, solid > 0, transform=transform)
    return shapely.union_all(
        shapely.make_valid([shapely.geometry.shape(item) for item, _ in shapes] or [shapely.Polygon()])
    )


def footprint(evidence: Evidence) -> shapely.Geometry:
    """Return the outline of the valid pixels."""
    grid = evidence.grid
    parts = in_threads(lambda tile: mask_outline(evidence.read(tile).valid, grid.transform(tile)), evidence.tiles)
    return shapely.make_valid(shapely.union_all(parts, grid_size=1e-3).simplify(0.75 * grid.pixel_m))
