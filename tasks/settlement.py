"""The task that reads where people live, which the streets are then set beside."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd

from roadcore.geo import WGS84, crs_of
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.areas.cutting import Cuts
from roadcore.sources.buildings import read_buildings
from roadcore.sources.people.extent import UrbanRule
from roadcore.sources.people.rasters import read_population
from roadcore.store.files import digest
from roadcore.text import counted
from tasks.definition import task
from tasks.fetch import StreetMap
from tasks.ground import Ground
from tasks.keys import source_hash
from tasks.results import Result, cached


@dataclass(frozen=True, eq=False)
class Settlement(Result):
    """Buildings, as footprints or points, and any cells of `people`, in the run's CRS, and the files' hashes."""

    buildings: gpd.GeoDataFrame
    people: gpd.GeoDataFrame | None
    hashes: dict[str, str]


@task("fetch settlement")
@cached
def read_settlement(
    buildings: Path | None, cuts: Cuts, osm: StreetMap | None, ground: Ground, columns: Columns
) -> Settlement:
    """Read the buildings and the people in the areas. With no file of buildings, those of the map serve."""
    crs, bounds, hashes = crs_of(ground.areas), ground.bounds, {}
    population, rule = cuts.population, cuts.urban_extent
    if buildings:
        shapes, hashes["buildings"] = read_buildings(buildings, bounds, columns), source_hash(buildings)
    else:
        shapes = osm.found.building_points if osm else gpd.GeoSeries([], crs=WGS84)
        if len(shapes):
            understood("osm", f"Its {counted(len(shapes), 'building')} show where streets may be missing.")
    people = read_population(population, bounds, crs.to_string()) if population else None
    if population:
        hashes["population"] = _hash_of(population)
    if isinstance(rule, UrbanRule) and rule.land:
        hashes["land_area"] = _hash_of(rule.land)
    return Settlement(gpd.GeoDataFrame(geometry=shapes.to_crs(crs)), people, hashes)


def _hash_of(files: tuple[Path, ...]) -> str:
    each = [source_hash(file) for file in files]
    return each[0] if len(each) == 1 else digest(each)
