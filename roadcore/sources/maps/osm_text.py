"""OSM as XML and as Overpass JSON.

osmium reads XML too, but passes over what editors and Overpass add to it: deletions, further bounds and errors.
"""

import json
import re
from io import StringIO
from typing import IO, Any
from xml.etree import ElementTree

from roadcore.errors import InputError
from roadcore.geo import Bounds
from roadcore.sources.formats.files import Member
from roadcore.sources.maps.elements import NOWHERE, OUTLINE_ROLES, Elements, Point, RawArea, RawWay
from roadcore.text import decode

LISTS_TAGGED_NODES = "roadcore_lists_tagged_nodes"
"""The member by which an answer that we saved says that our query asked for the ways' tagged nodes."""
_JSON_TYPES = ("node", "way", "relation", "area", "count")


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
