"""Tasks from the street network to its surface, its indicators and the files that hold them."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

import roadcore
from roadcore.indicators.stage import indicator_tables, networks_by_source
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust.signs import ImageryWitness, Witnesses
from roadcore.reporting.preview import write_preview
from roadcore.settings import Indicators
from roadcore.store.layers import write_layers
from roadcore.store.settlement import write_settlement
from roadcore.store.sheets import write_csv
from tasks.conflate import AlignedMap, Network
from tasks.definition import task
from tasks.detect import Mosaic
from tasks.ground import Ground
from tasks.land import Land
from tasks.results import Bundle, Result, cached, workspace
from tasks.settlement import Settlement


@dataclass(frozen=True, eq=False)
class Surface(Result):
    """The carriageway, as polygons that do not overlap."""

    polygons: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Figures(Result):
    """A run's tables, roads.gpkg and preview.png, as files."""


@dataclass(frozen=True, eq=False)
class Place(Bundle):
    """The streets, the ground on which they are counted, and all that can bear witness to them."""

    network: Network
    ground: Ground
    settlement: Settlement
    mosaic: Mosaic | None
    aligned: AlignedMap | None
    witness: Mosaic | None
    """The `mosaic`, unless that comes from a model that may know the map."""


@task("reconstruct")
@cached
def reconstruct(land: Land) -> Surface:
    """Build the carriageway from the streets and their widths."""
    return Surface(roadcore.reconstruct(land.streets))


@task("indicators")
@cached
def indicators(place: Place, land: Land, surface: Surface, settings: Indicators) -> Figures:
    """Count the streets in each area, in all together and on a grid, and write the layers and the tables."""
    network, ground, settlement = place.network, place.ground, place.settlement
    found, aligned = place.mosaic, place.aligned
    others = aligned.others if aligned else None
    counted = CountedNetwork(network.streets, settings, land=land)
    counted.surface = surface.polygons.geometry.to_numpy()
    networks = networks_by_source(counted, network.mapped, network.detected, others)
    covered, imagery = ground.covered.geometry.iloc[0], None
    if seen := place.witness:
        untaught = networks["imagery"] if network.witness is None else CountedNetwork(network.witness, settings)
        proposed_from = networks["imagery"].streets.geometry.to_numpy()
        imagery = ImageryWitness(untaught, seen.probability(), proposed_from)
    witnesses = Witnesses(
        counted,
        ground=covered & ground.areas.union_all(),
        changes=network.changes,
        removed=network.removed,
        others=others,
        imagery=imagery,
        buildings=shapely.get_coordinates(settlement.buildings.centroid),
        people=settlement.people,
        on_urban_extent=ground.sources.on_urban_extent,
        accepted=network.accepted.geometry.to_numpy(),
    )
    tables = indicator_tables(networks, ground.areas, covered, witnesses, ground.sources)

    folder, credit = workspace(), "; ".join(ground.credit)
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
        "covered": ground.covered,
        "removed": network.removed,
        "corrections": network.corrections,
        "doubts": tables.doubts,
    }
    optional = {
        "mended": aligned.mended if aligned else None,
        "witness": network.witness,
        "uncorrected": network.uncorrected,
        "city_blocks": land.city_blocks,
        "corridors": land.corridors,
        "urban_extent": ground.urban_extent,
    }
    layers |= {name: layer for name, layer in optional.items() if layer is not None}
    write_settlement(folder, settlement.buildings, settlement.people)
    write_layers(folder / "roads.gpkg", layers, credit)
    write_preview(folder / "preview.png", layers, found.folder / "overview.tif" if found else None, credit)
    return Figures()
