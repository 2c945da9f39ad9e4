"""The edges of an OSMnx graph.

A two-way street may be there once in each direction. A simplified edge may stand for several ways: a tag on which
they differ holds a list, and a tag that only some of them have looks as if all had it.
"""

from collections.abc import Iterator
from statistics import median_low

import numpy as np

from roadcore.arrays import Array
from roadcore.geo import WGS84, ground_m
from roadcore.notes import understood, warn
from roadcore.settings import STREETS
from roadcore.sources.maps.dialects.features import Dialect, Feature, LineFile, cell_values
from roadcore.sources.maps.ways import KEYS, ROAD_CLASSES, Way
from roadcore.text import counted

_GRAPH_FIELDS = ("u", "v", "key", "from", "to", "osmid", "length", "reversed")
_LEVEL_TAGS = ("bridge", "tunnel", "layer")
_LONGEST_PASSAGE_M = 40


def _fits(file: LineFile) -> bool:
    fields = set(file.fields)
    return "highway" in fields and (
        {"u", "v"} <= fields or {"osmid", "reversed"} <= fields or {"osmid", "from"} <= fields
    )


def _ways(file: LineFile) -> Iterator[Way]:
    edges = _each_once(file)
    tunnels = mixed = classless = 0
    for edge in edges:
        values = {key: sorted(cell_values(cell)) for key, cell in edge.fields.items() if key not in _GRAPH_FIELDS}
        ids = cell_values(edge.fields.get("osmid"))
        tags = _tags(values)
        if not any(key in tags for key in KEYS):  # such as the lines that neatnet redraws
            tags["highway"], classless = "road", classless + 1
        mixed += len({_is_usual_street(kind) for kind in values.get("highway", [])}) > 1
        if len(ids) < 2:
            yield Way(int(ids[0]) if ids and ids[0].isdecimal() else None, None, tags, [], edge.points)
            continue
        tunnel = tags.get("tunnel", "no")
        tunnels += tunnel != "no"
        tags = {key: value for key, value in tags.items() if key not in _LEVEL_TAGS}
        if tunnel == "building_passage":
            yield from _around_passage(tags, edge.points, len(ids))
        else:
            yield _way(tags, edge.points)
    file.tell_of_classless(classless, "highway")
    advice = "Build the graph with simplify=False, or give the OSM file."
    if tunnels:
        warn(
            f"{file.name} has {counted(tunnels, 'edge')} that OSMnx merged from a tunnel and other ways. Where the "
            f"tunnel lies is not stored, so land allocated to streets may be too high. {advice}"
        )
    if mixed:
        warn(
            f"{file.name} has {counted(mixed, 'edge')} that OSMnx merged from a street and a way that is none. They "
            f"count in full, so street length may be too high. {advice}"
        )
    if len(edges) > 100 and not any(value.lower() in ("true", "1", "yes", "-1") for value in file.values("oneway")):
        warn(f"No edge of {file.name} is one-way, as in a walking network, so a divided road counts twice.")


def _each_once(file: LineFile) -> list[Feature]:
    """Keep one of the two directions of each street."""
    edges: dict[bytes, Feature] = {}
    for edge in file.features:
        edges.setdefault(min(edge.points.tobytes(), edge.points[::-1].tobytes()), edge)
    if twice := len(file.features) - len(edges):
        understood("osm", f"Left out, as the other direction of a street: {counted(twice, 'edge')}.")
    return list(edges.values())


def _tags(values: dict[str, list[str]]) -> dict[str, str]:
    """Choose one of each tag's values, whatever their order: the most important class, and the middle of the lanes."""
    tags = {key: found[0] for key, found in values.items() if found}
    if classes := values.get("highway"):
        tags["highway"] = min(classes, key=_rank)
        if len(classes) > 1 and tags["highway"] != "service":
            tags.pop("service", None)
    if lanes := [int(text) for text in values.get("lanes", []) if text.isdecimal()]:
        tags["lanes"] = str(median_low(lanes))
    return tags


def _rank(kind: str) -> tuple[bool, bool, int]:
    road = kind.removesuffix("_link")
    place = ROAD_CLASSES.index(road) if road in ROAD_CLASSES else len(ROAD_CLASSES)
    return not _is_usual_street(kind), road != kind, place


def _is_usual_street(kind: str) -> bool:
    return kind.removesuffix("_link") in STREETS


def _way(tags: dict[str, str], points: Array) -> Way:
    return Way(None, None, tags, [], points)


def _around_passage(tags: dict[str, str], points: Array, ways: int) -> list[Way]:
    """Put a passage through a building on an edge's shortest step, if that is short and each step is one way."""
    if len(points) - 1 != ways:
        return [_way(tags, points)]
    steps_m = [ground_m(points[step : step + 2], WGS84)[0] for step in range(ways)]
    step = int(np.argmin(steps_m))
    if steps_m[step] > _LONGEST_PASSAGE_M:
        return [_way(tags, points)]
    passage = _way(tags | {"tunnel": "building_passage"}, points[step : step + 2])
    return [_way(tags, points[: step + 1]), passage, _way(tags, points[step + 1 :])]


OSMNX = Dialect("the edges of an OSMnx graph", _fits, _ways, is_noded=lambda _: True)
