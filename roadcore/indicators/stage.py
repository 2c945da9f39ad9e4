"""A run's tables: the indicators of each area, of all together, of a grid, and of each source's own network."""

from collections.abc import Mapping
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.indicators.grid import grid_cells
from roadcore.indicators.table import CountedNetwork, all_together


class Tables(NamedTuple):
    """Rows of indicators. `by_source` repeats the rows of `areas` and `total` for each `network`."""

    areas: gpd.GeoDataFrame
    total: pd.DataFrame
    grid: gpd.GeoDataFrame
    by_source: pd.DataFrame


def indicator_tables(
    networks: Mapping[str, CountedNetwork], areas: gpd.GeoDataFrame, covered: shapely.Geometry
) -> Tables:
    """Count networks in areas of the same metric CRS. The first network is the one that is published."""
    whole = all_together(areas)
    if not shapely.intersection(whole.geometry.iloc[0], covered).area:
        raise InputError("The areas lie outside the imagery or the roads. Check their place and their CRS.")
    areas_then_whole = pd.concat([areas, whole], ignore_index=True)
    tables = {name: network.table(areas_then_whole, covered) for name, network in networks.items()}

    name, published = next(iter(networks.items()))
    by_source = pd.concat(tables, names=["network"]).reset_index(level=0)
    published_km = tables[name]["street_km"].replace(0, np.nan)
    by_source["share_of_street_km"] = by_source["street_km"] / np.tile(published_km, len(tables))

    cells = grid_cells(areas, covered, published.settings.grid_m)
    return Tables(
        areas=gpd.GeoDataFrame(tables[name].iloc[:-1], geometry=areas.geometry.to_numpy(), crs=areas.crs),
        total=tables[name].iloc[-1:],
        grid=gpd.GeoDataFrame(published.table(cells, covered), geometry=cells.geometry.to_numpy(), crs=areas.crs),
        by_source=by_source,
    )
