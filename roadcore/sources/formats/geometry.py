"""Shapes from what stands for them: the coordinates, WKT or WKB in a table's cells, and closed lines."""

import math
import re
import unicodedata
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import WGS84, as_points
from roadcore.notes import understood, warn
from roadcore.sources.formats.numbers import is_number, parse_numbers
from roadcore.sources.formats.tables import WKT_COLUMNS
from roadcore.text import counted, find_column

_LONGITUDE = ("lon", "lng", "long", "longitude", "longitud", "lon_dd", "longitude_deg")
_LATITUDE = ("lat", "latitude", "latitud", "lat_dd", "latitude_deg")
_X = ("x", "easting", "point_x", "x_coord", "xcoord", "x_mp_100m", "x_mp_1km")
_Y = ("y", "northing", "point_y", "y_coord", "ycoord", "y_mp_100m", "y_mp_1km")
_SHAPE = re.compile(r"\s*(srid=\d+;|(multi)?(point|linestring|polygon|geometrycollection)|0[01][\da-f]{40}|\{)", re.I)
_DEGREES = re.compile(r"([-+]?\d{1,3}(?:[.,]\d+)?)\s*°?\s*([NSEW]?)")
_MOST_DEGREES = (180.01, 90)
_SHUT = 0.002
"""A line is closed if its ends are this near, as a share of its length."""


def coordinate_columns(header: list[str]) -> tuple[str, str] | None:
    """Return the columns of longitude and latitude, or else of x and y."""
    return _pair(header, _LONGITUDE, _LATITUDE) or _pair(header, _X, _Y)


def shape_column(header: list[str]) -> str | None:
    """Return the column that holds whole shapes."""
    return find_column(header, None, WKT_COLUMNS, "")


def has_coordinates(header: list[str]) -> bool:
    """Tell whether a header has columns that place its rows."""
    return bool(coordinate_columns(header) or shape_column(header))


def no_coordinates(name: str) -> InputError:
    """Describe a table that has no such columns."""
    return InputError(f"{name} has no columns of coordinates. Name them lon and lat, or x and y, or give a wkt column.")


def _pair(header: list[str], across: tuple[str, ...], up: tuple[str, ...]) -> tuple[str, str] | None:
    x, y = (find_column(header, None, usual, "") for usual in (across, up))
    return (x, y) if x and y else None


def table_features(cells: pd.DataFrame, label: str) -> gpd.GeoDataFrame:
    """Return a table's rows, numbered by its index, as features. A line or a polygon goes before the point beside it.

    Only longitude and latitude give them a CRS. Footnotes and a row of totals are left out.
    """
    header = list(cells.columns)
    pair, column, lon_lat = coordinate_columns(header), shape_column(header), _pair(header, _LONGITUDE, _LATITUDE)
    places = [*(pair or ()), *filter(None, [column])]
    if not places:
        raise no_coordinates(label)
    if twice := [name for name in places if header.count(name) > 1]:
        raise InputError(f"{label} has two columns named {twice[0]!r}. Rename or remove one.")
    placing = cells[places].to_numpy()
    end = next((row for row in range(len(cells), 0, -1) if any(map(_is_placing, placing[row - 1]))), len(cells))
    rows = cells.iloc[:end]
    shapes = _decoded(rows[column]) if column else np.full(end, None)
    if lon_lat and not (shapely.get_dimensions(shapes) > 0).any():
        shapes = np.full(end, None)  # the same points, in a CRS that is not stated
    crs = WGS84 if lon_lat and not shapely.is_geometry(shapes).any() else None
    if pair:
        bare = rows.loc[shapely.is_missing(shapes), list(pair)]
        xy = np.column_stack([_coordinates(bare[name], label) for name in pair])
        if len(bare) and bare.index[-1] == rows.index[-1] and _ends_in_totals(xy, shapes):
            understood("table", f"Row {rows.index[-1]} of {label} adds up the others, and is left out.")
            rows, shapes, xy = rows.iloc[:-1], shapes[:-1], xy[:-1]
        _check_range(xy, bare.index, label)
        shapes[shapely.is_missing(shapes)] = np.where(np.isfinite(xy).all(1), as_points(xy), np.array(None))
    others = rows.drop(columns=[*places, "", "geometry"], errors="ignore")
    others = others.loc[:, ~others.columns.duplicated()]
    return gpd.GeoDataFrame(others, geometry=shapes, crs=crs)


def _is_placing(cell: Any) -> bool:
    text = str(cell)
    return isinstance(cell, bytes) or is_number(text) or bool(_DEGREES.fullmatch(text) or _SHAPE.match(text))


def _decoded(cells: pd.Series) -> Array:
    """Read WKT, WKB or GeoJSON, whichever the column's first shape is in."""
    found = _with_none(cells)
    first = next((cell for cell in found if isinstance(cell, bytes) or _SHAPE.match(str(cell))), "")
    if isinstance(first, bytes):
        return np.asarray(shapely.from_wkb(found, on_invalid="fix"))
    texts = cells.astype("str").str.replace(r"(?i)^\s*srid=\d+;|\s+", " ", regex=True).str.strip()
    decode: Any = {"0": shapely.from_wkb, "{": shapely.from_geojson}.get(first.strip()[:1], shapely.from_wkt)
    return np.asarray(decode(_with_none(texts), on_invalid="ignore"))


def _with_none(cells: pd.Series) -> Array:
    return np.where(cells.notna(), cells.to_numpy(object), np.array(None))


def _coordinates(cells: pd.Series, label: str) -> Array:
    numbers = np.array(pd.to_numeric(cells, errors="coerce"), float)
    for place in np.flatnonzero(~np.isfinite(numbers) & cells.notna().to_numpy()).tolist():
        numbers[place] = _coordinate(cells.iloc[place], cells.index[place], label)
    return numbers


def _coordinate(cell: Any, row: Any, label: str) -> float:
    """Read one coordinate. A number as small as a longitude has no thousands, so its mark is a decimal one."""
    if cell == "":
        return math.nan
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").strip("'=\"")
    if small := _DEGREES.fullmatch(text):
        return float(small[1].replace(",", ".")) * (-1 if small[2] in ("S", "W") else 1)
    if not is_number(cell):
        raise InputError(f"{label} has {cell!r} for a coordinate in row {row}. Write a number, such as 47.0012.")
    return parse_numbers(pd.Series([cell], [row], object, "coordinates"), label, None)[0]


def _ends_in_totals(xy: Array, shapes: Array) -> bool:
    """Tell whether the last point is the sum of the points, and of the shapes' middles, above it."""
    above = np.concatenate([xy[:-1], shapely.get_coordinates(shapely.centroid(shapes))])
    return len(above) > 1 and bool(np.allclose(xy[-1], np.nansum(above, axis=0), rtol=1e-3, atol=0))


def _check_range(xy: Array, rows: pd.Index, label: str) -> None:
    """Name a row that is not in degrees, where most are."""
    strays = np.flatnonzero((np.abs(xy) > _MOST_DEGREES).any(axis=1))
    if 0 < len(strays) < len(xy) / 2:
        x, y = xy[strays[0]]
        raise InputError(
            f"{label} has {x:g}, {y:g} in row {rows[strays[0]]}, which is no longitude and latitude. Correct or delete "
            "that row."
        )


def could_be_degrees(frame: gpd.GeoDataFrame) -> bool:
    """Tell whether all coordinates are in the range of longitude and latitude."""
    return not (np.abs(frame.total_bounds) > _MOST_DEGREES * 2).any()


def with_outlines_filled(frame: gpd.GeoDataFrame, name: str, role: str) -> gpd.GeoDataFrame:
    """Turn closed lines into polygons if they are most of a layer, as in CAD. A map's few roundabouts are not."""
    shapes = frame.geometry.to_numpy().copy()
    dimensions = shapely.get_dimensions(shapes)
    lines = np.flatnonzero(dimensions == 1)
    parts, owner = shapely.get_parts(shapes[lines], return_index=True)
    gap = shapely.distance(shapely.get_point(parts, 0), shapely.get_point(parts, -1))
    is_ring = (gap <= _SHUT * shapely.length(parts)) & (shapely.get_num_points(parts) > 3)
    closed, owner = np.unique(owner[is_ring], return_inverse=True)
    if len(closed) <= max(len(lines) / 2, (dimensions == 2).sum()):
        return frame
    xy, ring = shapely.get_coordinates(parts[is_ring], return_index=True)
    filled = shapely.multipolygons(np.asarray(shapely.polygons(shapely.linearrings(xy, indices=ring))), indices=owner)
    shapes[lines[closed]] = shapely.make_valid(filled)  # a ring inside another becomes its hole
    understood(role, f"Read as polygons: {counted(len(closed), 'closed line')} of {name}.")
    if len(closed) < len(lines):
        warn(
            f"{name} has {counted(len(lines) - len(closed), 'line')} with open ends, which cannot be used as polygons."
        )
    return frame.set_geometry(gpd.GeoSeries(shapes, frame.index, frame.crs, name=frame.geometry.name))
