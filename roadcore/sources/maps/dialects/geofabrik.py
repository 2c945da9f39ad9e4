"""Geofabrik's free shapefiles and GeoPackages, as its "OpenStreetMap Data in Layered GIS Format" describes them."""

from collections.abc import Iterator

from roadcore.notes import understood
from roadcore.sources.maps.dialects.features import NEARLY_ALL, Dialect, LineFile, flat_tags, take_osm_id
from roadcore.sources.maps.ways import OSM_CLASSES, Way

_ONEWAY = {"F": "yes", "T": "-1", "B": "no"}
_OWN = {"unknown": "road"} | {f"track_grade{grade}": "track" for grade in range(1, 6)}
"""The values of `fclass` that OSM spells otherwise."""
_RAILWAYS = ("rail", "light_rail", "subway", "tram", "monorail", "narrow_gauge", "miniature", "miniature_railway")
_KEYS = dict.fromkeys((*_RAILWAYS, "funicular", "rack"), "railway") | dict.fromkeys(
    ("river", "stream", "canal", "drain"), "waterway"
)
"""The key of each `fclass` that is not a road's."""


def _fits(file: LineFile) -> bool:
    """A city's own file may have a column `fclass` too, for its functional class."""
    classes, known = {value.lower() for value in file.values("fclass")}, {*OSM_CLASSES, *_KEYS, *_OWN}
    return bool(classes & {*OSM_CLASSES, *_KEYS}) and (
        "osm_id" in file.fields or file.share_of("fclass", lambda value: value.lower() in known) >= NEARLY_ALL
    )


def _ways(file: LineFile) -> Iterator[Way]:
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


GEOFABRIK = Dialect("Geofabrik's layers, with classes from fclass", _fits, _ways)
