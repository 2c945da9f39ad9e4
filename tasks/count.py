"""Tasks from the street network to its land, its surface and its indicators."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

import roadcore
from roadcore.indicators.land.stage import Plots, StreetLand, check_share_of_land, street_land, with_reclassed
from roadcore.indicators.open_space import OpenSpace, find_open_space
from roadcore.indicators.stage import indicator_tables, networks_by_source
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust.metrics import References, Witness
from roadcore.reporting.preview import write_preview
from roadcore.settings import Indicators
from roadcore.store.layers import write_csv, write_layers, write_settlement
from tasks.conflate import AlignedMap, Network, PlacedSecondMap
from tasks.detect import Mosaic
from tasks.engine.definition import task
from tasks.engine.results import Bundle, Result, cached, workspace
from tasks.fetch import Homes, StreetMap
from tasks.ground import Extent, Polygons


@dataclass(frozen=True, eq=False)
class Surface(Result):
    """The carriageway, as polygons that do not overlap."""

    polygons: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Figures(Result):
    """A run's tables, roads.gpkg and preview.png, as files."""


@dataclass(frozen=True, eq=False)
class Land(Result, StreetLand):
    """The counted streets with the width of their land, and that land as polygons."""


@dataclass(frozen=True, eq=False)
class Spaces(Result, OpenSpace):
    """The open public spaces, and the ground that they serve."""


@dataclass(frozen=True, eq=False)
class Place(Bundle):
    """The streets, the ground on which they are counted, and all that can bear witness to them."""

    network: Network
    extent: Extent
    settlement: Homes
    mosaic: Mosaic | None
    aligned: AlignedMap | None
    witness: Mosaic | None
    """The `mosaic`, unless that comes from a model that may know the map."""
    second: PlacedSecondMap | None


@task("reconstruct")
@cached
def reconstruct(land: Land) -> Surface:
    """Build the carriageway from the streets and their widths."""
    return Surface(roadcore.reconstruct(land.streets))


@task("indicators")
@cached
def indicators(place: Place, land: Land, surface: Surface, spaces: Spaces, settings: Indicators) -> Figures:
    """Count the streets in each area, in all together and on a grid, and write the layers and the tables."""
    network, extent, settlement = place.network, place.extent, place.settlement
    found, aligned, second = place.mosaic, place.aligned, place.second
    others = aligned.others if aligned else None
    counted = CountedNetwork(network.streets, settings, land=land)
    counted.surface = surface.polygons.geometry.to_numpy()
    networks = networks_by_source(counted, network.mapped, network.detected, others, second.lines if second else None)
    covered, imagery = extent.covered.geometry.iloc[0], None
    if seen := place.witness:
        untaught = networks["imagery"] if network.witness is None else CountedNetwork(network.witness, settings)
        proposed_from = networks["imagery"].streets.geometry.to_numpy()
        imagery = Witness(untaught, seen.probability(), proposed_from)
    references = References(
        counted,
        extent=covered & extent.areas.union_all(),
        changes=network.changes,
        removed=network.removed,
        others=others,
        imagery=imagery,
        second_map=Witness(networks["second_map"], second.probability()) if second else None,
        settlement=settlement,
        on_urban_extent=extent.sources.on_urban_extent,
        accepted=network.accepted.geometry.to_numpy(),
    )
    tables = indicator_tables(networks, extent.areas, covered, references, extent.sources, spaces)
    check_share_of_land(pd.concat([tables.total, tables.areas]), land.streets)

    folder, credit = workspace(), "; ".join(extent.credit)
    write_csv(folder / "indicators.csv", tables.areas.drop(columns="geometry"))
    write_csv(folder / "indicators_total.csv", tables.total)
    write_csv(folder / "indicators_by_source.csv", tables.by_source)
    layers = {
        "streets": counted.streets.assign(street_id=np.arange(len(counted.streets)) + 1),
        "detected": network.streets.iloc[:0] if network.detected is None else network.detected,
        "changes": network.changes,
        "gaps": network.gaps,
        "intersections": counted.intersections,
        "surface": surface.polygons,
        "street_land": land.polygons,
        "further_land": land.further,
        "areas": tables.areas,
        "grid": tables.grid,
        "covered": extent.covered,
        "removed": network.removed,
        "corrections": network.corrections,
        "doubts": tables.doubts,
    }
    optional = {
        "mended": aligned.mended if aligned else None,
        "witness": network.witness,
        "second_map": second.lines if second else None,
        "uncorrected": network.uncorrected,
        "city_blocks": land.city_blocks,
        "corridors": land.corridors,
        "urban_extent": extent.urban_extent,
        "open_country": extent.open_country,
        "open_space": spaces.spaces if len(spaces.spaces) else None,
        "open_space_served": spaces.served if len(spaces.spaces) else None,
    }
    layers |= {name: layer for name, layer in optional.items() if layer is not None}
    write_settlement(folder, settlement.buildings, settlement.people)
    write_layers(folder / "roads.gpkg", layers, credit)
    write_preview(folder / "preview.png", layers, found.folder / "overview.tif" if found else None, credit)
    return Figures()


@task("street land")
@cached
def measure_land(
    network: Network, aligned: AlignedMap | None, parcels: Polygons | None, settlement: Homes, settings: Indicators
) -> Land:
    """Give each street its right of way or an allowance, and draw the land."""
    others = with_reclassed(aligned.others if aligned else None, network.removed)
    plots = Plots(parcels.polygons if parcels else None, settlement.footprints)
    return Land(**vars(street_land(network.streets, settings, others, plots)))


@task("open space")
@cached
def serve_open_space(
    network: Network, aligned: AlignedMap | None, osm: StreetMap | None, given: Polygons | None
) -> Spaces:
    """Find the ground within a walk of the given open spaces, or else of the map's."""
    mapped, others = osm.found.spaces if osm else None, aligned.others if aligned else None
    return Spaces(**vars(find_open_space(given.polygons if given else None, mapped, network.streets, others)))
