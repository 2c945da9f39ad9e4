"""Buildings, as footprints or as points, from any vector file or from OSM."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, bounds_of
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.maps.read import osm_buildings
from roadcore.sources.places import mismatch
from roadcore.sources.vectors import POINTS, POLYGONS, read_vectors
from roadcore.text import counted


def read_buildings(source: str | Path, within: Bounds | None, columns: Columns) -> gpd.GeoSeries:
    """Read the buildings that meet some bounds, or all of them. Both the bounds and the result are in degrees.

    Those of an OSM file are points, one corner of each. Any other file may hold polygons or points.
    """
    corners = osm_buildings(source, None, columns)
    if corners is None:
        frame = read_vectors(source, POLYGONS, POINTS, role="buildings", columns=columns, usual_layers=_building_layers)
        shapes = frame.geometry.to_crs(WGS84)
    else:
        shapes = gpd.GeoSeries(shapely.points(corners), crs=WGS84)
    if shapes.empty:
        raise InputError(f"{source} holds no buildings. Check that it is the right file.")
    here = shapes if within is None else shapes.cx[within[0] : within[2], within[1] : within[3]]
    if within is not None and here.empty:
        raise InputError(f"{source} has no buildings in the area. {mismatch(within, bounds_of(shapes))}")
    understood("buildings", f"{file_name(source)} has {counted(len(here), 'building')} in and around the job.")
    return cast(gpd.GeoSeries, here.reset_index(drop=True))


def _building_layers(names: list[str]) -> list[str]:
    """Pick the buildings from a download that has many layers, as Geofabrik's do."""
    return [name for name in names if "building" in name.lower()]
