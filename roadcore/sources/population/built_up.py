"""Draws built-up land from buildings, on cells of 50 m.

Buildings up to 200 m apart stand together, as in the UN's definition of an agglomeration, and open ground of under
2 km² that they surround is theirs, as in the Atlas of Urban Expansion.
"""

from collections.abc import Iterator

import cv2
import numpy as np
import shapely
from rasterio import features
from scipy import ndimage
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import stations

CELL_M = 50
_TOGETHER = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
_WIDER_THAN_A_ROAD = np.ones((4, 4), np.uint8)
_FRONTAGE_M = 60
"""A street this near a building is part of its ground."""
_HALF_A_STREET_M = 5
"""Patches are this much wider than their cells, so that a street along the very edge is inside."""
_LARGEST_HOLE_M2 = 2e6
_APART_M, _MARGIN_CELLS = 500, 6


def built_up(buildings: Array, streets: Array, *, with_mesh: bool = False) -> Array:
    """Return a polygon for each patch of built-up land, from (n, 2) points and some lines in metres.

    `with_mesh`, close-meshed streets are built-up too, as a map may have a quarter's streets and none of its buildings.

    >>> village = np.argwhere(np.ones((5, 5))) * 100 + 10.0
    >>> shapely.bounds(built_up(village, np.empty(0, object))).tolist()
    [[-5.0, -5.0, 455.0, 455.0]]
    """
    along = stations(streets, CELL_M / 2).xy
    is_frontage = np.isfinite(KDTree(buildings).query(along, distance_upper_bound=_FRONTAGE_M)[0])
    frontage = along[is_frontage]
    xy = np.concatenate([buildings, frontage, along[: len(along) * with_mesh]])
    is_built = np.arange(len(xy)) < len(buildings) + len(frontage)
    patches = [patch for own in clusters(xy, _APART_M) for patch in _patches(xy[own], is_built[own])]
    widened = shapely.buffer(np.array(patches, object), _HALF_A_STREET_M, join_style="mitre")
    return shapely.get_parts(shapely.union_all(widened))


def clusters(xy: Array, side: float) -> list[Array]:
    """Group the indexes of points whose squares of some side touch, so that the empty land between costs nothing."""
    if not len(xy):
        return []
    column, row = np.floor(xy / side).T
    squares, square = np.unique(column + 1j * row, return_inverse=True)
    touching = KDTree(np.column_stack([squares.real, squares.imag])).query_pairs(1.5, output_type="ndarray")
    group = linked_groups(touching, len(squares))[square]
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _patches(xy: Array, is_built: Mask) -> Iterator[BaseGeometry]:
    cells = np.floor(xy / CELL_M).astype(int)
    low, high = cells.min(0) - _MARGIN_CELLS, cells.max(0) + 1 + _MARGIN_CELLS
    grid = Grid.over((*low * CELL_M, *high * CELL_M), "", CELL_M)
    built, street = np.zeros((2, grid.height, grid.width), np.uint8)
    for image, own in ((built, cells[is_built]), (street, cells[~is_built])):
        image[high[1] - 1 - own[:, 1], own[:, 0] - low[0]] = 1
    mesh = ndimage.binary_opening(cv2.morphologyEx(street, cv2.MORPH_CLOSE, _TOGETHER), _WIDER_THAN_A_ROAD)
    land = cv2.morphologyEx(built | mesh, cv2.MORPH_CLOSE, _TOGETHER)
    gaps, _ = ndimage.label(land == 0)
    is_enclosed = np.bincount(gaps.ravel()) * CELL_M**2 < _LARGEST_HOLE_M2
    is_enclosed[gaps[0, 0]] = False
    land = ((land > 0) | is_enclosed[gaps]).astype(np.uint8)
    for shape, _ in features.shapes(land, land > 0, transform=grid.transform()):
        yield shapely.geometry.shape(shape)
