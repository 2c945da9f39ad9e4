"""Steps that read the sources."""

from pathlib import Path

import geopandas as gpd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, metric_crs, polygons_only, project
from roadcore.job import Job
from roadcore.pipeline.entries import Outputs, frame, scene_of, source_hash, step
from roadcore.redaction import is_url, redact
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import join_table, name_areas, read_polygons
from roadcore.sources.imagery.resolve import MARGIN_DEG, resolve_imagery
from roadcore.sources.maps import overpass
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import OsmMap
from roadcore.store.cache import Cache
from roadcore.store.files import digest


def fetch_areas(job: Job) -> Path | None:
    """Read the areas in degrees, joined to their table and cut to the urban extent, less water."""
    for name in ("osm", "areas", "table", "urban_extent", "water"):
        if is_url(source := getattr(job, name)):
            raise InputError(f"{name} must be a local file. Download {redact(source)} first.")
    if job.osm and job.osm.lower() != "overpass":
        source_hash(job.osm)  # a mistyped path should fail before any download
    if not (job.areas or job.bbox or job.urban_extent):
        return None
    boundaries = None
    if job.areas and job.areas.lower().startswith("relation:"):
        boundaries = overpass.fetch_boundaries(job.areas, job.fetching, Cache(job.out))
    content = source_hash(job.areas) if boundaries is None else digest(boundaries.to_json())
    hashes = {name: source_hash(getattr(job, name)) for name in ("table", "urban_extent", "water")} | {"areas": content}

    def make(_: Path) -> Outputs:
        if job.areas:
            polygons = read_polygons(job.areas, job.columns) if boundaries is None else boundaries
        else:
            shape = shapely.box(*job.bbox).segmentize(0.01) if job.bbox else _union(str(job.urban_extent), job)
            polygons = gpd.GeoDataFrame({"name": ["Study area"]}, geometry=[shape], crs=WGS84)
        areas = name_areas(polygons, job.columns, str(job.areas), has_table=bool(job.table))
        areas = cut_areas(join_table(areas, job.table, job.columns) if job.table else areas, job)
        if job.bbox and job.areas:
            areas = areas[areas.intersects(shapely.box(*job.bbox))]
        if areas.geometry.is_empty.all():
            raise InputError(
                "Nothing is left of the areas. Check that --bbox, --urban-extent and --water lie where they do."
            )
        return {"areas": areas.reset_index(drop=True), "hashes": hashes}

    return step(job, "areas", [hashes, str(job.areas).partition("#")[2], job.bbox, job.columns], make)


def _union(source: str, job: Job) -> shapely.Geometry:
    return shapely.union_all(
        shapely.make_valid(read_polygons(source, Columns(crs=job.columns.crs)).geometry.to_numpy())
    )


def cut_areas(areas: gpd.GeoDataFrame, job: Job) -> gpd.GeoDataFrame:
    """Keep what is in the urban extent and is not water."""
    shapes = shapely.make_valid(areas.geometry.to_numpy())
    for source, overlay in ((job.urban_extent, shapely.intersection), (job.water, shapely.difference)):
        if source:
            shapes = overlay(shapes, shapely.make_valid(project(_union(source, job), WGS84, areas.crs.to_string())))
    return areas.set_geometry(polygons_only(shapes), crs=areas.crs)


def _wanted(job: Job, areas: Path | None) -> shapely.Geometry | None:
    if areas is None:
        return None
    shape = shapely.union_all(frame(areas, "areas").geometry.to_numpy()).simplify(1e-4)
    return shape & shapely.box(*job.bbox) if job.bbox else shape


def _with_margin(bounds: Bounds) -> Bounds:
    west, south, east, north = (round(side, 5) for side in bounds)
    return west - MARGIN_DEG, south - MARGIN_DEG, east + MARGIN_DEG, north + MARGIN_DEG


def fetch_imagery(job: Job, areas: Path | None) -> Path:
    """Open or download the imagery, or the mask, and lay it on a grid."""
    within = _wanted(job, areas)
    if (
        within is not None
        and job.osm
        and job.osm.lower() == "overpass"
        and not Path(job.mask or str(job.imagery)).exists()
    ):
        overpass.check_size(within.bounds, job)
    scene = resolve_imagery(job.mask or str(job.imagery), within, job, Cache(job.out), is_mask=bool(job.mask))
    if job.osm and not scene.is_placed:
        raise InputError(
            f"{scene.rasters[0].path} has no place on Earth, so it cannot be used with OSM. Add a world file."
        )
    return step(job, "scene", [scene], lambda _: {"scene": scene.model_dump()})


def fetch_osm(job: Job, areas: Path | None, imagery: Path | None) -> Path:
    """Read or download the ways on the imagery or, with no imagery, in the areas."""
    grid = scene_of(imagery).grid if imagery else None
    shape = project(shapely.box(*grid.bounds()).segmentize(500), grid.crs, WGS84) if grid else _wanted(job, areas)
    bounds = None if shape is None else _with_margin(shape.bounds)
    source, asked = str(job.osm), str(job.osm).lower() == "overpass"
    if asked and bounds is None:
        raise InputError("Overpass covers the world, so the job needs a place. Give --areas or --bbox.")
    if asked and bounds:
        source = str(overpass.fetch_ways(bounds, job, Cache(job.out)))
    content = source_hash(source)

    def make(folder: Path) -> Outputs:
        found = read_map(source, bounds, job.columns)
        OsmMap(found.ways, shapely.box(*bounds) if asked and bounds else found.extent, found.date, found.is_osm).save(
            folder
        )
        crs = (
            grid.crs
            if grid
            else metric_crs(WGS84, *shapely.box(*(bounds or found.ways.total_bounds)).centroid.coords[0])
        )
        return {"about": {"sha256": content, "date": found.date, "is_osm": found.is_osm, "crs": crs}}

    return step(job, "osm", [content, source.partition("#")[2], bounds, grid and grid.crs, job.columns.crs], make)
