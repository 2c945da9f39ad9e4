"""Buildings, parcels and open spaces, from any vector file or from OSM."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.antimeridian import turned_to
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, crs_to_measure_in
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.areas.columns import key_columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.maps.read import is_osm, osm_buildings, osm_spaces
from roadcore.sources.values import GivenFrame
from roadcore.sources.vectors import POINTS, POLYGONS, read_within, valid_polygons
from roadcore.sources.widths import RIGHT_OF_WAY, SURVEY, as_a_file, read_widths
from roadcore.text import counted


def read_buildings(source: str | Path, within: Bounds | None, columns: Columns) -> gpd.GeoSeries:
    """Read the buildings that meet some bounds, or all of them. Both the bounds and the result are in degrees.

    Those of an OSM file are points, one corner of each. Any other file may hold polygons or points.
    """
    if (corners := osm_buildings(source, None, columns)) is not None:
        source = _as_source(gpd.GeoDataFrame(geometry=shapely.points(corners), crs=WGS84), source, "buildings")
    frame = read_within(source, POLYGONS, POINTS, role="buildings", columns=columns, within=within)
    shapes = _in_degrees(frame[["geometry"]], within).geometry
    _describe(shapes, source, "buildings", "building")
    return shapes


def _as_source(frame: gpd.GeoDataFrame, source: str | Path, what: str) -> GivenFrame:
    """Let what was taken from an OSM file be read as any other file is."""
    if frame.empty:
        raise InputError(f"{source} holds no {what}. Check that it is the right file.")
    given = GivenFrame(source)
    given.frame = frame
    return given


def _in_degrees(frame: gpd.GeoDataFrame, within: Bounds | None) -> gpd.GeoDataFrame:
    frame = frame.to_crs(WGS84)
    return turned_to(frame, (within[0] + within[2]) / 2) if within else frame


def _describe(shapes: gpd.GeoSeries, source: str | Path, role: str, noun: str) -> None:
    hectares = shapes.to_crs(crs_to_measure_in(shapes.head(1))).area.sum() / 1e4
    size = f"of {hectares:,.1f} ha in all" if hectares else "as points"
    understood(role, f"{file_name(source)} has {counted(len(shapes), noun)} in and around the job, {size}.")


def read_open_space(source: str | Path, within: Bounds | None, columns: Columns) -> gpd.GeoDataFrame:
    """Read the open public spaces that meet some bounds, in degrees: all of a file's polygons, or OSM's own."""
    from_osm = is_osm(source)
    given = _as_source(osm_spaces(source, columns), source, "open space") if from_osm else source
    frame = _in_degrees(read_polygons(given, columns, "open_space", within), within)
    if not from_osm:
        names = key_columns([str(column) for column in frame]).names
        frame = frame[["geometry"]].assign(kind=None, name=as_text(frame[names[0]]) if names else None)
    _describe(frame.geometry, source, "open_space", "open space")
    return frame.astype({"kind": "str", "name": "str"})


def read_parcels(source: str | Path, within: Bounds, crs: str, columns: Columns) -> gpd.GeoDataFrame:
    """Return, as valid polygons in a CRS, the parcels that lie in some bounds in degrees.

    Their fields may mark which are roads, for which it only matters which parcels share a value. So each field that
    has repeated values is kept as numbers, with -1 for an empty cell.
    """
    frame = read_within(source, POLYGONS, role="parcels", columns=columns, within=within)
    shapes = frame.geometry.to_crs(crs)
    is_broken = ~shapes.is_valid
    shapes[is_broken] = valid_polygons(cast(gpd.GeoSeries, shapes[is_broken]))
    _describe(shapes, source, "parcels", "parcel")
    fields = [frame[name] for name in frame if name != "geometry" and _may_name_a_class(frame[name])]
    codes = {f"field_{number}": pd.factorize(cells)[0].astype(np.int32) for number, cells in enumerate(fields)}
    return gpd.GeoDataFrame(codes, geometry=shapes)[shapes.area > 0].reset_index(drop=True)


def read_whole(source: str | Path, role: str, within: Bounds, columns: Columns) -> gpd.GeoDataFrame:
    """Read a country's buildings, open spaces, parcels or widths, in degrees, to be shared out among its towns."""
    if role == "buildings":
        return gpd.GeoDataFrame(geometry=read_buildings(source, within, columns))
    if role == "open_space":
        return read_open_space(source, within, columns)
    if kind := next((kind for kind in (SURVEY, RIGHT_OF_WAY) if kind.role == role), None):
        return _in_degrees(as_a_file(read_widths(Path(source), kind, columns), kind), within)
    frame = _in_degrees(read_within(source, POLYGONS, role=role, columns=columns, within=within), within)
    return frame.astype(dict.fromkeys(frame.select_dtypes("object", exclude="str"), "str"))


def _may_name_a_class(cells: pd.Series) -> bool:
    return pd.api.types.infer_dtype(cells) in ("string", "integer", "boolean") and not cells.is_unique
