"""Looks a job over before it runs."""

import tempfile
from dataclasses import replace
from pathlib import Path

import shapely
from shapely.geometry.base import BaseGeometry

from flows.job import Job
from flows.preflight import check_runnable, setting_warnings
from roadcore.conflation.alignment import place_map
from roadcore.geo import WGS84, Bounds, Grid, bounds_of, metric_crs
from roadcore.notes import repeat, understood, warn
from roadcore.sources.areas.cutting import Cuts, read_union
from roadcore.sources.areas.stage import gather_areas
from roadcore.sources.http import Downloads
from roadcore.sources.imagery.resolve import preview_imagery
from roadcore.sources.maps import overpass
from roadcore.sources.maps.read import locate_map, map_bounds, stated_extent
from roadcore.sources.maps.second import read_second_map
from roadcore.sources.maps.ways import describe_classes, is_street
from roadcore.sources.places import size_km2
from roadcore.sources.plots import read_buildings, read_open_space, read_parcels
from roadcore.sources.population.extent import UrbanRule, draw_urban_extent
from roadcore.sources.widths import RIGHT_OF_WAY, SURVEY, read_widths
from tasks.engine.cache import Cache
from tasks.fetch import fetch_relation, read_areas
from tasks.towns import read_country


def check_job(job: Job) -> None:
    """Make the notes that a run would make of its inputs, or raise the `InputError` that it would.

    Vectors and tables are read whole. Of imagery, only headers and catalogues are read, and Overpass is asked for
    nothing but a boundary. Nothing is written to the output folder.
    """
    check_runnable(job)
    for warning in setting_warnings(job):
        warn(warning)
    with tempfile.TemporaryDirectory() as scratch:
        downloads = Cache(Path(scratch))
        if job.towns:
            _check_towns(job, downloads)
            return
        wanted = _check_areas(job, downloads)
        grid = _check_imagery(job, wanted, downloads)
    bounds = map_bounds(wanted, grid)
    if job.osm:
        of_map = _check_map(job, wanted, grid)
        bounds = bounds or of_map
    _check_second_map(job, bounds)
    _check_settlement(job, bounds)
    if job.width.survey:
        read_widths(job.width.survey, SURVEY, job.columns)
    if job.width.right_of_way:
        read_widths(job.width.right_of_way, RIGHT_OF_WAY, job.columns)


def _check_towns(job: Job, cache: Cache) -> None:
    files = replace(job.area_files, cuts=Cuts())
    relation = fetch_relation.function(job.areas, job.fetching, cache) if job.areas and not files.areas else None
    areas = read_areas.function(files, relation, job.bbox, job.columns, cache) if job.has_areas else None
    if not (file := job.file("osm")):
        _check_map(job, areas.outline if areas else None, None)
        return
    settings = job.settlements, job.map_columns[0], job.limits, job.language[:2]
    country = read_country.function(file, areas, job.vector_files, job.area_files.cuts, *settings, cache)
    repeat(country.entry.notes)
    _check_second_map(job, bounds_of(country.towns))


def _check_second_map(job: Job, bounds: Bounds | None) -> None:
    if file := job.file("second_map"):
        read_second_map(file, bounds, job.map_columns[1], job.limits)


def _check_areas(job: Job, downloads: Downloads) -> BaseGeometry | None:
    files = job.area_files
    if not job.has_areas:
        if files.cuts.water:
            read_union(files.cuts.water, job.columns, "water")
        return None
    boundaries = (
        overpass.fetch_boundaries(job.areas, job.fetching, downloads) if job.areas and not files.areas else None
    )
    return gather_areas(files, boundaries, job.bbox, job.columns).outline


def _check_imagery(job: Job, wanted: BaseGeometry | None, downloads: Downloads) -> Grid | None:
    source = job.mask or job.imagery
    scene = preview_imagery(source, wanted, job, downloads, is_mask=bool(job.mask)) if source else None
    if scene and job.osm:
        scene.check_placed()
    return scene.grid if scene else None


def _check_map(job: Job, wanted: BaseGeometry | None, grid: Grid | None) -> Bounds:
    """Read or size up the map, and return its bounds in degrees."""
    if file := job.file("osm"):
        stated = stated_extent(job.stated_extent, wanted, job.columns)
        found, crs, covered = locate_map(file, wanted, grid, job.map_columns[0], job.limits, stated)
        understood("osm", f"It covers {covered.area / 1e6:,.2f} km² in and around the job.")
        if job.kind == "indicators" or (street := is_street(found.ways, job.indicators)).any():
            place_map(found, crs, None, job.indicators)
        else:
            describe_classes(found.ways.to_crs(crs), street, job.indicators, needs_streets=False)
        return bounds_of(found.ways)
    bounds = overpass.checked_bounds(map_bounds(wanted, grid), job)
    km2 = size_km2(shapely.box(*bounds))
    understood("download", f"The run asks Overpass for the ways in {km2:,.2f} km². It states no size beforehand.")
    return bounds


def _check_settlement(job: Job, bounds: Bounds | None) -> None:
    if buildings := job.file("buildings"):
        read_buildings(buildings, bounds, job.columns)
    if spaces := job.file("open_space"):
        read_open_space(spaces, bounds, job.columns)
    if not bounds:
        return
    crs, cuts = metric_crs(WGS84, *bounds[:2]), job.area_files.cuts
    if cuts.population:
        cuts.population.cells(bounds, crs)
    if cuts.population and isinstance(cuts.urban_extent, UrbanRule) and not job.has_areas:
        draw_urban_extent(shapely.box(*bounds), cuts.urban_extent, cuts.population)
    if parcels := job.file("parcels"):
        read_parcels(parcels, bounds, crs, job.columns)
