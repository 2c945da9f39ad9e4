"""From a job's map file to its ways: only those on its ground, within its limits, and with a CRS to measure them in."""

from pathlib import Path
from typing import NamedTuple

import shapely

from roadcore.geo import WGS84, Bounds, Grid, metric_crs, project
from roadcore.notes import understood
from roadcore.settings import Columns, Limits
from roadcore.sources.formats.files import existing, file_name, split_layer
from roadcore.sources.maps.limits import check_span, mapped_km2
from roadcore.sources.maps.read import header_box, read_map
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.places import MARGIN_DEG, check_area, size_km2

_BOX_STEP_M = 500
_QUICK_BYTES = 20_000_000
"""A smaller file is read in seconds, and is judged by its roads: a header may declare far more than they cover."""


class LocatedMap(NamedTuple):
    """A map in degrees, and the metric CRS that the run works in."""

    found: OsmMap
    crs: str


def map_bounds(wanted: shapely.Geometry | None, grid: Grid | None) -> Bounds | None:
    """Return the bounds in degrees, with a margin, of the imagery's grid or else of the areas. None is everywhere."""
    shape = project(shapely.box(*grid.bounds()).segmentize(_BOX_STEP_M), grid.crs, WGS84) if grid else wanted
    if shape is None:
        return None
    west, south, east, north = (round(side, 5) for side in shape.bounds)
    return west - MARGIN_DEG, south - MARGIN_DEG, east + MARGIN_DEG, north + MARGIN_DEG


def locate_map(
    source: Path, wanted: shapely.Geometry | None, grid: Grid | None, columns: Columns, limits: Limits
) -> LocatedMap:
    """Read the ways on the imagery's grid or, with no imagery, on the wanted ground, which is in degrees.

    Imagery has been judged against the limits already. A map alone is judged by its header, and then by its roads.
    """
    bounds = map_bounds(wanted, grid)
    if grid:
        return LocatedMap(read_map(source, bounds, columns, limits), grid.crs)
    if existing(split_layer(source)[0]).stat().st_size > _QUICK_BYTES and (declared := header_box(source)):
        ground = shapely.box(*declared)
        check_area(size_km2(ground if wanted is None else ground & wanted), limits)
    found = read_map(source, bounds, columns, limits)
    check_span(found, file_name(source))
    km2 = mapped_km2(found, wanted)
    check_area(km2, limits)
    understood("osm", f"Its roads spread over about {km2:,.2f} km² of the job.")
    middle = shapely.box(*found.ways.total_bounds).centroid
    return LocatedMap(found, metric_crs(WGS84, middle.x, middle.y))
