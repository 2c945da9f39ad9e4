"""From a job's map file to its ways: only those on its ground, within its limits, and with a CRS to measure them in."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, Grid, metric_crs, polygons_only, project
from roadcore.notes import understood
from roadcore.settings import Columns, Limits
from roadcore.sources.areas.cutting import read_union
from roadcore.sources.formats.files import existing, file_name, split_layer
from roadcore.sources.maps.coverage import mapped_ground
from roadcore.sources.maps.limits import check_span, mapped_km2
from roadcore.sources.maps.read import cropped, header_box, read_map
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.places import MARGIN_DEG, check_area, parse_bbox, size_km2

_BOX_STEP_M, _BOX_STEP_DEG = 500, 0.01
_SURROUNDINGS_DEG = 0.02
_QUICK_BYTES = 20_000_000
"""A smaller file is read in seconds, and is judged by its roads: a header may declare far more than they cover."""


class LocatedMap(NamedTuple):
    """A map in degrees, the metric CRS that the run works in, and the ground in that CRS that the map speaks for."""

    found: OsmMap
    crs: str
    covered: BaseGeometry


def map_bounds(wanted: BaseGeometry | None, grid: Grid | None) -> Bounds | None:
    """Return the bounds in degrees, with a margin, of the imagery's grid or else of the areas. None is everywhere."""
    shape = project(shapely.box(*grid.bounds()).segmentize(_BOX_STEP_M), grid.crs, WGS84) if grid else wanted
    if shape is None:
        return None
    west, south, east, north = (round(side, 5) for side in shape.bounds)
    return west - MARGIN_DEG, south - MARGIN_DEG, east + MARGIN_DEG, north + MARGIN_DEG


def locate_map(
    source: str | Path,
    wanted: BaseGeometry | None,
    grid: Grid | None,
    columns: Columns,
    limits: Limits,
    stated: BaseGeometry | None = None,
) -> LocatedMap:
    """Read the ways on the imagery's grid or, with no imagery, on the wanted ground, which is in degrees.

    Imagery has been judged against the limits already. A map alone is judged by its header, and then by its roads.
    It covers the ground that is `stated`, in degrees, or else the ground where it has data.
    """
    bounds = map_bounds(wanted, grid)
    if not grid and (declared := header_box(source)) and existing(split_layer(source)[0]).stat().st_size > _QUICK_BYTES:
        ground = shapely.box(*declared)
        check_area(size_km2(ground if wanted is None else ground & wanted), limits)
    # A park at the edge of the areas is known to be covered only by the streets on its far side.
    around = None if bounds is None else shapely.box(*bounds).buffer(0 if stated else _SURROUNDINGS_DEG).bounds
    nearby = read_map(source, around, columns, limits)
    found = cropped(nearby, bounds, source)
    if grid:
        crs = grid.crs
    else:
        check_span(found, file_name(source))
        km2 = mapped_km2(found, wanted)
        check_area(km2, limits)
        understood("osm", f"Its roads spread over about {km2:,.2f} km² of the job.")
        middle = shapely.box(*found.ways.total_bounds).centroid
        crs = metric_crs(WGS84, middle.x, middle.y)

    covered = _in_metres(stated, crs)
    if covered is None:
        covered = mapped_ground(nearby.ways.to_crs(crs), _in_metres(nearby.extent, crs), _in_metres(wanted, crs))
    if bounds:
        covered = polygons_only(np.array([covered & _in_metres(shapely.box(*bounds), crs)]))[0]
    return LocatedMap(found, crs, covered)


def stated_extent(extent: Path | str | None, wanted: BaseGeometry | None, columns: Columns) -> BaseGeometry | None:
    """Read the setting `map_extent` as a shape in degrees, or return None if it is not set.

    It is a file of polygons, a box, or the word `areas`, which stands for the `wanted` ground with a margin.
    """
    if extent is None:
        return None
    if isinstance(extent, Path):
        shape = read_union(extent, columns, "map_extent")
    elif extent.lower() != "areas":
        shape = shapely.box(*parse_bbox(extent))
    elif wanted is None:
        raise InputError("--map-extent areas needs areas. Give --areas or --bbox, or give the extent as a file.")
    else:
        shape = wanted.buffer(MARGIN_DEG, quad_segs=2)
    understood("osm", "It is taken to be complete on the ground that map_extent states.")
    return shape


def _in_metres(shape: BaseGeometry | None, crs: str) -> BaseGeometry | None:
    return None if shape is None else shapely.make_valid(project(shape.segmentize(_BOX_STEP_DEG), WGS84, crs))
