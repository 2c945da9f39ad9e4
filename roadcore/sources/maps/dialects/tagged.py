"""Lines with OSM's tags, as they are or as Geofabrik renames them."""

from collections.abc import Iterator

from roadcore.notes import understood, warn
from roadcore.sources.maps.dialects.features import (
    NEARLY_ALL,
    OSM_ID_COLUMNS,
    Dialect,
    LineFile,
    flat_tags,
    holds_levels,
    oneway_tags,
    take_osm_id,
)
from roadcore.sources.maps.elements import is_wanted
from roadcore.sources.maps.ways import OSM_CLASSES, Way
from roadcore.text import counted

_OTHER_THINGS = (
    "barrier", "building", "natural", "power", "man_made", "boundary", "route", "landuse", "leisure", "amenity",
    "aerialway",
)  # fmt: skip
_ONEWAY = {"F": "yes", "T": "-1", "B": "no"}
_OWN = {"unknown": "road"} | {f"track_grade{grade}": "track" for grade in range(1, 6)}
"""The values of `fclass` that OSM spells otherwise."""
_RAILWAYS = ("rail", "light_rail", "subway", "tram", "monorail", "narrow_gauge", "miniature", "miniature_railway")
_KEYS = dict.fromkeys((*_RAILWAYS, "funicular", "rack"), "railway") | dict.fromkeys(
    ("river", "stream", "canal", "drain"), "waterway"
)
"""The key of each `fclass` that is not a road's."""


def _fits(file: LineFile) -> bool:
    """A city's own file may have a column `highway` too, for route numbers or for yes and no."""
    values = {value.lower() for value in file.values("highway")}
    if not values:
        return "highway" in file.fields and any(is_wanted(feature.fields) for feature in file.features)
    return any(
        value.replace("_", "").isalpha() and len(value) > 3 and value not in ("true", "false") for value in values
    )


def _ways(file: LineFile) -> Iterator[Way]:
    directions = oneway_tags(file, "oneway")
    lines = {feature.points.tobytes() for feature in file.features if not feature.is_polygon}
    is_from_osm = any(column in file.fields for column in OSM_ID_COLUMNS)
    has_levels = is_from_osm or holds_levels(file, "layer")
    classless = left_out = 0
    for feature in file.features:
        tags = flat_tags(feature)
        number = take_osm_id(tags)
        if "oneway" in tags:
            tags["oneway"] = directions[tags["oneway"]]
        if "width_source" in tags:  # every line of a run's own layers is a street
            tags.setdefault("highway", "road")
        if not has_levels:
            tags.pop("layer", None)
        if not is_wanted(tags):
            if feature.is_polygon or _is_something_else(tags):
                continue
            if number is not None and is_from_osm:  # a way of OSM's that has no highway tag is no road
                left_out += 1
                continue
            tags["highway"], classless = "road", classless + 1
        if feature.is_polygon and tags.get("area") != "no" and tags.get("junction") not in ("roundabout", "circular"):
            # osmium writes each closed way twice, as a line and as a polygon. The line has the mapper's own tags.
            if feature.points.tobytes() in lines or feature.points[::-1].tobytes() in lines:
                continue
            tags["area"] = "yes"
        yield Way(number, None, tags, [], feature.points)
    file.tell_of_classless(classless, "highway")
    if left_out:
        warn(f"Left out of {file.name}: {counted(left_out, 'line')} with no highway class. Give one to any street.")


TAGGED = Dialect("lines with OSM's tags", _fits, _ways)


def _is_something_else(tags: dict[str, str]) -> bool:
    return any(key in tags for key in _OTHER_THINGS)


def _fits_geofabrik(file: LineFile) -> bool:
    """A city's own file may have a column `fclass` too, for its functional class."""
    classes, known = {value.lower() for value in file.values("fclass")}, {*OSM_CLASSES, *_KEYS, *_OWN}
    return bool(classes & {*OSM_CLASSES, *_KEYS}) and (
        "osm_id" in file.fields or file.share_of("fclass", lambda value: value.lower() in known) >= NEARLY_ALL
    )


def _geofabrik_ways(file: LineFile) -> Iterator[Way]:
    understood("osm", "Geofabrik's layers have no lane or width tags, so widths come from the class.")
    file.tell_of_classless(sum(not (f.is_polygon or "fclass" in f.fields) for f in file.features), "fclass")
    for feature in file.features:
        tags = flat_tags(feature)
        number, kind = take_osm_id(tags), tags.pop("fclass", "unknown").lower()
        if feature.is_polygon:
            continue
        kind = _OWN.get(kind, kind)
        tags[_KEYS.get(kind, "highway")] = kind
        if "oneway" in tags:
            tags["oneway"] = _ONEWAY.get(tags["oneway"].upper(), tags["oneway"])
        if kind == "pedestrian" and (feature.points[0] == feature.points[-1]).all():
            tags["area"] = "yes"  # squares come as their outlines, with nothing to mark them
        yield Way(number, None, tags, [], feature.points)


GEOFABRIK = Dialect("Geofabrik's layers, with classes from fclass", _fits_geofabrik, _geofabrik_ways)
