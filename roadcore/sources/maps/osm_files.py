"""Reads OpenStreetMap's own formats: XML, Overpass's JSON, PBF, O5M and OPL.

osmium reads XML too, but passes over what editors and Overpass add to it: deletions, further bounds and errors.
"""

import json
import re
from collections.abc import Iterator
from io import StringIO
from typing import IO, Any
from xml.etree import ElementTree

import osmium

from roadcore.errors import InputError
from roadcore.geo import Bounds
from roadcore.sources.formats.files import Member
from roadcore.sources.maps.elements import NOWHERE, OUTLINE_ROLES, Elements, Point, RawArea, RawWay
from roadcore.sources.maps.landmarks import OPEN_SPACES
from roadcore.sources.maps.ways import KEYS
from roadcore.text import decode

LISTS_TAGGED_NODES = "roadcore_lists_tagged_nodes"
"""The member by which an answer that we saved says that our query asked for the ways' tagged nodes."""
_JSON_TYPES = ("node", "way", "relation", "area", "count")
_File = osmium.io.File | osmium.io.FileBuffer
_MOST_FEATURES = 8


def read_xml(member: Member, elements: Elements, encoding: str | None) -> None:
    """Add the content of an XML file, as a stream unless it is not in the encoding that it states."""
    try:
        try:
            with member.opened() as file:
                _parse(file, elements)
        except (ElementTree.ParseError, ValueError):
            # A text editor changes a file's encoding, or adds a blank line, and leaves the declaration as it was.
            text = re.sub(r"^\s*(<\?xml.*?\?>)?", "", decode(member.read(), member.name, encoding))
            _parse(StringIO(text), elements)
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f"{member.path} is damaged or cut short ({error}). Download it again.") from error


def _parse(file: IO[Any], elements: Elements) -> None:
    events = ElementTree.iterparse(file, ("start", "end"))  # noqa: S314  it fetches no entities, and limits their growth
    _, root = next(events)
    depth = 0
    for event, item in events:
        depth += 1 if event == "start" else -1
        if event == "end" and depth == 0:
            _add_xml(item, elements)
            root.clear()


def _add_xml(item: ElementTree.Element, elements: Elements) -> None:
    match item.tag:
        case "node" | "way" | "relation":
            element = _as_json(item)
            _add_element(element, elements)
            if "action" in element and item.tag != "relation":
                elements.edited_nodes.update(map(int, element.get("nodes", [element["id"]])))
        case "bounds":
            elements.boxes.append(_box(item.attrib))
        case "bound":  # Osmosis's older form
            south, west, north, east = map(float, item.attrib["box"].split(","))
            elements.boxes.append((west, south, east, north))
        case "meta":
            elements.date = item.get("osm_base", "")[:10]
        case "remark" if "error" in (item.text or ""):
            raise _incomplete(elements.name, (item.text or "").strip())


def _as_json(item: ElementTree.Element) -> dict[str, Any]:
    """Return a node, way or relation in the form that Overpass gives it in JSON."""
    element: dict[str, Any] = {
        **item.attrib,
        "type": item.tag,
        "visible": item.get("action") != "delete" and item.get("visible") != "false",
        "tags": {tag.attrib["k"]: tag.get("v", "") for tag in item.iterfind("tag")},
    }
    if item.tag == "way":
        steps = [step.attrib for step in item.iterfind("nd")]
        element["nodes"] = [step["ref"] for step in steps if "ref" in step]
        element["geometry"] = steps if any("lon" in step for step in steps) else []
    elif item.tag == "relation":
        members = item.iterfind("member")
        element["members"] = [{**part.attrib, "geometry": [step.attrib for step in part]} for part in members]
    return element


def _add_element(element: dict[str, Any], elements: Elements) -> None:
    number, version = int(element["id"]), int(element.get("version") or 0)
    tags = {key: str(value) for key, value in (element.get("tags") or {}).items() if value is not None}
    is_deleted = element.get("visible") is False
    match element["type"]:
        case "node":
            elements.add_node(number, version, NOWHERE if is_deleted else _point(element), tags)
        case "way" if "center" in element and not tags:  # as our own query asks for buildings
            elements.buildings.append(_point(element["center"]))
        case "way":
            nodes = [int(node) for node in element.get("nodes", [])]
            points = [_point(step) for step in element.get("geometry", [])]
            date = element.get("timestamp", "")[:10]
            elements.add_way(number, RawWay(version, tags, nodes, points, date, is_deleted))
        case "relation" if elements.wants_relation(number, tags, is_deleted):
            members = element.get("members", [])
            parts = [part for part in members if part.get("type") == "way" and part.get("role", "") in OUTLINE_ROLES]
            lines = [[_point(step) for step in part["geometry"]] for part in parts if part.get("geometry")]
            elements.add_area(number, RawArea(version, tags, [int(part["ref"]) for part in parts], lines, is_deleted))
        case kind if kind not in _JSON_TYPES:
            raise ValueError(f"element {number} is of the unknown type {kind!r}")


def _box(sides: dict[str, Any]) -> Bounds:
    return float(sides["minlon"]), float(sides["minlat"]), float(sides["maxlon"]), float(sides["maxlat"])


def _point(about: dict[str, Any] | None) -> Point:
    if not about or "lon" not in about:
        return NOWHERE
    lon, lat = float(about["lon"]), float(about["lat"])
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise ValueError(f"a node lies at longitude {lon} and latitude {lat}")
    return lon, lat


def _incomplete(name: str, problem: str) -> InputError:
    return InputError(f"{name} is an incomplete Overpass answer ({problem}). Fetch it again.")


def overpass_problem(answer: Any) -> str | None:
    """Say why an Overpass answer cannot be trusted. It reports a run-time error with status 200 and partial data."""
    if not isinstance(answer, dict) or not isinstance(answer.get("elements"), list):
        return "it has no elements"
    return str(answer["remark"]) if answer.get("remark") else None


def read_json(member: Member, elements: Elements, encoding: str | None) -> None:
    """Add an answer of Overpass or of the OSM API: ways with their geometry, or ways and their nodes."""
    try:
        answer = json.loads(decode(member.read(), member.name, encoding))
        if problem := overpass_problem(answer):
            raise _incomplete(member.name, problem)
        elements.date = answer.get("osm3s", {}).get("timestamp_osm_base", "")[:10]
        elements.lists_tagged_nodes = answer.get(LISTS_TAGGED_NODES) is True
        if box := answer.get("bounds"):
            elements.boxes.append(_box(box))
        for element in answer["elements"]:
            _add_element(element, elements)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{member.path} is damaged or cut short ({error}). Download it again.") from error


def declared_box(member: Member) -> Bounds | None:
    """Return the box in a PBF file's header, without reading further."""
    try:
        return _header_box(_header(_file(member, "pbf")))
    except RuntimeError:
        return None  # reading the file will say what is wrong with it


def read_binary(member: Member, kind: str, elements: Elements) -> None:
    """Add the content of a file of a kind that osmium names: `pbf`, `o5m` or `opl`."""
    file = _file(member, kind)
    try:
        header = _header(file)
        elements.boxes += filter(None, [_header_box(header)])
        elements.date = header.get("osmosis_replication_timestamp")[:10]
        for relation in _objects(file, osmium.osm.RELATION):
            _add_relation(relation, elements)
        if kind == "pbf" and not header.has_multiple_object_versions:
            _add_roads(file, header, elements)
        if kind != "pbf" or header.has_multiple_object_versions or elements.superseded:
            _add_everything(file, elements)
    except (RuntimeError, osmium.InvalidLocationError) as error:
        raise InputError(f"{member.path} is damaged or cut short ({error}). Download it again.") from error


def _file(member: Member, kind: str) -> _File:
    """Name a file to osmium or, if it is packed or osmium cannot open it, hand over its content."""
    path = member.plain_path
    if path and _can_open(name := str(path.absolute()), kind):
        return osmium.io.File(name, kind)
    return osmium.io.FileBuffer(member.read(), kind)


def _can_open(name: str, kind: str) -> bool:
    """On Windows, osmium opens paths in the legacy code page, and so cannot find one that has an accent."""
    if not name.isascii():
        try:
            _header(osmium.io.File(name, kind))
        except (RuntimeError, OSError, TypeError):
            return False
    return True


def _header(file: _File) -> osmium.io.Header:
    return osmium.FileProcessor(file, osmium.osm.NOTHING).header


def _header_box(header: osmium.io.Header) -> Bounds | None:
    box = header.box()
    return (box.bottom_left.lon, box.bottom_left.lat, box.top_right.lon, box.top_right.lat) if box.valid() else None


def _objects(file: _File, kind: osmium.osm.osm_entity_bits, *handlers: Any) -> Iterator[Any]:
    processor = osmium.FileProcessor(file, kind)
    for handler in handlers:
        processor = processor.with_filter(handler)
    return iter(processor)


def _located(location: osmium.osm.Location) -> Point:
    return (location.lon, location.lat) if location.valid() else NOWHERE


def _raw(way: Any) -> RawWay:
    steps = [(node.ref, _located(node.location)) for node in way.nodes]
    nodes, points = [node for node, _ in steps], [point for _, point in steps]
    return RawWay(way.version, dict(way.tags), nodes, points, way.timestamp.date().isoformat(), way.deleted)


def _add_relation(relation: Any, elements: Elements) -> None:
    tags = dict(relation.tags)
    if elements.wants_relation(relation.id, tags, relation.deleted):
        ways = [part.ref for part in relation.members if part.type == "w" and part.role in OUTLINE_ROLES]
        elements.add_area(relation.id, RawArea(relation.version, tags, ways, is_deleted=relation.deleted))


def _add_roads(file: _File, header: osmium.io.Header, elements: Elements) -> None:
    """Read an extract of any size: osmium keeps the nodes, and only the wanted ways are kept here.

    All nodes are read before any way, so their order does not matter.
    """
    features = [header.get(f"pbf_optional_feature_{number}") for number in range(_MOST_FEATURES)]
    locating = []
    if "LocationsOnWays" not in features:
        locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
        locations.ignore_errors()
        with osmium.io.Reader(file, osmium.osm.NODE) as reader:
            osmium.apply(reader, locations)
        locating.append(locations)
    for way in _objects(file, osmium.osm.WAY, osmium.filter.KeyFilter(*KEYS), *locating):
        if elements.reaches((raw := _raw(way)).points):
            elements.add_way(way.id, raw)
    spaces = osmium.filter.TagFilter(*((key, value) for key, values in OPEN_SPACES.items() for value in values))
    for way in _objects(file, osmium.osm.WAY, spaces, *locating):
        elements.add_way(way.id, _raw(way))
    for node in _objects(file, osmium.osm.NODE, osmium.filter.KeyFilter("place")):
        elements.add_node(node.id, node.version, _located(node.location), dict(node.tags))
    for way in _objects(file, osmium.osm.WAY, osmium.filter.KeyFilter("building"), *locating):
        if len(way.nodes) and way.id not in elements.ways:
            elements.buildings.append(_located(way.nodes[0].location))
    if outlines := {number for area in elements.areas.values() for number in area.ways} - set(elements.ways):
        chosen = [osmium.filter.IdFilter(outlines)] if min(outlines) > 0 else []
        for way in _objects(file, osmium.osm.WAY, *chosen, *locating):
            if way.id in outlines:
                elements.add_way(way.id, _raw(way))
    # osmium has no place for the negative ids that editors give to new nodes.
    if any(min(way.nodes, default=0) < 0 for way in elements.ways.values()):
        for node in _objects(file, osmium.osm.NODE):
            if node.id < 0:
                elements.add_node(node.id, node.version, _located(node.location), {})
    on_ways = {node for way in elements.ways.values() if way.version for node in way.nodes}
    for node in _objects(file, osmium.osm.NODE, osmium.filter.EmptyTagFilter()) if on_ways else ():
        if node.id in on_ways:
            elements.add_node(node.id, node.version, _located(node.location), dict(node.tags))
    elements.lists_tagged_nodes = True


def _add_everything(file: _File, elements: Elements) -> None:
    """Read every version of every node and way: the latest may be a deletion, or no longer a road."""
    elements.ways.clear()
    elements.buildings.clear()
    for node in _objects(file, osmium.osm.NODE):
        elements.add_node(node.id, node.version, NOWHERE if node.deleted else _located(node.location), dict(node.tags))
    for way in _objects(file, osmium.osm.WAY):
        elements.add_way(way.id, _raw(way))
