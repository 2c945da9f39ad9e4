"""The regular grid on which the indicators are also given."""

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import people_in
from roadcore.arrays import Array, ratio
from roadcore.geo import polygons_only
from roadcore.notes import understood

_MOST_WHOLE_CELLS = 5000
"""The covered ground may be as large as this many cells."""
_MOST_CELLS = 20_000
"""Thin or scattered ground touches many more cells than it would fill. It may touch this many."""
_QUARTERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
_APART = 1.005


def grid_cells(areas: gpd.GeoDataFrame, covered: BaseGeometry, side_m: float) -> gpd.GeoDataFrame:
    """Return the square cells over the covered areas, cut to them. The side doubles while there are too many."""
    extent = shapely.union_all(areas.geometry.to_numpy())
    seen = shapely.intersection(extent, covered)
    if not side_m or not seen.area:
        return areas.iloc[:0][["area_id", "name", "geometry"]]
    smallest_m = side_m
    while seen.area / smallest_m**2 > _MOST_WHOLE_CELLS:
        smallest_m *= 2
    places, used_m = _cells_on(seen, smallest_m)
    if used_m != side_m:
        understood("grid", f"Cells of {side_m:g} m would be too many, so the grid has cells of {used_m:g} m.")
    names = [f"E{x:.0f}N{y:.0f}" for x, y in places * used_m]
    shapes = polygons_only(shapely.intersection(_boxes(places, used_m), extent))
    cells = gpd.GeoDataFrame({"area_id": names, "name": names}, geometry=shapes, crs=areas.crs)
    return cells[cells.area > 1].reset_index(drop=True)


def _cells_on(extent: BaseGeometry, smallest_m: float) -> tuple[Array, float]:
    """Return the column and row of each cell that touches the ground, from the south-west, and the cells' side.

    Cells as large as the ground are quartered again and again, and only those that touch it are kept. So the work
    goes with the ground itself, and not with the empty land between two towns.
    """
    shapely.prepare(extent)
    left, bottom, right, top = extent.bounds
    side_m = smallest_m
    while side_m < max(right - left, top - bottom):
        side_m *= 2
    places = np.floor(np.array([left, bottom]) / side_m).astype(int) + _QUARTERS
    places = places[shapely.intersects(extent, _boxes(places, side_m))]
    while side_m > smallest_m:
        quarters = (2 * places[:, None] + _QUARTERS).reshape(-1, 2)
        quarters = quarters[shapely.intersects(extent, _boxes(quarters, side_m / 2))]
        if len(quarters) > _MOST_CELLS:
            break
        places, side_m = quarters, side_m / 2
    return places[np.lexsort(places.T)], side_m


def _boxes(places: Array, side_m: float) -> Array:
    return np.asarray(shapely.box(*(places * side_m).T, *((places + 1) * side_m).T))


def with_population(cells: gpd.GeoDataFrame, areas: gpd.GeoDataFrame, raster: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Add `population` to grid cells, so that those of each area add up to its own.

    An area in which the raster has nobody is taken to be evenly peopled. Where areas overlap, their own figures cannot
    be shared out, and the cells have the raster's.
    """
    if cells.empty:
        return cells
    shapes, own = cells.geometry.to_numpy(), areas.geometry.to_numpy()
    if shapely.area(own).sum() > _APART * shapely.union_all(own).area:
        return cells.assign(population=people_in(raster, shapes))
    area, cell = shapely.STRtree(shapes).query(own, "intersects")
    pieces = polygons_only(shapely.intersection(shapes[cell], own[area]))
    is_real = shapely.area(pieces) > 1
    area, cell, pieces = area[is_real], cell[is_real], pieces[is_real]
    in_pieces, in_areas = np.split(people_in(raster, np.concatenate([pieces, own])), [len(pieces)])
    shares = np.where(
        in_areas[area] > 0, ratio(in_pieces, in_areas[area]), ratio(shapely.area(pieces), shapely.area(own)[area])
    )
    return cells.assign(population=np.bincount(cell, shares * areas["population"].to_numpy()[area], len(cells)))
