"""Measures areas along parallel transects, which needs no union of polygons and shares nothing with one.

The transects are laid end to end, so that a place on any of them is one number. Each crossing of a polygon's edge then
raises or lowers the count of the polygons that hold the transect there.
"""

from typing import NamedTuple

import numpy as np
import shapely

from data_contracts.outputs import Array

_BEARING = np.radians(31.7)
"""Oblique, as streets and grids so often run north or east."""
_AXES = np.array([[np.cos(_BEARING), -np.sin(_BEARING)], [np.sin(_BEARING), np.cos(_BEARING)]])


class _Crossings(NamedTuple):
    """Where transects cross edges, whether they go in (1) or out (-1), and whose edge each is."""

    place: Array
    step: Array
    shape: Array


class Transects:
    """Parallel lines over a box, and the parts of some grounds that lie in that box.

    >>> square = shapely.box(0, 0, 100, 100)
    >>> transects = Transects(square.bounds, np.array([square]), spacing_m=0.5)
    >>> cross = shapely.box([-20, 45], [45, -20], [120, 55], [55, 120])
    >>> transects.area(cross, dissolved=True).round(-1).tolist(), transects.area(cross).round(-1).tolist()
    ([1900.0], [2000.0])
    """

    def __init__(self, box: tuple[float, ...], grounds: Array, spacing_m: float) -> None:
        left, bottom, right, top = box
        self._middle = np.array([left + right, bottom + top]) / 2
        self._reach_m = np.hypot(right - left, top - bottom) / 2 + spacing_m
        self._spacing_m, self._count = spacing_m, len(grounds)
        self._grounds = self._crossings(shapely.intersection(grounds, shapely.box(left, bottom, right, top)))

    def area(self, polygons: Array, *, dissolved: bool = False) -> Array:
        """Return the area of some polygons in each ground. Unless they are `dissolved`, an overlap counts twice."""
        found = self._crossings(polygons)
        if not len(found.place):
            return np.zeros(self._count)
        order = np.argsort(found.place)
        places, depth = found.place[order], found.step[order].cumsum()[:-1]
        covered_m = np.concatenate([[0], ((depth > 0 if dissolved else depth) * np.diff(places)).cumsum()])
        so_far_m = np.interp(self._grounds.place, places, covered_m)
        return self._spacing_m * np.bincount(self._grounds.shape, -self._grounds.step * so_far_m, self._count)

    def _crossings(self, shapes: Array) -> _Crossings:
        parts, owner = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        along_m, across_m = ((xy - self._middle) @ _AXES).T
        across = across_m / self._spacing_m
        next_transect = np.ceil(across.clip(*np.array([-1, 1]) * self._reach_m / self._spacing_m)).astype(int)
        passed = np.diff(next_transect) * (ring[1:] == ring[:-1])

        counts = np.abs(passed)
        edge = np.repeat(np.arange(len(passed)), counts)
        first = np.minimum(next_transect[:-1], next_transect[1:])
        transect = np.arange(len(edge)) + (first - counts.cumsum() + counts)[edge]
        share = (transect - across[edge]) / np.diff(across)[edge]
        at_m = (along_m[edge] + share * np.diff(along_m)[edge]).clip(-self._reach_m, self._reach_m)
        return _Crossings(transect * 3 * self._reach_m + at_m, -np.sign(passed)[edge], owner[part[ring[edge]]])
