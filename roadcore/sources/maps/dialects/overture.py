"""Overture's transportation segments, in which a rule may hold for only a part of a segment."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyproj import Geod

from roadcore.arrays import Array
from roadcore.notes import warn
from roadcore.sources.formats.numbers import structured
from roadcore.sources.maps.dialects.features import NEARLY_ALL, Dialect, Feature, LineFile
from roadcore.sources.maps.ways import Way

_SUBTYPES = {"road", "rail", "water"}
_LINKED = ("motorway", "trunk", "primary", "secondary", "tertiary")
_CLASSES = {"unknown": "road", "sidewalk": "footway", "crosswalk": "footway"}
_ROADSIDE = {"sidewalk": "sidewalk", "crosswalk": "crossing", "cycle_crossing": "crossing"}
_SERVICES = ("driveway", "parking_aisle", "alley")
_RAILWAYS = ("standard_gauge", "broad_gauge", "unknown")
"""Overture's other classes of rail, such as `tram`, are OSM's."""
_ACCESS = {"as_private": "private", "as_permitted": "permit", "as_customer": "customers", "to_deliver": "delivery"}
_FLAGS = {
    "is_bridge": ("bridge", "yes"),
    "is_tunnel": ("tunnel", "yes"),
    "is_link": ("subclass", "link"),
    "is_under_construction": ("state", "construction"),
    "is_abandoned": ("state", "abandoned"),
    "is_disused": ("state", "disused"),
    "is_indoor": ("indoor", "yes"),
}
_CARS = {"vehicle", "motor_vehicle", "car"}
_CONDITIONS = ("during", "using", "recognized", "vehicle")
_RULE_COLUMNS = ("connectors", "connector_ids", "road_flags", "level_rules", "access_restrictions", "subclass_rules")
_SAME_VERTEX_M = 0.5
"""A rule that ends this near a vertex ends at it."""


class _Rule(NamedTuple):
    """A tag that holds between two shares of a segment's length."""

    key: str
    value: str
    start: float = 0.0
    stop: float = 1.0


def _fits(file: LineFile) -> bool:
    if "class" not in file.fields:
        return False
    if file.values("subtype"):
        return file.share_of("subtype", _SUBTYPES.__contains__) >= NEARLY_ALL
    return any(column in file.fields for column in _RULE_COLUMNS)


def _ways(file: LineFile) -> Iterator[Way]:
    if "access_restrictions" not in file.fields:
        warn(f"{file.name} has no column access_restrictions, so no road is one-way and a divided one counts twice.")
    roads = [f for f in file.features if not f.is_polygon and f.fields.get("subtype", "road") == "road"]
    file.tell_of_classless(sum("class" not in road.fields for road in roads), "class")
    for feature in file.features:
        if feature.is_polygon or feature.fields.get("subtype") == "water":  # ferry routes
            continue
        rules = list(_rules(feature))
        for points, middle in _pieces(feature.points, {end for rule in rules for end in (rule.start, rule.stop)}):
            own = {rule.key: rule.value for rule in rules if rule.start <= middle <= rule.stop}
            yield Way(None, None, _tags(feature, own) | {"line_id": feature.fields.get("line_id", "")}, [], points)


def _listed(cell: Any) -> list[Any]:
    content = structured(cell)
    return content if isinstance(content, list) else []


def _rules(feature: Feature) -> Iterator[_Rule]:
    def each(column: str) -> Iterator[tuple[dict[str, Any], list[float]]]:
        for rule in _listed(feature.fields.get(column)):
            if isinstance(rule, dict):
                yield rule, _listed(rule.get("between"))

    if subclass := feature.fields.get("subclass"):
        yield _Rule("subclass", subclass)
    for column, key in (("subclass_rules", "subclass"), ("level_rules", "layer"), ("width_rules", "width")):
        yield from (_Rule(key, str(rule["value"]), *span) for rule, span in each(column) if "value" in rule)
    for rule, span in [*each("road_flags"), *each("rail_flags")]:
        yield from (_Rule(*_FLAGS[flag], *span) for flag in _listed(rule.get("values")) if flag in _FLAGS)
    for rule, span in each("access_restrictions"):
        when = rule.get("when") or {}
        modes = _listed(when.get("mode"))
        if modes and not _CARS.intersection(modes):
            continue
        is_general = not any(_holds(when.get(key)) for key in _CONDITIONS)
        if rule.get("access_type") == "denied" and is_general and when.get("heading"):
            yield _Rule("oneway", "yes" if when["heading"] == "backward" else "-1", *span)
        elif rule.get("access_type") == "denied" and is_general and not modes:
            yield _Rule("access", "no", *span)
        elif rule.get("access_type") == "allowed" and not modes:  # OSM's access=private, and the like
            only_for = _listed(when.get("recognized")) + _listed(when.get("using"))
            yield from (_Rule("access", _ACCESS[whom], *span) for whom in only_for if whom in _ACCESS)
    yield from (_Rule("ref", route["ref"], *span) for route, span in each("routes") if route.get("ref"))


def _holds(condition: Any) -> bool:
    return condition is not None and len(condition) > 0


def _tags(feature: Feature, rules: dict[str, str]) -> dict[str, str]:
    kind, subclass, state = (
        str(feature.fields.get("class", "unknown")),
        rules.pop("subclass", ""),
        rules.pop("state", ""),
    )
    tags = rules | ({"name": str(name)} if (name := feature.fields.get("name")) else {})
    if feature.fields.get("subtype") == "rail":
        return tags | {"railway": state or ("rail" if kind in _RAILWAYS else kind)}
    if kind in _SERVICES or subclass in _SERVICES:
        return tags | {"highway": "service", "service": subclass or kind}
    if roadside := _ROADSIDE.get(subclass) or _ROADSIDE.get(kind):
        tags["footway"] = roadside
    link = "_link" if subclass == "link" and kind in _LINKED else ""
    return {"oneway": "no"} | tags | {"highway": state or _CLASSES.get(kind, kind) + link}


def _pieces(points: Array, shares: set[float]) -> Iterator[tuple[Array, float]]:
    """Cut a line at some shares of its length. Yield each piece, with its own vertices, and the share at its middle."""
    if shares <= {0.0, 1.0}:
        yield points, 0.5
        return
    along = np.cumsum([0, *Geod(ellps="WGS84").line_lengths(*points.T.tolist())])
    cuts = {0.0, along[-1]}
    for distance in np.array(list(shares)).clip(0, 1) * along[-1]:
        nearest = along[np.abs(along - distance).argmin()]
        cuts.add(nearest if abs(nearest - distance) < _SAME_VERTEX_M else distance)
    for start, stop in pairwise(sorted(cuts)):
        places = [start, *along[(along > start) & (along < stop)], stop]
        yield np.column_stack([np.interp(places, along, axis) for axis in points.T]), (start + stop) / 2 / along[-1]


def _has_connectors(file: LineFile) -> bool:
    return all({"connectors", "connector_ids"} & set(feature.fields) for feature in file.features)


OVERTURE = Dialect("Overture's segments, with classes from subtype and class", _fits, _ways, is_noded=_has_connectors)
