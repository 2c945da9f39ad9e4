"""The layers in a vector file of any format, listed without reading their features where the format allows."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import pyogrio
from pyarrow import ArrowInvalid
from pyproj import CRS

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.geometry import could_be_degrees, has_coordinates, no_coordinates, table_features
from roadcore.sources.formats.streams import (
    has_feature_lines,
    is_large,
    plain_delimiter,
    read_feature_lines,
    read_parquet,
    read_plain_table,
)
from roadcore.sources.formats.tables import TABLE_SUFFIXES, Table, read_tables
from roadcore.sources.places import boxes_in
from roadcore.text import counted, decode, not_unicode

POINTS, LINES, POLYGONS = 0, 1, 2
JSON_SUFFIXES = (".geojson", ".json", ".topojson")
JSON_LINES = (".geojsonl", ".geojsons", ".geojsonseq", ".ndjson", ".jsonl")
_XML = (".gpx", ".kml", ".gml")
PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = (
    *JSON_SUFFIXES, *PARQUET_SUFFIXES, ".shp", ".gpkg", ".gdb", ".kml", ".gpx", ".gml", ".fgb", ".tab", ".mif",
    ".sqlite", *JSON_LINES, ".graphml",
)  # fmt: skip
"""The endings that are looked for in an archive or a folder. A file that is named itself may have any."""
_DIMENSIONS = {"Point": POINTS, "LineString": LINES, "Curve": LINES, "Polygon": POLYGONS, "Surface": POLYGONS}
_GPX_VERTICES = ("track_points", "route_points")
"""GDAL lists the vertices of a GPX file's lines again as layers of points."""
_SRS_NAME = re.compile(rb"""srsName=["'][^"']*EPSG[^"']*\D(\d{4,5})["']""")
_HEAD_BYTES = 65_536


@dataclass(frozen=True)
class Layer:
    """A layer that has not been read yet. `dimension` is None if only its features can tell."""

    member: Member
    name: str
    dimension: int | None
    read: Callable[[], gpd.GeoDataFrame]

    @property
    def shapefile_fields(self) -> frozenset[str] | None:
        """The fields of a shapefile. A download's many large ones are not read only to find that they differ."""
        if self.member.suffix != ".shp":
            return None
        return frozenset(map(str.lower, pyogrio.read_info(self.member.for_gdal(), encoding="latin-1")["fields"]))


def list_layers(member: Member, columns: Columns, within: Bounds | None = None) -> list[Layer]:
    """List the layers of a file that have geometry. A region's file is read only `within` some bounds in degrees."""
    own_name = member.stem.rpartition("/")[2]
    if member.suffix in PARQUET_SUFFIXES:
        return [Layer(member, own_name, None, partial(read_parquet, member, within))]
    if member.suffix == ".graphml":
        return [Layer(member, "edges", LINES, partial(_graphml, member))]
    is_table = member.suffix in TABLE_SUFFIXES
    if (is_table or (member.suffix in JSON_LINES and is_large(member))) and has_feature_lines(member):
        return [Layer(member, own_name, None, partial(read_feature_lines, member, within))]
    if is_table and is_large(member) and (delimiter := plain_delimiter(member)):
        return [Layer(member, own_name, None, partial(_large_table, member, delimiter, within, columns.encoding))]
    if is_table:
        if not (tables := read_tables(member, has_coordinates, columns.encoding)):
            raise no_coordinates(member.name)
        return [Layer(member, table.sheet.name, None, partial(_by_rows, table)) for table in tables]
    if member.suffix in (*JSON_SUFFIXES, *JSON_LINES):
        return list(_json_layers(member, own_name, columns.encoding))
    target = member.for_gdal()
    if member.suffix in _XML and b"\0" in member.read(8):  # GDAL does not know XML in UTF-16 for what it is
        target = re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', decode(member.read(), member.name)).encode()
    elif member.suffix in (".gml", ".xml") and not (member.beside(".xsd") or member.beside(".gfs")):
        target = member.read()  # given the path, GDAL would leave a .gfs file in the user's folder
    return [
        Layer(member, str(name), _dimension(kind), partial(_by_gdal, member, target, name, columns.encoding, within))
        for name, kind in pyogrio.list_layers(target)
        if kind and not (member.suffix == ".gpx" and name in _GPX_VERTICES)
    ]


def cad_layers(drawing: Layer) -> list[Layer]:
    """Part a CAD drawing, which GDAL gives as one layer, into its own layers, less their labels."""
    frame = drawing.read()
    frame = frame[frame.geom_type != "Point"]
    parts: Any = frame.groupby("Layer").indices
    return [Layer(drawing.member, str(name), None, partial(frame.take, rows)) for name, rows in parts.items()]


def _large_table(member: Member, delimiter: str, within: Bounds | None, encoding: str | None) -> gpd.GeoDataFrame:
    try:
        return read_plain_table(member, delimiter, within)
    except ArrowInvalid:  # it has been through a spreadsheet, and is read as one
        return _by_rows(read_tables(member, has_coordinates, encoding)[0])


def _by_rows(table: Table) -> gpd.GeoDataFrame:
    frame = table_features(table.cells.mask(table.cells == ""), table.label)
    table.check_rows(frame.index)
    return frame


def _dimension(kind: str) -> int | None:
    return next((dimension for word, dimension in _DIMENSIONS.items() if word in kind), None)


def _by_gdal(
    member: Member, target: str | bytes, layer: str, encoding: str | None, within: Bounds | None
) -> gpd.GeoDataFrame:
    """Read a layer. A shapefile's text is as its `.cpg` file says or, with none, in UTF-8 or else the `encoding`."""
    is_shapefile = member.suffix in (".shp", ".shx", ".dbf")
    if is_shapefile and not member.beside(".dbf"):
        warn(f"{member.name} has no .dbf file beside it, so its names and classes are missing. Copy that file too.")
    is_unstated = is_shapefile and not member.beside(".cpg")
    box = _box_to_read(target, layer, within) if within and member.suffix not in _XML and is_large(member) else None
    for codec in ("utf-8", encoding or "utf-8") if is_unstated else (None,):
        with suppress(UnicodeDecodeError):
            frame: gpd.GeoDataFrame = pyogrio.read_dataframe(
                target, layer=layer, encoding=codec, bbox=box, on_invalid="fix"
            )
            # GDAL drops the CRS that the shapes state in INSPIRE 3's namespace, though it heeds its axis order.
            if member.suffix == ".gml" and not frame.crs and (stated := _SRS_NAME.search(member.read(_HEAD_BYTES))):
                return frame.set_crs(f"EPSG:{stated[1].decode()}")
            return frame
    raise not_unicode(member.name)


def _box_to_read(target: str | bytes, layer: str, within: Bounds) -> Bounds | None:
    """Return some bounds in a layer's CRS. Lines are read whole, as their rows' numbers may be their ids."""
    about = pyogrio.read_info(target, layer=layer)
    is_placed = about["crs"] and not CRS(about["crs"]).is_engineering
    if not is_placed or _dimension(about["geometry_type"]) not in (POINTS, POLYGONS):
        return None
    boxes = boxes_in(within, about["crs"])
    return boxes[0] if len(boxes) == 1 else None


def _graphml(member: Member) -> gpd.GeoDataFrame:
    import osmnx

    try:
        graph = osmnx.load_graphml(graphml_str=member.read().decode("utf-8-sig"))
        return osmnx.graph_to_gdfs(graph, nodes=False).reset_index()
    except (KeyError, SyntaxError) as error:
        raise InputError(f"{member.name} is not a graph that OSMnx saved ({error}). Save it again.") from error


def _json_layers(member: Member, own_name: str, encoding: str | None) -> Iterator[Layer]:
    text = decode(member.read(), member.name, encoding).replace("\x1e", "")  # it starts each feature of a sequence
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
