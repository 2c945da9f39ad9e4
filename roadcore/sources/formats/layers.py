"""The layers in a vector file of any format, listed without reading their features where the format allows."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.numbers import is_number, parse_numbers
from roadcore.sources.formats.streams import has_feature_lines, read_feature_lines, read_parquet
from roadcore.sources.formats.tables import TABLE_SUFFIXES, WKT_COLUMNS, Table, read_tables
from roadcore.text import counted, decode, find_column, not_unicode

POINTS, LINES, POLYGONS = 0, 1, 2
JSON_SUFFIXES = (".geojson", ".json", ".topojson")
_XML = (".gpx", ".kml", ".gml")
PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = (
    *JSON_SUFFIXES, *PARQUET_SUFFIXES, ".shp", ".gpkg", ".gdb", ".kml", ".gpx", ".gml", ".fgb", ".tab", ".mif",
    ".sqlite", ".geojsonl", ".geojsons", ".geojsonseq", ".graphml",
)  # fmt: skip
"""The endings that are looked for in an archive or a folder. A file that is named itself may have any."""
_DIMENSIONS = {"Point": POINTS, "LineString": LINES, "Curve": LINES, "Polygon": POLYGONS, "Surface": POLYGONS}
_GPX_VERTICES = ("track_points", "route_points")
"""GDAL lists the vertices of a GPX file's lines again as layers of points."""
_LONGITUDE = ("lon", "lng", "long", "longitude", "longitud", "lon_dd", "longitude_deg")
_LATITUDE = ("lat", "latitude", "latitud", "lat_dd", "latitude_deg")
_X = ("x", "easting", "point_x", "x_coord", "xcoord")
_Y = ("y", "northing", "point_y", "y_coord", "ycoord")
_WKT_START = re.compile(r"\s*(multi)?(point|linestring|polygon|geometrycollection)", re.IGNORECASE)
_DEGREES = re.compile(r"([-+]?\d{1,3}(?:[.,]\d+)?)\s*°?\s*([NSEW]?)")


@dataclass(frozen=True)
class Layer:
    """A layer that has not been read yet. `dimension` is None if only its features can tell."""

    member: Member
    name: str
    dimension: int | None
    read: Callable[[], gpd.GeoDataFrame]


def list_layers(member: Member, columns: Columns, within: Bounds | None = None) -> list[Layer]:
    """List the layers of a file that have geometry. A region's file is read only `within` some bounds in degrees."""
    own_name = member.stem.rpartition("/")[2]
    if member.suffix in PARQUET_SUFFIXES:
        return [Layer(member, own_name, None, partial(read_parquet, member, within))]
    if member.suffix == ".graphml":
        return [Layer(member, "edges", LINES, partial(_graphml, member))]
    if member.suffix in TABLE_SUFFIXES and has_feature_lines(member):
        return [Layer(member, own_name, None, partial(read_feature_lines, member, within))]
    if member.suffix in TABLE_SUFFIXES:
        tables = read_tables(member, has_coordinates, columns.encoding)
        if not tables:
            raise InputError(
                f"{member.name} has no columns of coordinates. Name them lon and lat, or x and y, or give a wkt column."
            )
        return [Layer(member, table.sheet.name, None, partial(table_features, table)) for table in tables]
    if member.suffix in JSON_SUFFIXES:
        return list(_json_layers(member, own_name, columns.encoding))
    target = member.for_gdal()
    if member.suffix in _XML and b"\0" in member.read(8):  # GDAL does not know XML in UTF-16 for what it is
        target = re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', decode(member.read(), member.name)).encode()
    elif member.suffix in (".gml", ".xml") and not (member.beside(".xsd") or member.beside(".gfs")):
        target = member.read()  # given the path, GDAL would leave a .gfs file in the user's folder
    return [
        Layer(member, str(name), _dimension(kind), partial(_by_gdal, member, target, name, columns.encoding))
        for name, kind in pyogrio.list_layers(target)
        if kind and not (member.suffix == ".gpx" and name in _GPX_VERTICES)
    ]


def could_be_degrees(frame: gpd.GeoDataFrame) -> bool:
    """Tell whether all coordinates are in the range of longitude and latitude."""
    return not (np.abs(frame.total_bounds) > (180.01, 90, 180.01, 90)).any()


def _dimension(kind: str) -> int | None:
    return next((dimension for word, dimension in _DIMENSIONS.items() if word in kind), None)


def _by_gdal(member: Member, target: str | bytes, layer: str, encoding: str | None) -> gpd.GeoDataFrame:
    """Read a layer. A shapefile's text is as its `.cpg` file says or, with none, in UTF-8 or else the `encoding`."""
    is_shapefile = member.suffix in (".shp", ".shx", ".dbf")
    if is_shapefile and not member.beside(".dbf"):
        warn(f"{member.name} has no .dbf file beside it, so its names and classes are missing. Copy that file too.")
    is_unstated = is_shapefile and not member.beside(".cpg")
    for codec in ("utf-8", encoding or "utf-8") if is_unstated else (None,):
        with suppress(UnicodeDecodeError):
            return cast(gpd.GeoDataFrame, pyogrio.read_dataframe(target, layer=layer, encoding=codec, on_invalid="fix"))
    raise not_unicode(member.name)


def _graphml(member: Member) -> gpd.GeoDataFrame:
    import osmnx

    try:
        graph = osmnx.load_graphml(graphml_str=member.read().decode("utf-8-sig"))
        return osmnx.graph_to_gdfs(graph, nodes=False).reset_index()
    except (KeyError, SyntaxError) as error:
        raise InputError(f"{member.name} is not a graph that OSMnx saved ({error}). Save it again.") from error


def _json_layers(member: Member, own_name: str, encoding: str | None) -> Iterator[Layer]:
    text = decode(member.read(), member.name, encoding)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        if not error.msg.startswith("Extra data"):
            raise
        content = {}  # a feature to a line
    if not isinstance(content, dict) or content.get("features") == []:
        return
    if member.inner and content and not {"type", "features"} & set(content):
        return  # an archive's metadata
    if content.get("exceededTransferLimit") or (content.get("properties") or {}).get("exceededTransferLimit"):
        warn(f"{member.name} is incomplete: the server that gave it stopped at its limit. Download the whole layer.")
        text = text.replace('"exceededTransferLimit"', '"incomplete"')  # or GDAL tries to fetch the rest
    noted = _noted_crs(content)

    def read(layer: str | None) -> gpd.GeoDataFrame:
        frame: gpd.GeoDataFrame = pyogrio.read_dataframe(text.encode(), layer=layer, on_invalid="fix")
        if (skipped := len(content.get("features") or []) - len(frame)) > 0:
            warn(f"{member.name} has {counted(skipped, 'feature')} that GeoJSON does not allow, which cannot be used.")
        if noted and frame.crs == WGS84 and not could_be_degrees(frame):
            frame = frame.set_crs(noted, allow_override=True)
        return frame

    if content.get("type") == "Topology":
        yield from (Layer(member, name, None, partial(read, name)) for name in content.get("objects", {}))
    else:
        yield Layer(member, str(content.get("name") or own_name), None, partial(read, None))


def _noted_crs(content: dict[str, Any]) -> str | None:
    """Find an EPSG code in a member such as `crs_note` or `srs`. GeoJSON has no standard place for one."""
    notes = " ".join(f"{key} {value}" for key, value in content.items() if re.search("crs|srs|epsg|proj", key.lower()))
    codes = set(re.findall(r"epsg\W*(\d{4,5})\b", notes.lower()))
    return f"EPSG:{codes.pop()}" if len(codes) == 1 else None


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
