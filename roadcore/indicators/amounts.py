"""How much of some points, lines or polygons lies in each of some areas."""

import numpy as np
import shapely

from roadcore.arrays import Array

# Areas are moved by this hair before clipping, so that a street or a junction exactly on the line between two
# areas falls in one of them.
_NUDGE_M = np.array([0.0011, 0.0007])


def total_within(shapes: Array, areas: Array, weights: Array | None = None) -> Array:
    """Return the count, length or area of the shapes inside each area.

    With `weights` of (shape,) or (shape, k), each shape counts that many times, and the result is (area,) or (area, k).

    >>> line = shapely.LineString([(0, 5), (30, 5)])
    >>> total_within(np.array([line]), shapely.box([5, 50], 0, [15, 60], 10)).round().tolist()
    [10.0, 0.0]
    """
    areas = shapely.transform(areas, lambda xy: xy + _NUDGE_M)
    shapely.prepare(areas)
    area, shape = shapely.STRtree(shapes).query(areas, predicate="intersects")
    parts, dimension = shapes[shape], shapely.get_dimensions(shapes[shape])
    crossing = ~shapely.contains(areas[area], parts)
    parts[crossing] = shapely.intersection(parts[crossing], areas[area[crossing]])
    amount = np.select([dimension == 0, dimension == 1], [1.0, shapely.length(parts)], shapely.area(parts))

    weights = np.ones(len(shapes)) if weights is None else weights
    totals = np.zeros((len(areas), *weights.shape[1:]))
    np.add.at(totals, area, (weights[shape].T * amount).T)
    return totals
