"""How much of some points, lines or polygons lies in each of some areas."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.geo import polygons_only
from roadcore.parallel import bounding_box, in_chunks

# Areas are moved by this hair before clipping, so that a street or a junction exactly on the line between two
# areas falls in one of them.
_NUDGE_M = np.array([0.0011, 0.0007])
_INTRICATE_POINTS = 100


class WeightedShapes(NamedTuple):
    """Shapes, or (n, 2) points, and how many times each counts in each of some sums: (shape, sum). By default, once."""

    shapes: Array
    weights: Array | None = None


def total_within(shapes: Array, areas: Array, weights: Array | None = None) -> Array:
    """Return the count, length or area of the shapes inside each area.

    With `weights` of (shape,) or (shape, k), each shape counts that many times, and the result is (area,) or (area, k).

    >>> line = shapely.LineString([(0, 5), (30, 5)])
    >>> total_within(np.array([line]), shapely.box([5, 50], 0, [15, 60], 10)).round().tolist()
    [10.0, 0.0]
    """
    if weights is not None and weights.ndim > 1:
        return totals_within([WeightedShapes(shapes, weights)], areas)[0]
    return totals_within([WeightedShapes(shapes, None if weights is None else weights[:, None])], areas)[0][:, 0]


def people_in(cells: gpd.GeoDataFrame, areas: Array) -> Array:
    """Sum the `people` of some cells in each area, sharing each cell out by its ground."""
    cells = cells[cells["people"] > 0]
    return total_within(cells.geometry.to_numpy(), areas, (cells["people"] / cells.area).to_numpy())


def totals_within(layers: Sequence[WeightedShapes], areas: Array) -> list[Array]:
    """Return each layer's sums in each area, as (area, sum)."""
    nudged = shapely.transform(areas, partial(np.add, _NUDGE_M))
    return [_totals(*layer, areas, nudged) for layer in layers]


def _totals(given: Array, weights: Array | None, exact: Array, nudged: Array) -> Array:
    shapes = given if given.dtype == object else np.asarray(shapely.points(given))
    weights = np.ones((len(shapes), 1)) if weights is None else np.asarray(weights, float)
    is_there = np.isfinite(shapely.bounds(shapes)[:, 0])
    shapes, weights = shapes[is_there], weights[is_there]
    areas = exact if (shapely.get_dimensions(shapes) == 2).all() else nudged  # no polygon needs the nudge

    def sums(own: Array, near: Array) -> tuple[Array, Array]:
        parts = shapely.transform(areas[near], np.copy)  # a prepared shape must not be shared between threads
        intricate = shapely.get_num_coordinates(parts) > _INTRICATE_POINTS
        box = shapely.box(*bounding_box(shapely.bounds(shapes[own]), 1))
        parts[intricate] = polygons_only(shapely.intersection(parts[intricate], box))
        shapely.prepare(parts)
        return near, _sums(shapes[own], weights[own], parts)

    totals = np.zeros((len(areas), weights.shape[1]))
    for _, (near, found) in in_chunks(sums, shapes, areas, reach_m=1):
        totals[near] += found
    return totals


def _sums(shapes: Array, weights: Array, areas: Array) -> Array:
    area, shape = shapely.STRtree(shapes).query(areas)
    own, theirs = shapely.bounds(shapes)[shape], shapely.bounds(areas)[area]
    is_box = (shapely.area(areas) >= (1 - 1e-12) * shapely.area(shapely.envelope(areas)))[area]
    is_boxed_in = is_box & (own[:, :2] >= theirs[:, :2]).all(1) & (own[:, 2:] <= theirs[:, 2:]).all(1)
    boxes_overlap = (own[:, :2] < theirs[:, 2:]).all(1) & (own[:, 2:] > theirs[:, :2]).all(1)
    # On the grid, the boxes settle nearly every pair.
    meets, asked = is_boxed_in.copy(), boxes_overlap & ~is_boxed_in
    meets[asked] = shapely.intersects(areas[area[asked]], shapes[shape[asked]])
    area, shape = area[meets], shape[meets]
    parts, dimension = shapes[shape], shapely.get_dimensions(shapes[shape])
    crossing = np.flatnonzero((dimension > 0) & asked[meets])
    crossing = crossing[~shapely.contains(areas[area[crossing]], parts[crossing])]
    parts[crossing] = shapely.intersection(parts[crossing], areas[area[crossing]])
    amount = np.select([dimension == 0, dimension == 1], [1.0, shapely.length(parts)], shapely.area(parts))
    totals = np.zeros((len(areas), weights.shape[1]))
    np.add.at(totals, area, weights[shape] * amount[:, None])
    return totals
