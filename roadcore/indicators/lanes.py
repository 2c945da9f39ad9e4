"""The second count, which takes in the alleys, paths and tracks that the street classes leave out."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, ratio
from roadcore.graph.noding import node_and_mend
from roadcore.indicators.amounts import WeightedShapes, totals_within
from roadcore.indicators.divided import divided_share
from roadcore.indicators.intersections import find_intersections
from roadcore.indicators.table import CountedNetwork
from roadcore.notes import collecting
from roadcore.sources.maps.ways import is_lane

WITH_LANES_COLUMNS = ("street_density_with_lanes", "intersection_density_with_lanes")
_MUCH_MORE = 0.25
"""The second count is given where the lanes away from any street are this share of the streets' length."""


def densities_with_lanes(
    table: pd.DataFrame, grounds: Array, counted: CountedNetwork, others: gpd.GeoDataFrame | None
) -> pd.DataFrame:
    """Return both densities with the lanes, for the rows of a table with signs in which those make much difference."""
    densities = pd.DataFrame(np.nan, index=table.index, columns=WITH_LANES_COLUMNS)
    differs = (table["lane_km"] > _MUCH_MORE * table["street_km"]) & table["street_density"].notna()
    if others is None or not differs.any():
        return densities
    lanes, rules = others[is_lane(others)], counted.settings
    ways = pd.concat([counted.streets, lanes], ignore_index=True).assign(is_noded=bool(lanes["is_noded"].any()))
    with collecting():  # what was mended here is no part of the run's streets
        streets = node_and_mend(ways, snap_m=rules.snap_m).streets
    divided = divided_share(streets, rules.divided_m)
    junctions = find_intersections(streets, divided, rules)
    layers = [
        WeightedShapes(streets.geometry.to_numpy(), (1 - divided[:, None] / 2) / 1000),
        WeightedShapes(junctions.geometry.to_numpy()),
    ]
    for column, totals in zip(WITH_LANES_COLUMNS, totals_within(layers, grounds), strict=True):
        densities[column] = np.where(differs, ratio(totals[:, 0], shapely.area(grounds) / 1e6), np.nan)
    return densities
