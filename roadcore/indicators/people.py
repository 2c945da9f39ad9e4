"""Shares the areas' people out among the cells of the grid, as a population raster has them."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import ratio
from roadcore.geo import polygons_only
from roadcore.indicators.amounts import total_within

_APART = 1.005


def with_people(cells: gpd.GeoDataFrame, areas: gpd.GeoDataFrame, raster: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Add `population` to grid cells, so that those of each area add up to its own.

    An area in which the raster has nobody is taken to be evenly peopled. Where areas overlap, their own figures cannot
    be shared out, and the cells have the raster's.
    """
    if cells.empty:
        return cells
    shapes, own = cells.geometry.to_numpy(), areas.geometry.to_numpy()
    sources, per_m2 = raster.geometry.to_numpy(), (raster["people"] / raster.area).to_numpy()
    if shapely.area(own).sum() > _APART * shapely.union_all(own).area:
        return cells.assign(population=total_within(sources, shapes, per_m2))
    area, cell = shapely.STRtree(shapes).query(own, "intersects")
    pieces = polygons_only(shapely.intersection(shapes[cell], own[area]))
    is_real = shapely.area(pieces) > 1
    area, cell, pieces = area[is_real], cell[is_real], pieces[is_real]
    in_pieces, in_areas = np.split(total_within(sources, np.concatenate([pieces, own]), per_m2), [len(pieces)])
    shares = np.where(
        in_areas[area] > 0, ratio(in_pieces, in_areas[area]), ratio(shapely.area(pieces), shapely.area(own)[area])
    )
    return cells.assign(population=np.bincount(cell, shares * areas["population"].to_numpy()[area], len(cells)))
