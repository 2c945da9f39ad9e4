"""Reads a file of lines in whichever dialect it is."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, bounds_of
from roadcore.notes import understood
from roadcore.settings import Columns, Limits
from roadcore.sources.formats.files import file_name
from roadcore.sources.maps.dialects.centerlines import CENTERLINES
from roadcore.sources.maps.dialects.columns import name_column
from roadcore.sources.maps.dialects.features import line_file
from roadcore.sources.maps.dialects.geofabrik import GEOFABRIK
from roadcore.sources.maps.dialects.osmnx_edges import OSMNX
from roadcore.sources.maps.dialects.overture import OVERTURE
from roadcore.sources.maps.dialects.tagged import TAGGED
from roadcore.sources.maps.elements import is_building
from roadcore.sources.maps.limits import check_segments
from roadcore.sources.maps.ways import OsmMap, Way, ways_frame
from roadcore.sources.places import mismatch
from roadcore.sources.vectors import LINES, POLYGONS, read_vectors

_DIALECTS = (OSMNX, TAGGED, GEOFABRIK, OVERTURE, CENTERLINES)
"""In the order in which they are tried."""
_GEOFABRIK_LAYERS = ("gis_osm_roads_free", "gis_osm_railways_free", "gis_osm_waterways_free")


def read_lines(source: str | Path, within: Bounds | None, columns: Columns, limits: Limits) -> OsmMap:
    """Read the lines that reach into some bounds in degrees, and any polygons that come with them, as ways."""
    name = file_name(source)
    frame = read_vectors(source, LINES, role="osm", columns=columns, usual_layers=_road_layers, also=[POLYGONS])
    frame = frame.to_crs(WGS84)
    everywhere = bounds_of(frame)
    if not abs(frame.total_bounds).max() <= 180.01:
        raise InputError(f"The coordinates of {source} do not fit its CRS. Correct the CRS in the file.")
    wanted = np.ones(len(frame), bool) if within is None else frame.intersects(shapely.box(*within)).to_numpy()
    if within is not None and not wanted.any():
        raise InputError(f"{source} has no roads in the area of this run. {mismatch(within, everywhere)}")
    check_segments(frame[wanted & (shapely.get_dimensions(frame.geometry.to_numpy()) == LINES)], name, limits)
    file = line_file(frame, wanted, name, columns)
    dialect = CENTERLINES if names_line_columns(columns) else next(d for d in _DIALECTS if d.fits(file))
    understood("osm", f"It was read as {dialect.title}.")
    is_osm = dialect.is_osm or any(column in file.fields for column in ("osm_id", "osmid"))
    corners = [feature.points[0] for feature in file.features if feature.is_polygon and is_building(feature.fields)]
    ways = ways_frame(_named(dialect.ways(file), name_column(file)), is_noded=dialect.is_noded(file))
    return OsmMap(ways, is_osm=is_osm, buildings=np.reshape(corners, (-1, 2)))


def _named(ways: Iterable[Way], column: str | None) -> Iterator[Way]:
    for way in ways:
        yield way._replace(tags={**way.tags, "name": way.tags[column]}) if column and column in way.tags else way


def names_line_columns(columns: Columns) -> bool:
    """Tell whether the user has described the columns of a file of centerlines."""
    if columns.classes and not columns.road_class:
        raise InputError("columns.classes needs the column that holds those classes. Set columns.road_class.")
    return bool(columns.road_class or columns.oneway or columns.level)


def _road_layers(names: list[str]) -> list[str]:
    """Pick the roads from the layers of a Geofabrik download, of ogr2ogr's copy of an OSM file, or of a run."""
    geofabrik = [name for name in names if name.startswith(_GEOFABRIK_LAYERS)]
    if any(name.startswith(_GEOFABRIK_LAYERS[0]) for name in geofabrik):
        return geofabrik
    if {"lines", "multilinestrings", "multipolygons"} <= set(names):
        return ["lines", "multipolygons"]
    return ["streets"] if {"streets", "intersections", "surface"} <= set(names) else []
