"""Tasks that fetch and read the sources.

A fetch runs every time, as only the source can say whether it has changed, though its downloads are kept. Reading what
was fetched is cached.
"""

import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, metric_crs, project
from roadcore.settings import Columns, Fetching, SourceSettings
from roadcore.sources.areas.boundaries import join_table, name_areas, read_polygons
from roadcore.sources.areas.cutting import cut_areas, read_union
from roadcore.sources.imagery.resolve import MARGIN_DEG, resolve_imagery
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps import overpass
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import OsmMap
from tasks.cache import Cache
from tasks.definition import task
from tasks.keys import source_hash
from tasks.results import Result, always_run, cached, workspace

_OUTLINE_TOLERANCE_DEG = 1e-4
_BOX_STEP_DEG, _BOX_STEP_M = 0.01, 500
"""A box's sides get a vertex this often, so that they stay in place in another CRS."""


@dataclass(frozen=True)
class AreaFiles:
    """The files that say where the areas are and who lives in them. Each may end in `#layer`."""

    areas: Path | None
    table: Path | None
    urban_extent: Path | None
    water: Path | None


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

    @property
    def outline(self) -> shapely.Geometry:
        """The wanted ground, as one shape."""
        return self.wanted.geometry.iloc[0]


@dataclass(frozen=True, eq=False)
class Imagery(Result):
    """The imagery, or a mask, as local files on one grid."""

    scene: Scene


@dataclass(frozen=True, eq=False)
class OverpassAnswer(Result):
    """All the ways in some bounds, in `answer.json`."""

    bounds: Bounds


@dataclass(frozen=True, eq=False)
class StreetMap(Result):
    """A map as it was read, the hash of its file, and the metric CRS that the run works in."""

    sha256: str
    crs: str

    @cached_property
    def found(self) -> OsmMap:
        """The ways in degrees, with their date and extent."""
        return OsmMap.load(self.folder)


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
    """Read the areas, join them to their table, and cut them to the urban extent, less water.

    With no areas as such, the box or else the urban extent is the one area.
    """
    del cache  # it only says where the result is kept
    box = shapely.box(*bbox) if bbox else None
    if relation:
        polygons = relation.polygons
    elif files.areas:
        polygons = read_polygons(files.areas, columns)
    else:
        shape = box.segmentize(_BOX_STEP_DEG) if box else read_union(Path(str(files.urban_extent)), columns)
        polygons = gpd.GeoDataFrame({"name": ["Study area"]}, geometry=[shape], crs=WGS84)

    areas = name_areas(polygons, columns, files.areas.name if files.areas else "The areas", has_table=bool(files.table))
    if files.table:
        areas = join_table(areas, files.table, columns)
    areas = cut_areas(areas, files.urban_extent, files.water, columns)
    if box and (files.areas or relation):
        areas = areas[areas.intersects(box)]
    if areas.geometry.is_empty.all():
        raise InputError(
            "Nothing is left of the areas. Check that --bbox, --urban-extent and --water lie where they do."
        )

    outline = shapely.union_all(areas.geometry.to_numpy()).simplify(_OUTLINE_TOLERANCE_DEG)
    wanted = gpd.GeoDataFrame(geometry=[outline & box if box else outline], crs=WGS84)
    hashes = {role: source_hash(file) for role, file in vars(files).items() if file}
    if relation:
        hashes["areas"] = relation.entry.content
    return Areas(areas.reset_index(drop=True), wanted, hashes, from_osm=relation is not None)


@task("fetch imagery")
@always_run
def fetch_imagery(
    source: str, is_mask: bool, areas: Areas | None, osm: str | None, settings: SourceSettings, cache: Cache
) -> Imagery:
    """Open or download the imagery, or the mask, and lay it on a grid.

    The map's source, `osm`, is given so that a job which cannot go on is refused before the download.
    """
    within = areas.outline if areas else None
    if within is not None and is_overpass(osm) and not Path(source).exists():
        overpass.check_size(within.bounds, settings)
    scene = resolve_imagery(source, within, settings, cache, is_mask=is_mask)
    if osm and not scene.is_placed:
        raise InputError(
            f"{scene.rasters[0].path} has no place on Earth, so it cannot be used with OSM. Add a world file."
        )
    return Imagery(scene)


@task("ask Overpass")
@always_run
def ask_overpass(
    areas: Areas | None, imagery: Imagery | None, settings: SourceSettings, cache: Cache
) -> OverpassAnswer:
    """Download the ways on the imagery or, with no imagery, in the areas."""
    bounds = _map_bounds(areas, imagery)
    if bounds is None:
        raise InputError("Overpass covers the world, so the job needs a place. Give --areas or --bbox.")
    shutil.copyfile(overpass.fetch_ways(bounds, settings, cache), workspace() / "answer.json")
    return OverpassAnswer(bounds)


@task("fetch OSM")
@cached
def read_osm(
    source: Path | OverpassAnswer, areas: Areas | None, imagery: Imagery | None, columns: Columns, cache: Cache
) -> StreetMap:
    """Read the ways on the imagery or, with no imagery, in the areas."""
    del cache  # it only says where the result is kept
    file = source if isinstance(source, Path) else source.folder / "answer.json"
    bounds = _map_bounds(areas, imagery)
    found = read_map(file, bounds, columns)
    if isinstance(source, OverpassAnswer):
        found = replace(found, extent=shapely.box(*source.bounds))
    found.save(workspace())
    if imagery:
        return StreetMap(source_hash(file), imagery.scene.grid.crs)
    middle = shapely.box(*(bounds or found.ways.total_bounds)).centroid
    return StreetMap(source_hash(file), metric_crs(WGS84, middle.x, middle.y))


def is_overpass(source: str | None) -> bool:
    """Tell whether a map is to come from Overpass."""
    return str(source).lower() == "overpass"


def _map_bounds(areas: Areas | None, imagery: Imagery | None) -> Bounds | None:
    """Return the bounds in degrees, with a margin, in which ways are wanted. None means everywhere."""
    if imagery:
        grid = imagery.scene.grid
        shape = project(shapely.box(*grid.bounds()).segmentize(_BOX_STEP_M), grid.crs, WGS84)
    elif areas:
        shape = areas.outline
    else:
        return None
    west, south, east, north = (round(side, 5) for side in shape.bounds)
    return west - MARGIN_DEG, south - MARGIN_DEG, east + MARGIN_DEG, north + MARGIN_DEG
