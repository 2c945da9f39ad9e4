"""What all dialects share: a file's features as rows, and the form in which a dialect is described."""

import ast
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.maps.ways import Way
from roadcore.text import counted

_HSTORE_PAIR = re.compile(r'"((?:[^"\\]|\\.)+)"\s*=>\s*"((?:[^"\\]|\\.)*)"')
NEARLY_ALL = 0.8
"""A column is taken for what this share of its cells are."""
OSM_ID_COLUMNS = ("osm_id", "osm_way_id", "osmid", "@id")
_ID_COLUMNS = (*OSM_ID_COLUMNS, "id")


class Feature(NamedTuple):
    """One line, or the outline of one polygon, in degrees. `fields` has lower-case names and no empty values."""

    fields: dict[str, Any]
    points: Array
    is_polygon: bool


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
        _unpacked({names[place]: cells[place] for place in np.flatnonzero(filled)})
        for cells, filled in zip(chosen.to_numpy(object), chosen.notna().to_numpy(), strict=True)
    ]
    parts, owners = shapely.get_parts(frame.geometry.to_numpy()[wanted], return_index=True)
    is_polygon = shapely.get_dimensions(parts) == 2
    parts[is_polygon] = shapely.get_exterior_ring(parts[is_polygon])
    features = [
        Feature(rows[owner], shapely.get_coordinates(part), bool(flag))
        for part, owner, flag in zip(parts, owners, is_polygon, strict=True)
    ]
    return LineFile(name, features, columns, table)


def _unpacked(fields: dict[str, Any]) -> dict[str, Any]:
    """Spread out the tags that GDAL, pyrosm, ohsome and roadcore itself pack into one column."""
    packed: dict[str, Any] = {}
    for column in ("other_tags", "all_tags", "tags"):
        cell = fields.pop(column, None)
        content = structured(cell)
        if isinstance(content, list) and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in content):
            content = dict(content)  # a Parquet map
        packed |= content if isinstance(content, dict) else dict(_HSTORE_PAIR.findall(str(cell)))
    filled = [(key, value) for key, value in [*packed.items(), *fields.items()] if value is not None]
    return {key: value for key, value in filled if not isinstance(value, str) or value.strip()}


def structured(cell: Any) -> Any:
    """Return a list or a mapping as one, though a format that has neither stored it as JSON or as Python's text."""
    if isinstance(cell, np.ndarray):
        return cell.tolist()
    if isinstance(cell, str) and cell.startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(cell)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return cell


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
    number = re.fullmatch(r"(?:way/|w)?(\d{1,18})", ids[0]) if ids else None
    return int(number[1]) if number else None
