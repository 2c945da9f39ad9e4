"""A city's own centerlines: any columns, of which the user may name those of class, direction and level."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from roadcore.errors import InputError
from roadcore.notes import understood, warn
from roadcore.sources.maps.dialects.features import (
    NEARLY_ALL,
    Dialect,
    LineFile,
    flat_tags,
    holds_levels,
    name_column,
    oneway_tags,
)
from roadcore.sources.maps.ways import OSM_CLASSES, Way
from roadcore.text import find_column, folded, listed

_ONEWAYS = ("oneway", "one_way", "oneway_dir", "trafdir")
_LEVELS = ("layer", "level", "z_level", "zlevel", "zlev")
_CLASSES = (
    "highway", "road_class", "roadclass", "class", "fclass", "func_class", "funcclass", "functional_class",
    "road_type", "roadtype", "rd_class", "st_class", "street_class", "classification", "category", "type", "kind",
)  # fmt: skip
_TIGER = {
    "s1100": "motorway", "s1200": "secondary", "s1400": "residential", "s1500": "track", "s1630": "motorway_link",
    "s1640": "unclassified", "s1710": "footway", "s1720": "steps", "s1730": "service", "s1740": "service",
    "s1750": "service", "s1780": "service", "s1810": "track", "s1820": "cycleway", "s1830": "bridleway",
}  # fmt: skip
"""The US Census Bureau's feature class codes, in the column MTFCC."""
_MOST_CLASSES = 40


class _Classes(NamedTuple):
    """The column of classes, if there is one, and the `highway` that its values stand for."""

    column: str | None
    meanings: Mapping[str, str]


def _ways(file: LineFile) -> Iterator[Way]:
    classes = _classes(file)
    oneway, level = _column(file, file.columns.oneway, _ONEWAYS), _column(file, file.columns.level, _LEVELS)
    sources = {
        "name": name_column(file),
        "oneway": oneway,
        "layer": level if level and holds_levels(file, level) else None,
    }
    directions = oneway_tags(file, oneway) if oneway else {}
    _describe(sources)
    classless = 0
    for feature in file.features:
        if feature.is_polygon:
            continue
        fields = flat_tags(feature)
        tags = {key: value for key, value in fields.items() if key not in sources}
        tags |= {key: fields[column] for key, column in sources.items() if column in fields}
        if "oneway" in tags:
            tags["oneway"] = directions[tags["oneway"]]
        kind = fields.get(classes.column or "")
        classless += bool(classes.column) and kind is None
        tags["highway"] = classes.meanings.get(folded(kind), _osm_spelling(kind)) if kind else "road"
        yield Way(None, None, tags, [], feature.points)
    file.tell_of_classless(classless, classes.column)


def _osm_spelling(kind: str) -> str:
    return folded(kind) if folded(kind) in OSM_CLASSES else kind.lower()


def _column(file: LineFile, wanted: str | None, usual: tuple[str, ...]) -> str | None:
    return find_column(
        file.fields if wanted else [name for name in file.fields if file.values(name)], wanted, usual, file.name
    )


def _classes(file: LineFile) -> _Classes:
    """Use the column that the user names, or one whose values are known. Any other is only pointed out."""
    if file.columns.road_class:
        column = str(_column(file, file.columns.road_class, ()))
        understood("osm", f"Classes come from the column {column}.")
        return _Classes(column, _given_meanings(file, column))
    if file.values("mtfcc"):
        understood("osm", "Classes come from the US Census Bureau's codes in the column mtfcc.")
        return _Classes("mtfcc", _TIGER)
    likely = {name: file.values(name) for name in file.fields if folded(name) in _CLASSES}
    for column, values in likely.items():
        known = file.share_of(column, lambda value: folded(value) in OSM_CLASSES)
        if known >= NEARLY_ALL or (known and column == "highway"):
            understood("osm", f"Classes come from the column {column}, which holds OSM's.")
            if odd := sorted(value for value in values if folded(value) not in OSM_CLASSES):
                warn(
                    f"Column {column} of {file.name} also has {listed(odd)}. Such lines are streets only if "
                    "indicators.street_classes names their class."
                )
            return _Classes(column, {})
    varied = [column for column, values in likely.items() if 1 < len(values) <= _MOST_CLASSES]
    if varied:
        warn(
            f"Every line of {file.name} is counted as a street, though its column {varied[0]} has "
            f"{listed(sorted(likely[varied[0]]))}. If some are not streets, set columns.road_class and columns.classes."
        )
    else:
        understood("osm", "No column of classes is named (columns.road_class), so every line is a street.")
    return _Classes(None, {})


def _given_meanings(file: LineFile, column: str) -> dict[str, str]:
    meanings = {folded(own): kind.strip().lower() for own, kind in (file.columns.classes or {}).items()}
    values = sorted(file.values(column))
    if unknown := sorted(set(meanings.values()) - OSM_CLASSES):
        raise InputError(f"{unknown[0]!r} in columns.classes is no OSM class. Use one such as residential or path.")
    if unused := sorted(set(meanings) - set(map(folded, values))):
        raise InputError(
            f"columns.classes names {listed(unused)}, but column {column} of {file.name} has only {listed(values, 40)}."
        )
    return meanings


def _describe(sources: Mapping[str, str | None]) -> None:
    titles = {"name": "names", "oneway": "one-way roads", "layer": "levels"}
    if found := [f"{titles[key]} from {column}" for key, column in sources.items() if column]:
        understood("osm", f"It gives {listed(found)}.")
    if not sources["oneway"]:
        understood("osm", "No column marks one-way roads (columns.oneway), so a road drawn as two lines counts twice.")


CENTERLINES = Dialect("centerlines", lambda _: True, _ways, is_osm=False)
