"""What all dialects share: a file's features as rows, and the form in which a dialect is described."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.graph.polylines import as_arrays
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.numbers import as_text, structured
from roadcore.sources.maps.ways import Way
from roadcore.text import bare, counted, find_column, folded, listed

_HSTORE_PAIR = re.compile(r'"((?:[^"\\]|\\.)+)"\s*=>\s*"((?:[^"\\]|\\.)*)"')
NEARLY_ALL = 0.8
"""A column is taken for what this share of its cells are."""
OSM_ID_COLUMNS = ("osm_id", "osm_way_id", "osmid", "@id")
_ID_COLUMNS = (*OSM_ID_COLUMNS, "id")
_LINE_IDS = (
    "lineid", "id", "segmentid", "segid", "linkid", "linearid", "tlid", "wayfbid", "globalid", "uuid", "objectid",
    "gid", "fid", "ogcfid",
)  # fmt: skip
"""The usual headings of an id, those that last longest first."""
_NAMES = (
    "name", "fullname", "street", "streetname", "stname", "roadname", "rdname",
    "nombre", "nombrevia", "nombrecalle", "nomvia", "nomvial", "nomcalle", "calle", "nomoficial",
    "nome", "nomevia", "nomerua", "nomelogradouro", "logradouro", "nmlog", "nomlog", "nmlogradouro", "lgnome", "rua",
    "nom", "nomvoie", "nomdevoie", "nomrue", "nomderue", "libellevoie", "libelle", "toponyme", "odonyme", "rue", "voie",
    "nama", "namajalan", "namajln", "nmjalan", "namaruas", "nmruas", "namobj", "namrjl", "jalan",
    "nomgeo",
)  # fmt: skip
"""The usual headings in English, Spanish, Portuguese, French and Indonesian, without spaces or accents."""
_HIGHEST_LEVEL = 5
_MOST_OFF_THE_GROUND, _A_FEW = 0.2, 4
_WHOLE_NUMBER = re.compile(r"[-+]?\d+")
_ALONG = ("yes", "y", "true", "1", "ft", "forward", "with")
_AGAINST = ("-1", "tf", "reverse", "backward", "against")
_BOTH = ("no", "n", "false", "0", "b", "both", "two_way", "tw", "none", "reversible", "alternating")


class Feature(NamedTuple):
    """One line, or the outline of one polygon, in degrees. `fields` has lower-case names and no empty values."""

    fields: dict[str, Any]
    points: Array
    polygon: shapely.Polygon | None

    @property
    def is_polygon(self) -> bool:
        """Whether it is one."""
        return self.polygon is not None


@dataclass(frozen=True)
class LineFile:
    """The features of a file, what the user calls it, and the settings that name its columns."""

    name: str
    features: Sequence[Feature]
    columns: Columns
    table: pd.DataFrame
    """The fields of the whole file, under lower-case names. What a column means may show only outside the area."""

    @cached_property
    def fields(self) -> list[str]:
        """The columns, and the tags that were packed into one."""
        return list(dict.fromkeys([*self.table, *(key for feature in self.features for key in feature.fields)]))

    def values(self, field: str) -> set[str]:
        """Return a column's distinct values as text, without the empty one."""
        return set(self.counts(field))

    def counts(self, field: str) -> Counter[str]:
        """Return how often each of those values occurs."""
        cells = self.table[field].dropna() if field in self.table else [f.fields.get(field) for f in self.features]
        return Counter(filter(None, as_text(cells)))

    def tell_of_classless(self, lines: int, column: str | None) -> None:
        """Warn that some lines have no class, and are counted."""
        if lines:
            warn(f"{self.name} has {counted(lines, 'line')} with no {column}. Each is counted as a street.")

    def share_of(self, field: str, is_known: Callable[[str], bool]) -> float:
        """Return the share of a column's filled cells that are known, so that one odd value need not disable it."""
        counts = self.counts(field)
        return sum(count for value, count in counts.items() if is_known(value)) / max(counts.total(), 1)


class Dialect(NamedTuple):
    """A schema: how to know it, and how to make ways of it."""

    title: str
    fits: Callable[[LineFile], bool]
    ways: Callable[[LineFile], Iterable[Way]]
    is_osm: bool = True
    """Whether the data is OSM's, and so needs its credit."""
    is_noded: Callable[[LineFile], bool] = lambda _: False
    """Whether the file states where its lines meet, so that a crossing with no shared vertex is no junction."""


def line_file(frame: gpd.GeoDataFrame, wanted: Mask, name: str, columns: Columns) -> LineFile:
    """Take the wanted features, in degrees, apart into single lines and polygons, and unpack their fields."""
    table = pd.DataFrame(frame.drop(columns="geometry")).rename(columns=lambda column: str(column).strip().lower())
    table = table.loc[:, ~table.columns.duplicated()]
    names, chosen = list(table.columns), table[wanted]
    rows = [
        _unpacked(dict(compress(zip(names, cells, strict=True), filled)))
        for cells, filled in zip(chosen.to_numpy(object).tolist(), chosen.notna().to_numpy().tolist(), strict=True)
    ]
    parts, owners = shapely.get_parts(frame.geometry.to_numpy()[wanted], return_index=True)
    is_polygon = shapely.get_dimensions(parts) == 2
    polygons = np.where(is_polygon, parts, np.array(None))
    parts[is_polygon] = shapely.get_exterior_ring(parts[is_polygon])
    features = [
        Feature(rows[owner], points, polygon)
        for points, owner, polygon in zip(as_arrays(parts), owners, polygons, strict=True)
    ]
    return LineFile(name, features, columns, table)


def with_line_ids(frame: gpd.GeoDataFrame, name: str, columns: Columns) -> gpd.GeoDataFrame:
    """Add `line_id`: each line's own id as text or, in a file that has none, its row's number from 1."""
    fields = [str(column) for column in frame if column != "geometry"]
    column = find_column(fields, columns.road_id, (), name) if columns.road_id else _id_column(frame)
    if column is None:
        return frame.assign(line_id=(frame.index + 1).astype("str"))
    if column.lower() in OSM_ID_COLUMNS and not columns.road_id:
        return frame
    understood("osm", f"Each line's id comes from the column {column} (columns.road_id).")
    return frame.assign(line_id=as_text(frame[column]))


def _id_column(frame: gpd.GeoDataFrame) -> str | None:
    by_heading = {bare(str(column)): str(column) for column in reversed(frame.columns)}
    if osm := [column for column in frame if str(column).lower() in OSM_ID_COLUMNS]:
        return by_heading.get("lineid", str(osm[0]))
    usual = (by_heading[heading] for heading in _LINE_IDS if heading in by_heading)
    return next((own for own in usual if own == "line_id" or frame[own].astype("str").nunique() > len(frame) / 2), None)


def _unpacked(fields: dict[str, Any]) -> dict[str, Any]:
    """Spread out the tags that GDAL, pyrosm, ohsome and roadcore itself pack into one column."""
    packed: dict[str, Any] = {}
    for cell in [fields.pop(column) for column in ("other_tags", "all_tags", "tags") if column in fields]:
        content = structured(cell)
        if isinstance(content, list) and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in content):
            content = dict(content)  # a Parquet map
        packed |= content if isinstance(content, dict) else dict(_HSTORE_PAIR.findall(str(cell)))
    filled = [(key, value) for key, value in [*packed.items(), *fields.items()] if value is not None]
    return {key: value for key, value in filled if not isinstance(value, str) or value.strip()}


def cell_values(cell: Any) -> list[str]:
    """Return the values in a cell that may hold a list of them."""
    content = structured(cell)
    return [text for text in as_text(content if isinstance(content, list) else [cell]) if text]


def flat_tags(feature: Feature) -> dict[str, str]:
    """Return a feature's fields as text, with the first value of any list."""
    return {key: values[0] for key, cell in feature.fields.items() if (values := cell_values(cell))}


def take_osm_id(tags: dict[str, str]) -> int | None:
    """Remove the ids from some tags, and return the way's if one is a way's."""
    ids = [tags.pop(key) for key in _ID_COLUMNS if key in tags]
    number = re.fullmatch(r"(?:way/|w|node/)?(\d{1,18})", ids[0]) if ids else None
    return int(number[1]) if number else None


def name_column(file: LineFile) -> str | None:
    """Return the column that `columns.road_name` names, or else the first with a usual heading and any value."""
    if file.columns.road_name:
        return find_column(file.fields, file.columns.road_name, (), file.name)
    by_heading = {bare(field): field for field in reversed(file.fields)}
    return next((by_heading[name] for name in _NAMES if name in by_heading and file.values(by_heading[name])), None)


def holds_levels(file: LineFile, column: str) -> bool:
    """Tell whether a column holds heights, and not the layers of a drawing. The user's word for it is taken.

    Levels are small whole numbers, and most streets lie on one of them.
    """
    is_numeric = file.share_of(column, lambda value: bool(_WHOLE_NUMBER.fullmatch(value))) >= NEARLY_ALL
    if file.columns.level and not is_numeric and file.values(column):
        raise InputError(f"Column {column} of {file.name} does not hold whole numbers. Correct columns.level.")
    if file.columns.level or not is_numeric:
        return bool(file.columns.level)
    levels = Counter[int]()
    for value, count in file.counts(column).items():
        if _WHOLE_NUMBER.fullmatch(value):
            levels[int(value)] += count
    levels[0] += len(file.table) - levels.total()
    off_the_ground = levels.total() - max(levels.values())
    too_high = sum(count for level, count in levels.items() if abs(level) > _HIGHEST_LEVEL)
    if off_the_ground <= max(_A_FEW, _MOST_OFF_THE_GROUND * levels.total()) and too_high <= off_the_ground / 2:
        return True
    if off_the_ground:
        warn(
            f"Column {column} of {file.name} has {listed(sorted(file.values(column)))}, which look like the layers of "
            "a drawing and not like heights, so it is not used. If they are heights, set columns.level."
        )
    return False


def oneway_tags(file: LineFile, field: str) -> dict[str, str]:
    """Return OSM's `oneway` for each value of a column.

    F and T are false and true in some files. Beside B for both, they are from and to: along the line, and against it.
    """
    values = file.values(field)
    words = {value: "-1" if value == "-1" else folded(value) for value in values}
    letters = {"f": "yes", "t": "-1"} if "b" in words.values() else {"f": "no", "t": "yes"}
    meanings = dict.fromkeys(_ALONG, "yes") | dict.fromkeys(_AGAINST, "-1") | dict.fromkeys(_BOTH, "no") | letters
    unknown = sorted(value for value, word in words.items() if word not in meanings and not value.startswith("["))
    if unknown:
        warn(
            f"Column {field} of {file.name} has {listed(unknown)}, read as two-way. A divided road so marked counts "
            "twice: write yes, -1 or no."
        )
    return defaultdict(lambda: "no", {value: meanings.get(word, "no") for value, word in words.items()})
