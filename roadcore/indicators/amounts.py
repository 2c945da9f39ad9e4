"""How much of some points, lines or polygons lies in each of some areas."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.blocks import Nearby, by_block, extent
from roadcore.geo import Bounds, polygons_only
from roadcore.parallel import Work, map_jobs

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


def totals_within(layers: Sequence[WeightedShapes], areas: Array) -> list[Array]:
    """Return each layer's sums in each area, as (area, sum). Each block adds up the shapes that it owns."""
    weights = [np.ones((len(shapes), 1)) if given is None else np.asarray(given, float) for shapes, given in layers]
    boxes = np.concatenate([shapely.bounds(s) if s.dtype == object else np.hstack([s, s]) for s, _ in layers])
    starts = np.cumsum([0, *(len(layer.shapes) for layer in layers)])
    nearby, jobs, reached = Nearby(shapely.bounds(areas)), [], []
    for own in by_block(boxes):
        own = own[np.isfinite(boxes[own, 0])]
        if len(own) and len(near := nearby.of(bounds := extent(boxes[own], 1))):
            rows = [own[(own >= start) & (own < stop)] - start for start, stop in pairwise(starts)]
            parts = [(layer.shapes[some], sums[some]) for layer, sums, some in zip(layers, weights, rows, strict=True)]
            jobs.append(partial(_count, parts, areas[near], bounds))
            reached.append(near)
    totals = [np.zeros((len(areas), sums.shape[1])) for sums in weights]
    for near, found in zip(reached, map_jobs("count", jobs, Work.GEOMETRY), strict=True):
        for total, own_total in zip(totals, found, strict=True):
            total[near] += own_total
    return totals


def _count(layers: list[tuple[Array, Array]], areas: Array, bounds: Bounds) -> list[Array]:
    areas, intricate = areas.copy(), shapely.get_num_coordinates(areas) > _INTRICATE_POINTS
    areas[intricate] = polygons_only(shapely.intersection(areas[intricate], shapely.box(*bounds)))
    # Both are copies, as a prepared shape must not be shared between threads. No polygon needs the nudge.
    nudged, exact = (shapely.transform(areas, partial(np.add, shift)) for shift in (_NUDGE_M, 0))
    shapely.prepare([nudged, exact])
    sums = []
    for given, weights in layers:
        shapes = given if given.dtype == object else np.asarray(shapely.points(given))
        sums.append(_sums(shapes, weights, exact if (shapely.get_dimensions(shapes) == 2).all() else nudged))
    return sums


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
