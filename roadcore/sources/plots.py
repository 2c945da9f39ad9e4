"""Buildings, parcels and open spaces, from any vector file or from OSM."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.antimeridian import sides, turned_to
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, bounds_of, crs_of, project
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.areas.columns import key_columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.maps.read import is_osm, osm_buildings, osm_spaces
from roadcore.sources.places import mismatch
from roadcore.sources.vectors import LINES, POINTS, POLYGONS, read_vectors, valid_polygons
from roadcore.text import counted

_LAYER_WORDS = ("parcel", "taxpar", "parzell", "flurst", "perceel", "lote", "predio")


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
    here = shapes if within is None else _meeting(shapes, within)
    if within is not None and here.empty:
        raise InputError(f"{source} has no buildings in the area. {mismatch(within, bounds_of(shapes))}")
    understood("buildings", f"{file_name(source)} has {counted(len(here), 'building')} in and around the job.")
    return cast(gpd.GeoSeries, here.reset_index(drop=True))


def _meeting(shapes: gpd.GeoSeries, bounds: Bounds) -> gpd.GeoSeries:
    west, south, east, north = bounds
    return turned_to(shapes, (west + east) / 2).cx[west:east, south:north]


def _building_layers(names: list[str]) -> list[str]:
    """Pick the buildings from a download that has many layers, as Geofabrik's do."""
    return [name for name in names if "building" in name.lower()]


def read_open_space(source: str | Path, within: Bounds | None, columns: Columns) -> gpd.GeoDataFrame:
    """Read the open public spaces that meet some bounds, in degrees: all of a file's polygons, or OSM's own."""
    if is_osm(source):
        spaces = osm_spaces(source, columns)
    else:
        frame = read_polygons(source, columns, "open_space")
        names = key_columns([str(column) for column in frame]).names
        spaces = frame[["geometry"]].assign(kind=None, name=as_text(frame[names[0]]) if names else None)
    spaces = spaces.astype({"kind": "str", "name": "str"})
    here = spaces.loc[_meeting(spaces.geometry, within).index] if within else spaces
    if here.empty:
        where = f" {mismatch(within, bounds_of(spaces))}" if within and len(spaces) else ""
        raise InputError(f"{source} has no open space in the area.{where}")
    understood("open_space", f"{file_name(source)} has {counted(len(here), 'open space')} in and around the job.")
    return here.reset_index(drop=True)


def read_parcels(source: str | Path, within: Bounds, crs: str, columns: Columns) -> gpd.GeoDataFrame:
    """Return, as valid polygons in a CRS, the parcels that lie in some bounds in degrees.

    Their fields may mark which are roads, for which it only matters which parcels share a value. So each field that
    has repeated values is kept as numbers, with -1 for an empty cell.
    """
    frame = read_vectors(source, POLYGONS, role="parcels", columns=columns, usual_layers=_parcel_layers)
    boxes, is_here = shapely.bounds(frame.geometry.to_numpy()), np.zeros(len(frame), bool)
    for box in sides(shapely.box(*within)):
        left, bottom, right, top = project(box.segmentize(box.length / 64), WGS84, crs_of(frame).to_wkt()).bounds
        is_here |= (boxes[:, :2] <= (right, top)).all(axis=1) & (boxes[:, 2:] >= (left, bottom)).all(axis=1)
    if not is_here.any():
        theirs = project(shapely.box(*frame.total_bounds), crs_of(frame).to_wkt(), WGS84).bounds
        raise InputError(f"{source} has no parcels in the area. {mismatch(within, theirs)}")
    frame = frame.loc[np.asarray(is_here, bool)].reset_index(drop=True)
    understood("parcels", f"{file_name(source)} has {counted(len(frame), 'parcel')} in and around the job.")

    shapes = frame.geometry.to_crs(crs)
    is_broken = ~shapes.is_valid
    shapes[is_broken] = valid_polygons(cast(gpd.GeoSeries, shapes[is_broken]))
    fields = [frame[name] for name in frame if name != "geometry" and _may_name_a_class(frame[name])]
    codes = {f"field_{number}": pd.factorize(cells)[0].astype(np.int32) for number, cells in enumerate(fields)}
    return gpd.GeoDataFrame(codes, geometry=shapes)[shapes.area > 0].reset_index(drop=True)


def read_whole(source: str | Path, role: str, columns: Columns) -> gpd.GeoDataFrame:
    """Read all of a file of buildings, open spaces, parcels or widths, in degrees, to be shared out among towns."""
    if role == "buildings":
        return gpd.GeoDataFrame(geometry=read_buildings(source, None, columns))
    if role == "open_space":
        return read_open_space(source, None, columns)
    if role == "parcels":
        frame = read_vectors(source, POLYGONS, role=role, columns=columns, usual_layers=_parcel_layers)
    else:
        frame = read_vectors(source, LINES, POINTS, role=role, columns=columns)
    return frame.astype(dict.fromkeys(frame.select_dtypes("object", exclude="str"), "str")).to_crs(WGS84)


def _may_name_a_class(cells: pd.Series) -> bool:
    return pd.api.types.infer_dtype(cells) in ("string", "integer", "boolean") and not cells.is_unique


def _parcel_layers(names: list[str]) -> list[str]:
    """Pick the parcels from a download that has other layers too, if only one is named so."""
    found = [name for name in names if any(word in name.lower() for word in _LAYER_WORDS)]
    return found if len(found) == 1 else []
