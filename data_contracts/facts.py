"""Each output as a plain table, with its geometry, topology and agreement with other outputs as extra columns.

Great Expectations judges columns, so whatever a suite is to judge is first worked out here. The index names the rows.
"""

from collections.abc import Callable
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from data_contracts.figures import indicator_facts
from data_contracts.junctions import divided_is_plausible, intersection_facts, junction_facts
from data_contracts.land import land_width_facts, street_land_facts
from data_contracts.outputs import Outputs, checked_shapes, is_near, lines_of, overlaps_m2, points_along
from data_contracts.sources import source_facts

_WIDEST_ROAD_M = 82


def _lines(layer: gpd.GeoDataFrame) -> pd.DataFrame:
    table, lines = checked_shapes(layer, shapely.GeometryType.LINESTRING)
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    is_end = (np.diff(owner, prepend=-1) != 0) | (np.diff(owner, append=-1) != 0)
    ends, numbers = xy[is_end], np.arange(len(lines))
    pairs = KDTree(ends).query_pairs(1e-4, output_type="ndarray")
    near_misses = pairs[(ends[pairs[:, 0]] != ends[pairs[:, 1]]).any(1)]
    places = xy[:, 0] + 1j * xy[:, 1]
    return table.assign(
        length_error_m=np.abs(table["length_m"] - shapely.length(lines)),
        width_in_interval=(table["width_low_m"] <= table["width_m"]) & (table["width_m"] <= table["width_high_m"]),
        ends_shared_exactly=~np.isin(numbers, owner[is_end][near_misses]),
        cut_at_junctions=~np.isin(numbers, owner[~is_end & np.isin(places, places[is_end])]),
        not_repeated=~pd.Series(shapely.to_wkb(shapely.normalize(lines))).duplicated().to_numpy(),
    )


def _streets(outputs: Outputs) -> pd.DataFrame:
    streets = outputs["streets"]
    middles = points_along(lines_of(streets))
    surface = checked_shapes(outputs["surface"], shapely.GeometryType.POLYGON)[1]
    paved = np.isin(np.arange(len(streets)), shapely.STRtree(middles).query(surface, "intersects")[1])
    paved[~paved] = is_near(middles[~paved], surface, 0.5)
    return _lines(streets).assign(
        has_surface=paved | streets["tunnel"].notna().to_numpy(),
        divided_is_plausible=divided_is_plausible(outputs),
        **land_width_facts(outputs),
    )


def _changes(outputs: Outputs) -> pd.DataFrame:
    table = _lines(outputs["changes"])
    counted = table["change_id"].isin(outputs["streets"]["change_id"].dropna())
    return table.assign(rejection_honoured=~(counted & (table["status"] == "rejected")))


def _surface(outputs: Outputs) -> pd.DataFrame:
    table, polygons = checked_shapes(outputs["surface"], shapely.GeometryType.POLYGON)
    near = is_near(shapely.point_on_surface(polygons), outputs["streets"].geometry.to_numpy(), _WIDEST_ROAD_M / 2)
    return table.assign(overlap_m2=overlaps_m2(polygons), has_street=near)


def _inputs(outputs: Outputs) -> pd.DataFrame:
    table = outputs["inputs"]
    known = table.reindex(columns=["role", "source", "crs", "pixel_m"])
    facts = table.assign(
        has_crs=known["crs"].notna() | ~known["role"].isin(["imagery", "mask"]),
        imagery_pixel_m=known["pixel_m"].where(known["role"] == "imagery").astype(float),
    )
    return cast(pd.DataFrame, facts.set_axis(known["source"].astype(str)))


FACTS: dict[str, Callable[[Outputs], pd.DataFrame]] = {
    "inputs": _inputs,
    "detected": lambda outputs: _lines(outputs["detected"]),
    "streets": _streets,
    "junctions": junction_facts,
    "intersections": intersection_facts,
    "surface": _surface,
    "street_land": street_land_facts,
    "changes": _changes,
    "sources": source_facts,
    "indicators": indicator_facts,
}
