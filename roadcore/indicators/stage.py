"""`compute_indicators`, and a run's tables: of each area, of all together, of a grid, and of each source's network."""

import gc
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import MAPPED, SOURCES, optional
from roadcore.config import sections
from roadcore.conflation.alignment import place_map
from roadcore.dates import year_of
from roadcore.geo import WGS84, crs_of, crs_to_measure_in, project
from roadcore.graph.noding import split_at_shared_points
from roadcore.indicators.grid import grid_cells, with_population
from roadcore.indicators.land.stage import Plots, check_share_of_land, street_land
from roadcore.indicators.land.widths import Basis
from roadcore.indicators.open_country import counted_ground
from roadcore.indicators.open_space import OpenSpace, find_open_space
from roadcore.indicators.table import CountedNetwork, all_together, covered_parts, densities_with_lanes
from roadcore.indicators.trust.levels import Sources
from roadcore.indicators.trust.metrics import References, Witness
from roadcore.indicators.trust.verdicts import places_in_doubt, quality_flags, with_trust
from roadcore.provenance import Provenance, provenance_of, with_provenance
from roadcore.settings import Columns, Indicators, Limits, Width
from roadcore.sources.areas.cutting import Cuts, cut_areas, read_union
from roadcore.sources.areas.stage import AreaFiles, areas_on, gather_areas
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.read import LocatedMap, locate_map, surroundings_of
from roadcore.sources.plots import read_buildings, read_open_space, read_parcels
from roadcore.sources.population.settlement import Settlement
from roadcore.sources.values import VectorLike, as_frame, vector_source
from roadcore.store.layers import conformed
from roadcore.width.estimates import WIDTH_COLUMNS
from roadcore.width.stage import with_widths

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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python's collector would walk the caller's graph again and again, which is a quarter of the time for a city."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def compute_indicators(
    streets: VectorLike,
    areas: VectorLike | None = None,
    *,
    covered: VectorLike | None = None,
    parcels: VectorLike | None = None,
    buildings: VectorLike | None = None,
    population: str | Path | None = None,
    urban_extent: VectorLike | None = None,
    open_space: VectorLike | None = None,
    **options: Any,
) -> gpd.GeoDataFrame:
    """Work out UN-Habitat's street indicators for each area, with their scores and how far they can be trusted.

    Args:
        streets: What an earlier stage gave, or a map: an OSM file, any file of lines, a GeoDataFrame or an OSMnx graph.
            A map is sorted into streets and other ways, and cut at its junctions. In memory, it may have `width_m` and
            `right_of_way_m`.
        areas: Polygons in any CRS, with any ids, names, `population` and `gdp`. By default, the covered ground.
        covered: Polygons in which the streets are complete. Street figures are for that part of each area. By default,
            the ground that their imagery shows or, with none, where the map has data.
        parcels: A cadastre, between which street land is measured.
        buildings: Footprints or points, which show the built-up land and the lanes that serve it. By default,
            the map's.
        population: A raster or a grid of people, which shows the same.
        urban_extent: Polygons to cut the areas to, `"centre"` or `"cluster"`. By default, open country is cut from
            them, and with `"none"` they are counted as drawn.
        open_space: Polygons of open public space, for SDG 11.7.1. By default, the map's.
        options: The [settings](settings.md) of `indicators` and `columns`, such as `street_classes` and `merge_m`.

    Returns:
        A row for each area, with the columns of [`indicators.csv`](indicators.md), and its shape in a metric CRS.
    """
    rules, columns = sections(options, Indicators, Columns)
    extent_source = (
        urban_extent if urban_extent is None or isinstance(urban_extent, str) else vector_source(urban_extent)
    )
    cuts = Cuts.of(extent_source, population, columns)
    given = None if areas is None else gather_areas(AreaFiles(vector_source(areas), None, cuts), None, None, columns)
    stated = None if covered is None else read_union(vector_source(covered), columns, "covered")
    rows, found, extent, known = _opened(streets, given and given.outline, stated, columns)
    crs = found.crs if found else crs_of(rows).to_string()
    shapes = areas_on(gpd.GeoDataFrame(geometry=[extent], crs=crs), given and given.areas, "Covered ground")
    shapes = shapes if given else cut_areas(shapes, cuts, columns).areas
    bounds = surroundings_of(shapes)

    built = known.buildings if buildings is None else read_buildings(vector_source(buildings), bounds, columns)
    built = gpd.GeoSeries([], crs=crs) if built is None else built.to_crs(crs)
    people = cuts.population.cells(bounds, crs) if cuts.population else None
    settlement = Settlement(gpd.GeoDataFrame(geometry=built), people)
    network = rows
    if found:
        placed = place_map(found.found, crs, None, rules, settlement)
        network, known = _with_tagged_widths(placed.streets, streets), replace(known, others=placed.others)
    reach = extent if known.roads or stated else found and found.reach
    ground = counted_ground(shapes, network, settlement, extent, reach, cuts)
    shapes = ground.areas
    cadastre = None if parcels is None else read_parcels(vector_source(parcels), bounds, crs, columns)
    land = street_land(network, rules, known.others, Plots(cadastre, settlement.footprints))
    parks = None if open_space is None else read_open_space(vector_source(open_space), bounds, columns)
    spaces = find_open_space(parks, known.spaces, network, known.others)
    counted, roads, imagery = CountedNetwork(network, rules, land=land), known.roads, None
    has_map = bool(network["source"].isin(MAPPED).any()) or known.others is not None
    if roads and not (has_map and roads.may_know_the_map):
        detected = counted if known.detected is None else CountedNetwork(known.detected, rules)
        imagery = Witness(detected, roads, detected.streets.geometry.to_numpy())
    references = References(
        counted,
        extent=extent & shapes.union_all(),
        changes=conformed(network.iloc[:0], "changes") if known.changes is None else known.changes,
        removed=network.iloc[:0],
        others=known.others,
        imagery=imagery,
        settlement=settlement,
        on_urban_extent=ground.on_urban_extent,
    )
    dates = [raster.date for raster in known.imagery.rasters] if known.imagery else []
    sources = Sources(
        has_map=has_map,
        has_imagery=imagery is not None or not has_map,
        is_mask=roads.is_mask if roads else not has_map,
        is_known_model=bool(roads and roads.is_known_model),
        imagery_year=year_of(min(filter(None, dates), default=None)),
        map_year=year_of(found.found.date if found else None),
        this_year=date.today().year,
    )
    table = judged(counted.table(shapes, extent), shapes, extent, references, ground.stated_in(sources), spaces)
    check_share_of_land(table, land.streets)
    return with_provenance(table, known)


def _opened(
    streets: VectorLike, wanted: BaseGeometry | None, stated: BaseGeometry | None, columns: Columns
) -> tuple[gpd.GeoDataFrame, LocatedMap | None, BaseGeometry, Provenance]:
    """Return an earlier stage's streets, or else a map's ways and that map. Add their covered ground and provenance.

    `wanted` and `stated` are the areas and the covered ground, in degrees, as far as they are given.
    """
    known = provenance_of(streets)
    if isinstance(streets, gpd.GeoDataFrame) and "source" in streets and streets["source"].isin(SOURCES).all():
        rows = as_frame(streets)
        network = split_at_shared_points(
            rows.to_crs(known.roads.crs if known.roads else crs_to_measure_in(rows)).explode()
        )
        if stated:
            extent = shapely.make_valid(project(stated, WGS84, crs_of(network).to_string()))
        else:
            extent = known.roads.covered if known.roads else mapped_extent(network[["geometry"]].assign(highway="road"))
        is_measured = optional(network, "right_of_way_source") == Basis.PARCELS
        network["right_of_way_m"] = optional(network, "right_of_way_m").astype(float).mask(is_measured)
        return _with_all_widths(network, network), None, extent, known
    located = locate_map(vector_source(streets), wanted, None, columns, Limits(), stated)
    found = located.found
    return found.ways, located, located.covered, Provenance(buildings=found.building_points, spaces=found.spaces)


def _with_tagged_widths(streets: gpd.GeoDataFrame, source: VectorLike) -> gpd.GeoDataFrame:
    """Give a map's streets their widths. One that was handed over in memory may have its own."""
    given = pd.DataFrame(index=streets.index)
    if not isinstance(source, str | Path) and streets["tags"].str.contains('"(?:width|right_of_way)_m"').any():
        given = pd.DataFrame(map(json.loads, streets["tags"]))
    return _with_all_widths(streets, given)


def _with_all_widths(streets: gpd.GeoDataFrame, given: pd.DataFrame) -> gpd.GeoDataFrame:
    """Give streets the widths and rights of way that are `given` for them, and the others those that are usual."""
    numbers = given.reindex(columns=[*WIDTH_COLUMNS, "right_of_way_m"]).apply(pd.to_numeric, errors="coerce")
    is_given, streets = numbers["width_m"] > 0, with_widths(streets, Width())
    for column in WIDTH_COLUMNS:
        streets[column] = numbers[column].fillna(numbers["width_m"]).where(is_given, streets[column])
    streets["width_source"] = (
        optional(given, "width_source").astype("str").fillna("survey").where(is_given, streets["width_source"])
    )
    return streets.assign(right_of_way_m=numbers["right_of_way_m"].astype(float))


def judged(
    table: pd.DataFrame,
    areas: gpd.GeoDataFrame,
    covered: BaseGeometry,
    references: References,
    sources: Sources,
    spaces: OpenSpace,
    *,
    with_lanes: bool = True,
) -> gpd.GeoDataFrame:
    """Add to the figures of some areas their open space, the signs that bear on them, their trust and their shapes."""
    extents, counted = covered_parts(areas, covered), references.counted
    signed = table.join(references.metrics(table, extents))
    if with_lanes:
        signed = signed.join(densities_with_lanes(signed, extents, counted, references.others))
    trusted = with_trust(signed, sources, counted.settings.least_coverage)
    land = counted.land.polygons.geometry.to_numpy()
    trusted = trusted.join(spaces.table(table, extents, land, references.settlement))
    return gpd.GeoDataFrame(trusted, geometry=areas.geometry.to_numpy(), crs=areas.crs)


def networks_by_source(
    published: CountedNetwork,
    mapped: gpd.GeoDataFrame | None,
    detected: gpd.GeoDataFrame | None,
    others: gpd.GeoDataFrame | None,
    second: gpd.GeoDataFrame | None = None,
) -> dict[str, CountedNetwork]:
    """Name the published network after its sources. If it has several, each is also counted by itself.

    Args:
        published: The network whose figures are the run's. It comes first in the result.
        mapped: The map's own streets, if there is a map.
        detected: The imagery's own lines, if there is imagery.
        others: The map's ways that are not streets.
        second: The lines of a second map, if there is one.
    """
    given = {"osm": mapped, "imagery": detected, "second_map": second}
    each = {name: own for name, own in given.items() if own is not None}
    if len(each) == 1:
        return dict.fromkeys(each, published)
    return {"both": published} | {
        name: CountedNetwork(own, published.settings, others if own is mapped else None) for name, own in each.items()
    }


def indicator_tables(
    networks: Mapping[str, CountedNetwork],
    areas: gpd.GeoDataFrame,
    covered: BaseGeometry,
    references: References,
    sources: Sources,
    spaces: OpenSpace,
) -> Tables:
    """Count street networks in some areas, and judge how far the figures can be trusted.

    Args:
        networks: The networks by name. The first is published, and the others are given only in `by_source`.
        areas: Polygons in the same metric CRS, with `area_id` and `name`, and perhaps people and product.
        covered: The ground that the sources show. Street figures are for this part of each area.
        references: All that can bear the figures out, or cast doubt on them.
        sources: What is known of the run's sources as a whole.
        spaces: The open public space.
    """
    name, published = next(iter(networks.items()))

    areas_then_whole = pd.concat([areas, all_together(areas)], ignore_index=True)
    tables = {name: network.table(areas_then_whole, covered) for name, network in networks.items()}
    by_source = pd.concat(tables, names=["network"]).reset_index(level=0)
    published_km = tables[name]["street_km"].replace(0, np.nan)
    by_source["share_of_street_km"] = by_source["street_km"] / np.tile(published_km, len(tables))

    rows = judged(tables[name], areas_then_whole, covered, references, sources, spaces)
    cells = grid_cells(areas, covered, published.settings.grid_m)
    if references.settlement.people is not None:
        cells = with_population(cells, areas, references.settlement.people)
    sliver_km2 = _SLIVER_OF_CELL * float(np.max(cells.area.to_numpy(), initial=0)) / 1e6
    of_cells = replace(sources, extent_is_unknown=False)
    grid = judged(
        published.table(cells, covered, sliver_km2), cells, covered, references, of_cells, spaces, with_lanes=False
    )
    doubts = quality_flags(rows, sources, published.settings.least_coverage)
    places = places_in_doubt(rows.set_geometry(covered_parts(rows, covered), crs=rows.crs), doubts, references.marks)
    return Tables(rows.iloc[:-1], rows.iloc[-1:].drop(columns="geometry"), grid, by_source, places)
