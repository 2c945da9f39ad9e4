"""A run's tables: the indicators of each area, of all together, of a grid, and of each source's own network."""

from collections.abc import Mapping
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from roadcore.indicators.grid import grid_cells
from roadcore.indicators.lanes import densities_with_lanes
from roadcore.indicators.people import with_people
from roadcore.indicators.table import CountedNetwork, all_together, covered_parts
from roadcore.indicators.trust.levels import Sources
from roadcore.indicators.trust.places import places_in_doubt
from roadcore.indicators.trust.signs import Witnesses
from roadcore.indicators.trust.verdicts import doubts_about, with_trust

_SLIVER_OF_CELL = 1 / 3
"""A cell at the edge that has less than this share of a whole cell's ground gets no scores."""


class Tables(NamedTuple):
    """Rows of indicators. `by_source` repeats the figures of `areas` and `total` for each `network`.

    `doubts` has the places behind the doubts about the areas and the total.
    """

    areas: gpd.GeoDataFrame
    total: pd.DataFrame
    grid: gpd.GeoDataFrame
    by_source: pd.DataFrame
    doubts: gpd.GeoDataFrame


def networks_by_source(
    published: CountedNetwork,
    mapped: gpd.GeoDataFrame | None,
    detected: gpd.GeoDataFrame | None,
    others: gpd.GeoDataFrame | None,
) -> dict[str, CountedNetwork]:
    """Name the published network after its sources. If it has two, each is also counted by itself.

    Args:
        published: The network whose figures are the run's. It comes first in the result.
        mapped: The map's own streets, if there is a map.
        detected: The imagery's own lines, if there is imagery.
        others: The map's ways that are not streets.
    """
    if mapped is None or detected is None:
        return {"imagery" if mapped is None else "osm": published}
    return {
        "both": published,
        "osm": CountedNetwork(mapped, published.settings, others),
        "imagery": CountedNetwork(detected, published.settings),
    }


def indicator_tables(
    networks: Mapping[str, CountedNetwork],
    areas: gpd.GeoDataFrame,
    covered: BaseGeometry,
    witnesses: Witnesses,
    sources: Sources,
) -> Tables:
    """Count street networks in some areas, and judge how far the figures can be trusted.

    Args:
        networks: The networks by name. The first is published, and the others are given only in `by_source`.
        areas: Polygons in the same metric CRS, with `area_id` and `name`, and perhaps people and product.
        covered: The ground that the sources show. Street figures are for this part of each area.
        witnesses: All that can bear the figures out, or cast doubt on them.
        sources: What is known of the run's sources as a whole.
    """
    name, published = next(iter(networks.items()))

    def judged(table: pd.DataFrame, shapes: gpd.GeoDataFrame, *, with_lanes: bool) -> gpd.GeoDataFrame:
        grounds = covered_parts(shapes, covered)
        signed = table.join(witnesses.signs(table, grounds))
        if with_lanes:
            signed = signed.join(densities_with_lanes(signed, grounds, published, witnesses.others))
        trusted = with_trust(signed, sources, published.settings.least_coverage)
        return gpd.GeoDataFrame(trusted, geometry=shapes.geometry.to_numpy(), crs=shapes.crs)

    areas_then_whole = pd.concat([areas, all_together(areas)], ignore_index=True)
    tables = {name: network.table(areas_then_whole, covered) for name, network in networks.items()}
    by_source = pd.concat(tables, names=["network"]).reset_index(level=0)
    published_km = tables[name]["street_km"].replace(0, np.nan)
    by_source["share_of_street_km"] = by_source["street_km"] / np.tile(published_km, len(tables))

    rows = judged(tables[name], areas_then_whole, with_lanes=True)
    cells = grid_cells(areas, covered, published.settings.grid_m)
    if witnesses.people is not None:
        cells = with_people(cells, areas, witnesses.people)
    sliver_km2 = _SLIVER_OF_CELL * float(np.max(cells.area.to_numpy(), initial=0)) / 1e6
    grid = judged(published.table(cells, covered, sliver_km2), cells, with_lanes=False)
    doubts = doubts_about(rows, sources, published.settings.least_coverage)
    places = places_in_doubt(rows.set_geometry(covered_parts(rows, covered), crs=rows.crs), doubts, witnesses.marks)
    return Tables(rows.iloc[:-1], rows.iloc[-1:].drop(columns="geometry"), grid, by_source, places)
