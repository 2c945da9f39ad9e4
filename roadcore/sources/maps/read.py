"""Reads a street map from any file: OSM in its own formats, or lines in any dialect."""

import re
from dataclasses import replace
from pathlib import Path

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import Bounds
from roadcore.notes import understood
from roadcore.settings import Columns, Limits
from roadcore.sources.formats.files import Member, existing, members, split_layer
from roadcore.sources.formats.layers import VECTOR_SUFFIXES
from roadcore.sources.maps.elements import Elements
from roadcore.sources.maps.limits import check_segments
from roadcore.sources.maps.lines import names_line_columns, read_lines
from roadcore.sources.maps.osm_binary import declared_box, read_binary
from roadcore.sources.maps.osm_text import read_json, read_xml
from roadcore.sources.maps.ways import OsmMap
from roadcore.sources.places import mismatch
from roadcore.sources.values import GivenFrame
from roadcore.text import counted, listed

_OSM_SUFFIXES = (".osm", ".osh", ".pbf", ".o5m", ".opl")
_TITLES = {"xml": "OSM XML", "json": "Overpass JSON", "pbf": "OSM PBF", "o5m": "OSM O5M", "opl": "OSM OPL"}
_HEAD_BYTES = 8192
_FIRST_ELEMENT = re.compile(rb"\s*(?:(?:<\?.*?\?>|<!--.*?-->)\s*)*<(?:!doctype\s+)?(\w+)", re.IGNORECASE | re.DOTALL)


def read_map(
    source: str | Path, within: Bounds | None = None, columns: Columns | None = None, limits: Limits | None = None
) -> OsmMap:
    """Read a map from OSM in any of its formats, or from a file of lines, and say how it was understood.

    Args:
        source: The file. A layer, or a file in an archive, is named after `#`.
        within: Bounds in degrees. Only the ways that reach into them are kept, and those are kept whole.
        columns: The user's settings for reading files, such as the CRS and the encoding.
        limits: What is too large to be believed.

    Returns:
        The ways in degrees, with what the file says of its extent and its date.
    """
    columns, limits = columns or Columns(), limits or Limits()
    member, kind = _osm_member(source)
    found = _read_osm(member, kind, within, columns) if member else read_lines(source, within, columns, limits)
    found = cropped(found, within, source)
    if member:
        check_segments(found.ways, member.name, limits)
    return found


def cropped(found: OsmMap, within: Bounds | None, source: str | Path) -> OsmMap:
    """Keep the ways that reach into some bounds, which must include a road."""
    ways = found.ways if within is None else found.ways.cx[within[0] : within[2], within[1] : within[3]]
    if not ways["highway"].notna().any():
        where = "" if within is None else " in the area of this run"
        raise InputError(
            f"{source} has no roads{where}. Check that it covers the place, and holds nodes as well as ways."
        )
    return replace(found, ways=ways.reset_index(drop=True))


def is_osm(source: str | Path) -> bool:
    """Tell an OSM file, in any of its formats, from a file of lines that has columns."""
    return _osm_member(source)[0] is not None


def header_box(source: str | Path) -> Bounds | None:
    """Return the box that a PBF file declares, from its header alone."""
    member, kind = _osm_member(source)
    return declared_box(member) if member and kind == "pbf" else None


def _osm_member(source: str | Path) -> tuple[Member | None, str]:
    """Return the OSM file that a source is or holds, and its format. The content tells, not the name."""
    if isinstance(source, GivenFrame):
        return None, ""
    file, layer = split_layer(source)
    path = existing(file)
    files = members(path, (*_OSM_SUFFIXES, ".xml", *VECTOR_SUFFIXES))
    kinds = {member: kind for member in files if (kind := _osm_format(member))}
    chosen = [
        member
        for member in kinds
        if layer in (None, member.name, member.stem, Path(member.name).name.partition(".")[0])
    ]
    if not chosen and len(kinds) < len(files):
        return None, ""
    maps = [member.name for member in files if member in kinds or member.suffix != ".xml"]
    if kinds and not chosen:
        raise InputError(f"{path} has no layer {layer!r}. It holds {listed(maps)}, and OSM files are read whole.")
    if chosen and (len(chosen) > 1 or (not layer and len(maps) > 1)):
        raise InputError(f"{path} has several maps: {listed(maps, 20)}. Choose one, as in {path}#{chosen[0].name}")
    return (chosen[0], kinds[chosen[0]]) if chosen else (None, "")


def _osm_format(member: Member) -> str | None:
    raw = member.read(_HEAD_BYTES)
    if b"OSMHeader" in raw[:64]:
        return "pbf"
    if raw.startswith(b"\xff\xe0\x04o5m"):
        return "o5m"
    head = raw.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # enough to see ASCII through any Unicode form
    root = found[1].lower() if (found := _FIRST_ELEMENT.match(head)) else None
    if root == b"html":
        raise InputError(f"{member.path} is a web page, not map data: probably a saved error. Download it again.")
    if root == b"osmchange":
        raise InputError(f"{member.path} holds changes to a map, not a map. Apply them with `osmium apply-changes`.")
    if root == b"osm":
        return "xml"
    if head.lstrip().startswith(b"{") and re.search(rb'"(elements|osm3s)"\s*:', head.partition(b'"features"')[0]):
        return "json"
    return "opl" if member.suffix == ".opl" else None


def osm_buildings(source: str | Path, within: Bounds | None, columns: Columns) -> Array | None:
    """Return a corner of each building in an OSM file, in degrees, or None if the source is in another format."""
    member, kind = _osm_member(source)
    return _elements(member, kind, within, columns).building_corners() if member else None


def _elements(member: Member, kind: str, within: Bounds | None, columns: Columns) -> Elements:
    elements = Elements(member.name, within)
    if kind == "xml":
        read_xml(member, elements, columns.encoding)
    elif kind == "json":
        read_json(member, elements, columns.encoding)
    else:
        read_binary(member, kind, elements)
    return elements


def _read_osm(member: Member, kind: str, within: Bounds | None, columns: Columns) -> OsmMap:
    if names_line_columns(columns):
        raise InputError(
            f"{member.name} is OSM, which has no columns. Remove columns.road_class, columns.oneway and columns.level."
        )
    elements = _elements(member, kind, within, columns)
    found = elements.as_map()
    if within and found.ways.empty and elements.elsewhere:
        raise InputError(f"{member.path} has no roads in the area of this run. {mismatch(within, elements.elsewhere)}")
    dated = f" of {found.date}" if found.date else ""
    extent = "declares the ground that it covers" if found.extent else "declares no extent"
    where = " in the area" if within else ""
    understood(
        "osm", f"{member.name} is {_TITLES[kind]}{dated}, with {counted(len(found.ways), 'way')}{where}. It {extent}."
    )
    return found
