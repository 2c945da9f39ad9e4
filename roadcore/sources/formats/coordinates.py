"""Features in a CSV file or a workbook: points from two columns of coordinates, or any shape from a column of WKT."""

import math
import re
import unicodedata
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84
from roadcore.sources.formats.numbers import is_number, parse_numbers
from roadcore.sources.formats.tables import WKT_COLUMNS, Table
from roadcore.text import find_column

_LONGITUDE = ("lon", "lng", "long", "longitude", "longitud", "lon_dd", "longitude_deg")
_LATITUDE = ("lat", "latitude", "latitud", "lat_dd", "latitude_deg")
_X = ("x", "easting", "point_x", "x_coord", "xcoord")
_Y = ("y", "northing", "point_y", "y_coord", "ycoord")
_WKT_START = re.compile(r"\s*(multi)?(point|linestring|polygon|geometrycollection)", re.IGNORECASE)
_DEGREES = re.compile(r"([-+]?\d{1,3}(?:[.,]\d+)?)\s*°?\s*([NSEW]?)")


def _pair(header: list[str], across: tuple[str, ...], up: tuple[str, ...]) -> tuple[str, str] | None:
    x, y = (find_column(header, None, usual, "") for usual in (across, up))
    return (x, y) if x and y else None


def has_coordinates(header: list[str]) -> bool:
    """Tell whether a header has columns that place its rows."""
    return bool(
        _pair(header, _LONGITUDE, _LATITUDE) or _pair(header, _X, _Y) or find_column(header, None, WKT_COLUMNS, "")
    )


def table_features(table: Table) -> gpd.GeoDataFrame:
    """Return a table's rows as features. Only longitude and latitude give them a CRS."""
    header = list(table.cells.columns)
    in_degrees = _pair(header, _LONGITUDE, _LATITUDE)
    pair = in_degrees or _pair(header, _X, _Y)
    places = list(pair or [str(find_column(header, None, WKT_COLUMNS, ""))])
    # What follows the last row with a coordinate is a footnote.
    placed = np.flatnonzero(np.any([table.column(name).map(_is_placing) for name in places], axis=0))
    rows = table.cells.iloc[: placed[-1] + 1] if len(placed) else table.cells
    table.check_rows(rows.index)
    if pair:
        x, y = (np.array([_coordinate(cell, row, table) for row, cell in rows[name].items()], float) for name in pair)
        shapes = np.where(np.isfinite(x + y), np.asarray(shapely.points(x, y)), np.array(None))
    else:
        shapes = shapely.from_wkt(
            [" ".join(str(cell).split()) or None for cell in rows[places[0]]], on_invalid="ignore"
        )
    others = rows.drop(columns=[*places, "", "geometry"], errors="ignore")
    others = others.loc[:, ~others.columns.duplicated()]
    return gpd.GeoDataFrame(others.mask(others == ""), geometry=shapes, crs=WGS84 if in_degrees else None)


def _is_placing(cell: Any) -> bool:
    return is_number(cell) or bool(_DEGREES.fullmatch(str(cell)) or _WKT_START.match(str(cell)))


def _coordinate(cell: Any, row: Any, table: Table) -> float:
    """Read one coordinate. A number as small as a longitude has no thousands, so its mark is a decimal one."""
    if cell == "":
        return math.nan
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").strip("'=\"")
    if small := _DEGREES.fullmatch(text):
        return float(small[1].replace(",", ".")) * (-1 if small[2] in ("S", "W") else 1)
    if not is_number(cell):
        raise InputError(f"{table.label} has {cell!r} for a coordinate in row {row}. Write a number, such as 47.0012.")
    return parse_numbers(pd.Series([cell], [row], object, "coordinates"), table.label, None)[0]
