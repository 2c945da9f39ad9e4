"""The tasks that read the parcels, and that work out the land which the streets take."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd

from roadcore.geo import crs_of
from roadcore.indicators.land.further import with_reclassed
from roadcore.indicators.land.stage import Plots, StreetLand, street_land
from roadcore.settings import Columns, Indicators
from roadcore.sources.parcels import read_parcels
from tasks.conflate import AlignedMap, Network
from tasks.definition import task
from tasks.ground import Ground
from tasks.keys import source_hash
from tasks.results import Result, cached
from tasks.settlement import Settlement


@dataclass(frozen=True, eq=False)
class Parcels(Result):
    """The parcels in and around the areas, in the run's CRS, and the hash of their file."""

    polygons: gpd.GeoDataFrame
    sha256: str


@dataclass(frozen=True, eq=False)
class Land(Result, StreetLand):
    """The counted streets with the width of their land, and that land as polygons."""


@task("fetch parcels")
@cached
def fetch_parcels(source: Path, ground: Ground, columns: Columns) -> Parcels:
    """Read the parcels in and around the areas."""
    return Parcels(read_parcels(source, ground.bounds, crs_of(ground.areas).to_string(), columns), source_hash(source))


@task("street land")
@cached
def measure_land(
    network: Network, aligned: AlignedMap | None, parcels: Parcels | None, settlement: Settlement, settings: Indicators
) -> Land:
    """Give each street its right of way or an allowance, and draw the land."""
    others = with_reclassed(aligned.others if aligned else None, network.removed)
    footprints = settlement.buildings[settlement.buildings.area > 0].geometry.make_valid().to_numpy()
    plots = Plots(parcels.polygons if parcels else None, footprints)
    return Land(**vars(street_land(network.streets, settings, others, plots)))
