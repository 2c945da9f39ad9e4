"""Tasks that find the ground to count on, and read what stands on it."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd

from roadcore.dates import year_of
from roadcore.geo import WGS84, Bounds, crs_of
from roadcore.indicators.open_country import counted_ground
from roadcore.indicators.trust.levels import Sources
from roadcore.notes import understood
from roadcore.settings import Columns, Segmentation
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.areas.stage import areas_on, check_covered
from roadcore.sources.maps.read import LocatedMap, surroundings_of
from roadcore.sources.maps.ways import ATTRIBUTION
from roadcore.sources.plots import read_buildings, read_open_space, read_parcels
from roadcore.sources.population.extent import UrbanRule
from roadcore.store.files import digest
from roadcore.text import counted
from tasks.conflate import Network
from tasks.detect import Mosaic
from tasks.engine.definition import task
from tasks.engine.keys import source_hash
from tasks.engine.results import Result, cached
from tasks.fetch import Fetched, Homes, StreetMap


@dataclass(frozen=True, eq=False)
class Extent(Result):
    """The areas to count in, in the run's CRS, the ground that the sources cover, and what and whose those are."""

    areas: gpd.GeoDataFrame
    covered: gpd.GeoDataFrame
    sources: Sources
    credit: list[str]
    urban_extent: gpd.GeoDataFrame | None
    open_country: gpd.GeoDataFrame | None = None

    @property
    def bounds(self) -> Bounds:
        """The bounds, in degrees and with a margin, in which other sources are wanted."""
        return surroundings_of(self.areas)


@dataclass(frozen=True, eq=False)
class Polygons(Result):
    """What a file has in and around the areas, and its hash."""

    polygons: gpd.GeoDataFrame
    sha256: str


@task("cover")
@cached
def find_coverage(
    fetched: Fetched, found: Mosaic | None, cuts: Cuts, columns: Columns, segmentation: Segmentation, *, this_year: int
) -> Extent:
    """Find the covered ground: that of the imagery or, with none, of the map.

    With no areas, it is the one area, together with any cloud.
    """
    areas, imagery, osm = fetched.areas, fetched.imagery, fetched.osm
    covered = next(source.covered for source in (found, osm) if source)
    if areas:
        shapes = areas_on(covered, areas.areas, "")
        urban_extent = None if areas.urban_extent is None else areas.urban_extent.to_crs(crs_of(covered))
    else:
        name = "Imagery footprint" if imagery else "Extent of the roads"
        whole = covered.set_geometry(covered.union(found.cloud.geometry.iloc[0])) if found else covered
        shapes, urban_extent = cut_areas(areas_on(whole, None, name), cuts, columns)
        check_covered(shapes, covered.geometry.iloc[0])
    imagery_dates = [raster.date for raster in imagery.scene.rasters] if imagery else []
    sources = Sources(
        has_map=osm is not None,
        has_imagery=imagery is not None,
        is_mask=bool(found and found.is_mask),
        is_known_model=segmentation.is_shipped,
        imagery_year=year_of(min(filter(None, imagery_dates), default=None)),
        map_year=year_of(osm.found.date if osm else None),
        this_year=this_year,
    )
    from_osm = (osm and osm.found.is_osm) or (areas and areas.from_osm)
    licences = sorted({raster.licence for raster in imagery.scene.rasters if raster.licence}) if imagery else []
    credit = ([ATTRIBUTION] if from_osm else []) + [f"Imagery: {licence}" for licence in licences]
    return Extent(shapes, covered, sources, credit, urban_extent)


@task("fetch settlement")
@cached
def read_settlement(
    buildings: Path | None, cuts: Cuts, osm: StreetMap | None, extent: Extent, columns: Columns
) -> Homes:
    """Read the buildings and the people in the areas. With no file of buildings, those of the map serve."""
    crs, bounds, hashes = crs_of(extent.areas), extent.bounds, {}
    if buildings:
        shapes, hashes["buildings"] = read_buildings(buildings, bounds, columns), source_hash(buildings)
    else:
        shapes = osm.found.building_points if osm else gpd.GeoSeries([], crs=WGS84)
        if len(shapes):
            understood(
                "osm", f"Its {counted(len(shapes), 'building')} show the built-up land, and the lanes that serve it."
            )
    people = cuts.population.cells(bounds, crs.to_string()) if cuts.population else None
    return Homes(gpd.GeoDataFrame(geometry=shapes.to_crs(crs)), people, hashes | raster_hashes(cuts))


def raster_hashes(cuts: Cuts) -> dict[str, str]:
    """Hash the rasters of people, and those that the urban extent is drawn with, by their roles."""
    files = {"population": cuts.population.files, "land_area": cuts.population.land} if cuts.population else {}
    if isinstance(rule := cuts.urban_extent, UrbanRule):
        files["built_surface"] = rule.built
    each = {role: list(map(source_hash, own)) for role, own in files.items() if own}
    return {role: own[0] if len(own) == 1 else digest(own) for role, own in each.items()}


@task("fetch parcels")
@cached
def fetch_parcels(source: Path, extent: Extent, columns: Columns) -> Polygons:
    """Read the parcels in and around the areas."""
    return Polygons(read_parcels(source, extent.bounds, crs_of(extent.areas).to_string(), columns), source_hash(source))


@task("fetch open space")
@cached
def fetch_open_space(source: Path, extent: Extent, columns: Columns) -> Polygons:
    """Read the open spaces in and around the areas."""
    return Polygons(read_open_space(source, extent.bounds, columns), source_hash(source))


@task("built-up land")
@cached
def cut_open_country(extent: Extent, network: Network, homes: Homes, osm: StreetMap | None, cuts: Cuts) -> Extent:
    """Cut down to its built-up land each area that has much open country."""
    covered = extent.covered.geometry.iloc[0]
    reach = LocatedMap(osm.found, osm.crs, covered).reach if osm and not extent.sources.has_imagery else covered
    ground = counted_ground(extent.areas, network.streets, homes, covered, reach, cuts)
    sources = ground.stated_in(extent.sources)
    return Extent(ground.areas, extent.covered, sources, extent.credit, extent.urban_extent, ground.open_country)
