"""Tasks from the street network to its land, its surface and its indicators."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import roadcore
from roadcore.dates import year_of
from roadcore.geo import WGS84, Bounds, crs_of
from roadcore.indicators.land.stage import Plots, StreetLand, street_land, with_reclassed
from roadcore.indicators.stage import indicator_tables, networks_by_source
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust.levels import Sources
from roadcore.indicators.trust.metrics import ImageryReference, References
from roadcore.notes import understood
from roadcore.reporting.preview import write_preview
from roadcore.settings import Columns, Indicators, Segmentation
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.areas.stage import areas_on, check_covered
from roadcore.sources.maps.read import map_bounds
from roadcore.sources.maps.ways import ATTRIBUTION
from roadcore.sources.plots import read_buildings, read_parcels
from roadcore.sources.population.extent import UrbanRule
from roadcore.sources.population.rasters import read_population
from roadcore.store.files import digest
from roadcore.store.layers import write_csv, write_layers, write_settlement
from roadcore.text import counted
from tasks.conflate import AlignedMap, Network
from tasks.detect import Mosaic
from tasks.engine.definition import task
from tasks.engine.keys import source_hash
from tasks.engine.results import Bundle, Result, cached, workspace
from tasks.fetch import Fetched, StreetMap


@dataclass(frozen=True, eq=False)
class Surface(Result):
    """The carriageway, as polygons that do not overlap."""

    polygons: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Figures(Result):
    """A run's tables, roads.gpkg and preview.png, as files."""


@dataclass(frozen=True, eq=False)
class Parcels(Result):
    """The parcels in and around the areas, in the run's CRS, and the hash of their file."""

    polygons: gpd.GeoDataFrame
    sha256: str


@dataclass(frozen=True, eq=False)
class Land(Result, StreetLand):
    """The counted streets with the width of their land, and that land as polygons."""


@dataclass(frozen=True, eq=False)
class Extent(Result):
    """The areas to count in, in the run's CRS, the ground that the sources cover, and what and whose those are."""

    areas: gpd.GeoDataFrame
    covered: gpd.GeoDataFrame
    sources: Sources
    credit: list[str]
    urban_extent: gpd.GeoDataFrame | None

    @property
    def bounds(self) -> Bounds:
        """The bounds, in degrees and with a margin, in which other sources are wanted."""
        bounds = map_bounds(shapely.box(*self.areas.to_crs(WGS84).total_bounds), None)
        assert bounds  # noqa: S101  there is a shape to bound
        return bounds


@dataclass(frozen=True, eq=False)
class Settlement(Result):
    """Buildings, as footprints or points, and any cells of `people`, in the run's CRS, and the files' hashes."""

    buildings: gpd.GeoDataFrame
    people: gpd.GeoDataFrame | None
    hashes: dict[str, str]


@dataclass(frozen=True, eq=False)
class Place(Bundle):
    """The streets, the ground on which they are counted, and all that can bear witness to them."""

    network: Network
    extent: Extent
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
    network, extent, settlement = place.network, place.extent, place.settlement
    found, aligned = place.mosaic, place.aligned
    others = aligned.others if aligned else None
    counted = CountedNetwork(network.streets, settings, land=land)
    counted.surface = surface.polygons.geometry.to_numpy()
    networks = networks_by_source(counted, network.mapped, network.detected, others)
    covered, imagery = extent.covered.geometry.iloc[0], None
    if seen := place.witness:
        untaught = networks["imagery"] if network.witness is None else CountedNetwork(network.witness, settings)
        proposed_from = networks["imagery"].streets.geometry.to_numpy()
        imagery = ImageryReference(untaught, seen.probability(), proposed_from)
    references = References(
        counted,
        extent=covered & extent.areas.union_all(),
        changes=network.changes,
        removed=network.removed,
        others=others,
        imagery=imagery,
        buildings=shapely.get_coordinates(settlement.buildings.centroid),
        people=settlement.people,
        on_urban_extent=extent.sources.on_urban_extent,
        accepted=network.accepted.geometry.to_numpy(),
    )
    tables = indicator_tables(networks, extent.areas, covered, references, extent.sources)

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
        "uncorrected": network.uncorrected,
        "city_blocks": land.city_blocks,
        "corridors": land.corridors,
        "urban_extent": extent.urban_extent,
    }
    layers |= {name: layer for name, layer in optional.items() if layer is not None}
    write_settlement(folder, settlement.buildings, settlement.people)
    write_layers(folder / "roads.gpkg", layers, credit)
    write_preview(folder / "preview.png", layers, found.folder / "overview.tif" if found else None, credit)
    return Figures()


@task("fetch parcels")
@cached
def fetch_parcels(source: Path, extent: Extent, columns: Columns) -> Parcels:
    """Read the parcels in and around the areas."""
    return Parcels(read_parcels(source, extent.bounds, crs_of(extent.areas).to_string(), columns), source_hash(source))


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
        on_urban_extent=urban_extent is not None,
    )
    from_osm = (osm and osm.found.is_osm) or (areas and areas.from_osm)
    licences = sorted({raster.licence for raster in imagery.scene.rasters if raster.licence}) if imagery else []
    credit = ([ATTRIBUTION] if from_osm else []) + [f"Imagery: {licence}" for licence in licences]
    return Extent(shapes, covered, sources, credit, urban_extent)


@task("fetch settlement")
@cached
def read_settlement(
    buildings: Path | None, cuts: Cuts, osm: StreetMap | None, extent: Extent, columns: Columns
) -> Settlement:
    """Read the buildings and the people in the areas. With no file of buildings, those of the map serve."""
    crs, bounds, hashes = crs_of(extent.areas), extent.bounds, {}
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
