"""Tasks that fetch and read the sources.

A fetch runs every time, as only the source can say whether it has changed, though its downloads are kept. Reading what
was fetched is cached.
"""

import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.geo import WGS84, Bounds, Grid
from roadcore.segmentation.cloud import valid_and_cloudy
from roadcore.settings import Columns, Fetching, Limits, SourceSettings
from roadcore.sources.areas.stage import AreaFiles, gather_areas
from roadcore.sources.imagery.resolve import is_remote, resolve_imagery, stacked
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps import overpass
from roadcore.sources.maps.read import locate_map, map_bounds, stated_extent
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.population.settlement import Settlement
from tasks.engine.cache import Cache
from tasks.engine.definition import task
from tasks.engine.keys import source_hash
from tasks.engine.results import Bundle, Result, always_run, cached, workspace


@dataclass(frozen=True, eq=False)
class Relation(Result):
    """An OSM boundary, or its subdivisions, in degrees."""

    polygons: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Areas(Result):
    """The areas in degrees, the ground that is wanted of the other sources, and each input's hash by its role."""

    areas: gpd.GeoDataFrame
    wanted: gpd.GeoDataFrame
    hashes: dict[str, str]
    from_osm: bool
    urban_extent: gpd.GeoDataFrame | None

    @property
    def outline(self) -> BaseGeometry:
        """The wanted ground, as one shape."""
        return self.wanted.geometry.iloc[0]


@dataclass(frozen=True, eq=False)
class Imagery(Result):
    """The imagery, or a mask, as local files on one grid."""

    scene: Scene
    cloud: gpd.GeoDataFrame
    """The cloud that was cut out of the images before segmenting, and that none of them fills."""

    @property
    def picture(self) -> Scene | None:
        """The scene, unless it is a mask."""
        return None if self.scene.rasters[0].is_mask else self.scene


@dataclass(frozen=True, eq=False)
class Outlines(Result):
    """Two `shapes`: the valid pixels of one image, and its cloud."""

    shapes: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class OverpassAnswer(Result):
    """All the ways in some bounds, in `answer.json`."""

    bounds: Bounds


def map_file(source: Path | OverpassAnswer) -> Path:
    """Return the file that has a map: the user's own, or the one that was downloaded."""
    return source if isinstance(source, Path) else source.folder / "answer.json"


@dataclass(frozen=True, eq=False)
class StreetMap(Result):
    """A map as it was read, the hash of its file, the metric CRS that the run works in, and the ground it covers."""

    sha256: str
    crs: str
    covered: gpd.GeoDataFrame

    @cached_property
    def found(self) -> OsmMap:
        """The ways in degrees, with their date and extent."""
        return OsmMap.load(self.folder)


@dataclass(frozen=True, eq=False)
class Homes(Result, Settlement):
    """The buildings and the people in the run's CRS, and their files' hashes."""

    hashes: dict[str, str]


@dataclass(frozen=True, eq=False)
class Fetched(Bundle):
    """The job's sources. One that the job does not have is None."""

    areas: Areas | None
    imagery: Imagery | None
    osm: StreetMap | None


@task("fetch boundaries")
@always_run
def fetch_relation(source: str, settings: Fetching, cache: Cache) -> Relation:
    """Ask Overpass for the boundary that `relation:ID` names."""
    return Relation(overpass.fetch_boundaries(source, settings, cache))


@task("fetch areas")
@cached
def read_areas(
    files: AreaFiles, relation: Relation | None, bbox: Bounds | None, columns: Columns, cache: Cache
) -> Areas:
    """Read the areas, join them to their table, and cut them to the urban extent, less water."""
    del cache  # it only says where the result is kept
    areas, outline, urban_extent = gather_areas(files, relation.polygons if relation else None, bbox, columns)
    wanted = gpd.GeoDataFrame(geometry=[outline], crs=WGS84)
    hashes = {role: source_hash(file) for role, file in files.by_role.items()}
    if relation:
        hashes["areas"] = relation.entry.content
    return Areas(areas, wanted, hashes, from_osm=relation is not None, urban_extent=urban_extent)


@task("fetch imagery")
@always_run
def fetch_imagery(
    source: str,
    areas: Areas | None,
    settings: SourceSettings,
    cache: Cache,
    *,
    is_mask: bool,
    find_cloud: bool,
    osm: str | None,
) -> Imagery:
    """Open or download the imagery, or the mask, and lay it on a grid.

    The map's source, `osm`, is given so that a job which cannot go on is refused before the download.
    """
    within = areas.outline if areas else None
    if within is not None and is_overpass(osm) and not Path(source).exists():
        overpass.check_size(within.bounds, settings)
    scene = resolve_imagery(source, within, settings, cache, is_mask=is_mask, use_cloud_masks=find_cloud)
    if osm:
        scene.check_placed()
    cloud = scene.unfilled_cloud
    if len(scene.rasters) > 1 and not is_mask and not is_remote(source):
        scene, cloud = stacked(scene, lambda image: list(outlines_of(image, find_cloud, cache).shapes.geometry))
    return Imagery(scene, gpd.GeoDataFrame(geometry=[cloud], crs=scene.grid.crs))


@cached
def outlines_of(image: Scene, find_cloud: bool, cache: Cache) -> Outlines:
    """Outline the valid pixels and the cloud of one image of a folder."""
    del cache  # it only says where the result is kept
    return Outlines(gpd.GeoDataFrame(geometry=valid_and_cloudy(image, find_cloud=find_cloud), crs=image.grid.crs))


@task("ask Overpass")
@always_run
def ask_overpass(
    areas: Areas | None, imagery: Imagery | None, settings: SourceSettings, cache: Cache
) -> OverpassAnswer:
    """Download the ways on the imagery or, with no imagery, in the areas."""
    bounds = overpass.checked_bounds(map_bounds(*_ground(areas, imagery)), settings)
    shutil.copyfile(overpass.fetch_ways(bounds, settings, cache), workspace() / "answer.json")
    return OverpassAnswer(bounds)


@task("fetch OSM")
@cached
def read_osm(
    source: Path | OverpassAnswer,
    areas: Areas | None,
    imagery: Imagery | None,
    extent: Path | str | None,
    columns: Columns,
    limits: Limits,
    cache: Cache,
) -> StreetMap:
    """Read the ways on the imagery or, with no imagery, in the areas."""
    del cache  # it only says where the result is kept
    file = map_file(source)
    wanted, grid = _ground(areas, imagery)
    stated = stated_extent(extent, wanted, columns)
    if isinstance(source, OverpassAnswer) and stated is None:
        stated = shapely.box(*source.bounds)  # all the ways in this box were asked for
    found, crs, covered = locate_map(file, wanted, grid, columns, limits, stated)
    found.save(workspace())
    return StreetMap(source_hash(file), crs, gpd.GeoDataFrame(geometry=[covered], crs=crs))


def is_overpass(source: str | None) -> bool:
    """Tell whether a map is to come from Overpass."""
    return str(source).lower() == "overpass"


def _ground(areas: Areas | None, imagery: Imagery | None) -> tuple[BaseGeometry | None, Grid | None]:
    """Return what limits the map: the wanted ground, and the imagery's grid."""
    return areas.outline if areas else None, imagery.scene.grid if imagery else None
