"""Moves the people of a shore cell onto its land, where sharing them by area would leave some in the sea."""

import geopandas as gpd
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import polygons_only

_SLIVER = 1e-3
_TOUCH_M = 0.5
_FEWEST_CELLS = 3
"""Areas that are smaller than this many cells may be any part of them, and show no shore."""


def off_the_water(cells: gpd.GeoDataFrame, water: BaseGeometry) -> gpd.GeoDataFrame:
    """Cut the water out of some cells. One that is all water keeps its people where they are."""
    shapes = cells.geometry.to_numpy().copy()
    wet = _crossed(cells, water)
    dry = polygons_only(shapely.difference(shapes[wet], _parts_on(shapes[wet], water)))
    shapes[wet] = np.where(shapely.area(dry) > _SLIVER * shapely.area(shapes[wet]), dry, shapes[wet])
    return cells.set_geometry(shapes, crs=cells.crs)


def at_the_edge(cells: gpd.GeoDataFrame, areas: BaseGeometry) -> tuple[gpd.GeoDataFrame, Mask]:
    """Return the peopled cells that the areas' outline cuts with nobody beyond, and mark those that face no data.

    `cells` are those on and beside the outline, with NaN for no data. Each that is returned has its part `inside`.
    """
    cut = cells.iloc[_crossed(cells, areas)]
    cut = cut[cut["people"] > 0]
    shapes = cut.geometry.to_numpy()
    inside = polygons_only(_parts_on(shapes, areas))
    outside = shapely.difference(shapes, inside)
    beyond = cells[~shapely.intersects(areas, shapely.buffer(cells.geometry.to_numpy(), -_TOUCH_M))]

    def faces(others: gpd.GeoDataFrame) -> Mask:
        return np.isin(np.arange(len(cut)), others.sindex.query(outside, "dwithin", distance=_TOUCH_M)[0])

    is_split = np.minimum(shapely.area(inside), shapely.area(outside)) > _SLIVER * shapely.area(shapes)
    is_edge = is_split & faces(cells[~(cells["people"] > 0)]) & ~faces(beyond[beyond["people"] > 0])
    is_shore = faces(cells[cells["people"].isna()]) & ~faces(beyond[beyond["people"].notna()])
    is_shore &= areas.area > _FEWEST_CELLS * shapely.area(shapes)
    return cut.assign(inside=gpd.GeoSeries(inside, cut.index, cut.crs))[is_edge], is_shore[is_edge]


def with_shares_inside(edge: gpd.GeoDataFrame, shares: Array) -> gpd.GeoDataFrame:
    """Split cells into their parts `inside`, with some shares of their people, and the rest."""
    inside = edge["inside"].to_numpy()
    shapes = np.concatenate([inside, polygons_only(shapely.difference(edge.geometry.to_numpy(), inside))])
    people = np.concatenate([edge["people"] * shares, edge["people"] * (1 - shares)])
    return gpd.GeoDataFrame({"people": people}, geometry=shapes, crs=edge.crs)[people > 0]


def _crossed(cells: gpd.GeoDataFrame, shape: BaseGeometry) -> Array:
    outlines = shapely.get_rings(shapely.get_parts(shape))
    return np.unique(cells.sindex.query(outlines, "intersects")[1])


def _parts_on(cells: Array, shape: BaseGeometry) -> Array:
    """Return the part of a long coast's polygon that lies on each cell. Clipping it to a box first is quick."""
    near = [shapely.clip_by_rect(shape, *box) for box in shapely.bounds(cells) + np.array([-1, -1, 1, 1])]
    return np.asarray(shapely.intersection(cells, shapely.make_valid(np.array(near, object), method="structure")))
