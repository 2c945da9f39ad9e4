"""Makes sure that an uploaded file is what its name says, and that reading it leads nowhere else.

GDAL tells a format by content and not by name, and some formats name other files or addresses, which it then reads. So
an upload must be one of a few formats that are whole in themselves, and use none of their ways of pointing outwards.
"""

import json
import re
import sqlite3
from contextlib import closing
from enum import Enum, auto
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from flows.dashboard.access import SIDE_FILES, suffix_of
from roadcore.errors import InputError
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.sources.imagery.rasters import opened
from roadcore.text import decode

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG, _SQLITE = (b"\xff\xd8\xff",), (b"SQLite format 3\0",)
_RASTER_SIGNATURES = {
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".jp2": (b"\0\0\0\x0cjP  ",),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".png": (b"\x89PNG",),
    ".webp": (b"RIFF",),
    ".mbtiles": _SQLITE,
}
_SIGNATURES = _RASTER_SIGNATURES | {
    ".gpkg": _SQLITE,
    ".shp": (b"\0\0\x27\x0a",),
    ".fgb": (b"fgb",),
    ".pbf": (b"\0\0\0",),
}
_SIGNATURE_BYTES = 24
"""GDAL looks for the formats that are text only up to the first zero byte, which a binary file has among these."""
_NOT_READ_BY_GDAL = (*TABLE_SUFFIXES, *SIDE_FILES, ".parquet", ".geoparquet")
_JSON = (".geojson", ".json", ".topojson", ".geojsonl")
_XML = (".osm", ".xml", ".kml", ".gpx", ".graphml")
_XML_ROOTS = ("osm", "kml", "gpx", "graphml")
_OTHER_DRIVERS = re.compile(r"<[\w:]*(ogr|vrt|gdal|wfs|wms|wmts|wcs|csw|capabilities)|gdal_streamed_alg", re.IGNORECASE)
_HEAD_BYTES = 65_536
_PLAIN_SQL = re.compile(
    r"""CREATE\s+((UNIQUE\s+)?INDEX|TABLE|TRIGGER|VIEW|VIRTUAL\s+TABLE\s+("[^"]*"|'[^']*'|\w+)\s+USING\s+rtree)\b""",
    re.IGNORECASE,
)
_NOT_BLANK = re.compile(r"[^\s\x1e]")


class _JsonObject(Enum):
    LINK = auto()
    OTHER = auto()


def vet(file: Path, most_bytes: int) -> None:
    """Refuse a file that is not safe to read. `most_bytes` bounds what a compressed one may unpack to in memory."""
    member, suffix = Member(file), suffix_of(file.name)
    if suffix in _JSON:
        _vet_json(member, most_bytes)
    elif suffix in _XML:
        _vet_xml(member)
    elif member.plain_path is None and suffix in TABLE_SUFFIXES:
        with member.opened() as unpacked:
            if unpacked.seek(most_bytes + 1) > most_bytes:
                raise InputError(f"{file.name} unpacks to more than the limit on uploads. Give a smaller part of it.")
    elif member.plain_path is None:
        raise InputError(f"{file.name} is compressed in a way that is not read for its kind. Unpack it, or zip it.")
    elif suffix not in _NOT_READ_BY_GDAL:
        _vet_binary(member)


def _not_what_it_says(member: Member) -> NoReturn:
    raise InputError(f"{member.name} is damaged, or is not the kind of file that its name says. Export it again.")


def _points_elsewhere(member: Member, fix: str) -> NoReturn:
    raise InputError(f"{member.name} refers to another file or to an address, which an upload must not. {fix}")


def _vet_binary(member: Member) -> None:
    head = member.read(_SIGNATURE_BYTES)
    if not head.startswith(_SIGNATURES[member.suffix]) or b"\0" not in head:
        _not_what_it_says(member)
    if head.startswith(_SQLITE):
        _vet_database(member)
    if member.suffix in _RASTER_SIGNATURES:
        with opened(str(member.path)) as dataset:
            if dataset.tags(ns="OVERVIEWS"):
                _points_elsewhere(member, "Save it again as a GeoTIFF that holds its own overviews.")


def _vet_database(member: Member) -> None:
    """A virtual table can stand for any other file. Only a spatial index may be one."""
    try:
        with closing(sqlite3.connect(f"{member.path.resolve().as_uri()}?immutable=1", uri=True)) as database:
            statements = [sql for (sql,) in database.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL")]
    except sqlite3.Error:
        _not_what_it_says(member)
    if not all(_PLAIN_SQL.match(str(statement)) for statement in statements):
        _points_elsewhere(member, "Export its layers to a new GeoPackage.")


def _vet_json(member: Member, most_bytes: int) -> None:
    content = member.read(most_bytes + 1)
    if len(content) > most_bytes:
        raise InputError(f"{member.name} unpacks to more than the limit on uploads. Give it as a GeoPackage.")
    text = decode(content, member.name, "latin-1")
    if _OTHER_DRIVERS.search(text[:_HEAD_BYTES]):
        _points_elsewhere(member, "Export it again as plain GeoJSON.")

    def check_object(pairs: list[tuple[str, Any]]) -> _JsonObject:
        """Reduce an object to whether it is a link, and refuse a CRS that is one: GDAL would fetch it."""
        named = [(key.partition("\0")[0].lower(), value) for key, value in pairs]
        if any(key == "crs" and value is _JsonObject.LINK for key, value in named):
            _points_elsewhere(member, "Save it in WGS 84, or with its CRS as an EPSG code.")
        is_link = any(key == "type" and str(value).lower().startswith(("link", "url")) for key, value in named)
        return _JsonObject.LINK if is_link else _JsonObject.OTHER

    decoder, place = json.JSONDecoder(object_pairs_hook=check_object), 0
    while start := _NOT_BLANK.search(text, place):  # a file may have a feature to a line
        try:
            _, place = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            _not_what_it_says(member)


def _vet_xml(member: Member) -> None:
    """The document must be well-formed, with no DOCTYPE, and with a root that a map or a drawing has."""
    head = member.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")
    if _OTHER_DRIVERS.search(head) or "opengis.net/gml" in head:
        _points_elsewhere(member, "Export it as a GeoPackage.")
    parser = expat.ParserCreate()

    def check_root(name: str, _attributes: object) -> None:
        if name.rpartition(":")[2].lower() not in _XML_ROOTS:
            _not_what_it_says(member)
        parser.StartElementHandler = None

    parser.StartElementHandler = check_root
    parser.StartDoctypeDeclHandler = lambda *_: _points_elsewhere(member, "Remove its DOCTYPE.")
    try:
        with member.opened() as file:
            parser.ParseFile(file)
    except (expat.ExpatError, ValueError, LookupError):
        _not_what_it_says(member)
