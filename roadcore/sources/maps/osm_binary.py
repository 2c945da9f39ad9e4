"""OSM in the formats that osmium reads for us: PBF, O5M and OPL."""

from collections.abc import Iterator
from typing import Any

import osmium

from roadcore.errors import InputError
from roadcore.geo import Bounds
from roadcore.sources.formats.files import Member
from roadcore.sources.maps.elements import NOWHERE, OUTLINE_ROLES, Elements, Point, RawArea, RawWay
from roadcore.sources.maps.ways import KEYS

_File = osmium.io.File | osmium.io.FileBuffer
_MOST_FEATURES = 8


def declared_box(member: Member) -> Bounds | None:
    """Return the box in a PBF file's header, without reading further."""
    try:
        return _box(_header(_file(member, "pbf")))
    except RuntimeError:
        return None  # reading the file will say what is wrong with it


def read_binary(member: Member, kind: str, elements: Elements) -> None:
    """Add the content of a file of a kind that osmium names: `pbf`, `o5m` or `opl`."""
    file = _file(member, kind)
    try:
        header = _header(file)
        elements.boxes += filter(None, [_box(header)])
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


def _box(header: osmium.io.Header) -> Bounds | None:
    box = header.box()
    return (box.bottom_left.lon, box.bottom_left.lat, box.top_right.lon, box.top_right.lat) if box.valid() else None


def _objects(file: _File, kind: osmium.osm.osm_entity_bits, *handlers: Any) -> Iterator[Any]:
    processor = osmium.FileProcessor(file, kind)
    for handler in handlers:
        processor = processor.with_filter(handler)
    return iter(processor)


def _point(location: osmium.osm.Location) -> Point:
    return (location.lon, location.lat) if location.valid() else NOWHERE


def _raw(way: Any) -> RawWay:
    steps = [(node.ref, _point(node.location)) for node in way.nodes]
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
    for way in _objects(file, osmium.osm.WAY, osmium.filter.KeyFilter("building"), *locating):
        if len(way.nodes) and way.id not in elements.ways:
            elements.buildings.append(_point(way.nodes[0].location))
    if outlines := {number for area in elements.areas.values() for number in area.ways} - set(elements.ways):
        chosen = [osmium.filter.IdFilter(outlines)] if min(outlines) > 0 else []
        for way in _objects(file, osmium.osm.WAY, *chosen, *locating):
            if way.id in outlines:
                elements.add_way(way.id, _raw(way))
    # osmium has no place for the negative ids that editors give to new nodes.
    if any(min(way.nodes, default=0) < 0 for way in elements.ways.values()):
        for node in _objects(file, osmium.osm.NODE):
            if node.id < 0:
                elements.add_node(node.id, node.version, _point(node.location), {})
    on_ways = {node for way in elements.ways.values() if way.version for node in way.nodes}
    for node in _objects(file, osmium.osm.NODE, osmium.filter.EmptyTagFilter()) if on_ways else ():
        if node.id in on_ways:
            elements.add_node(node.id, node.version, _point(node.location), dict(node.tags))
    elements.lists_tagged_nodes = True


def _add_everything(file: _File, elements: Elements) -> None:
    """Read every version of every node and way: the latest may be a deletion, or no longer a road."""
    elements.ways.clear()
    elements.buildings.clear()
    for node in _objects(file, osmium.osm.NODE):
        elements.add_node(node.id, node.version, NOWHERE if node.deleted else _point(node.location), dict(node.tags))
    for way in _objects(file, osmium.osm.WAY):
        elements.add_way(way.id, _raw(way))
