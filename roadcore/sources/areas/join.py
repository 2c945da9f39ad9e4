"""Joins a table of population or product to the areas, on keys that both files really have."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.errors import InputError
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.areas.columns import (
    FIGURES,
    figure_columns,
    figure_values,
    is_row_number,
    key_columns,
    near_misses,
    subject,
)
from roadcore.sources.formats.files import existing, members, split_layer
from roadcore.sources.formats.numbers import Clues, as_text, decimal_mark, is_number
from roadcore.sources.formats.tables import TABLE_SUFFIXES, Table, read_tables
from roadcore.text import bare, could_be_same, counted, find_column, folded, listed

_SAMPLE_ROWS = 200
_THOUSANDS = re.compile(r"thousands|['’(]\s*000|\b000s", re.IGNORECASE)
Key = tuple[str, ...]
"""An id or a name and, where that alone is not unique, those of its parents."""


@dataclass(frozen=True)
class AreaKeys:
    """The boundary file's own columns, a row for each area, and which of them gave the areas' ids and names."""

    fields: pd.DataFrame
    id_column: str | None
    name_column: str | None

    @cached_property
    def own(self) -> list[str]:
        """The columns that identify the areas themselves."""
        usual = key_columns(list(self.fields.columns))
        return list(dict.fromkeys(filter(None, [self.id_column, self.name_column, *usual.ids, *usual.names])))


@dataclass
class Matches:
    """The row of each area that has one, both by position."""

    rows: dict[int, int] = field(default_factory=dict)
    respelt: list[int] = field(default_factory=list)
    """The areas that matched only without accents, spaces or leading zeros."""
    ambiguous: list[str] = field(default_factory=list)
    """The keys that fit several areas or several rows."""


@dataclass(frozen=True)
class _Join:
    """One way of joining: columns of the areas, the columns of the table that they equal, and what that pairs."""

    table: Table
    ours: list[str]
    theirs: list[str]
    matches: Matches

    def __str__(self) -> str:
        return f"its column {' and '.join(self.theirs)} to the areas' {' and '.join(self.ours)}"


def join_table(
    areas: gpd.GeoDataFrame, source: str | Path, columns: Columns, keys: AreaKeys | None = None
) -> gpd.GeoDataFrame:
    """Add population and product from a CSV file or a workbook. Without `keys`, `area_id` and `name` are the keys."""
    keys = keys or AreaKeys(pd.DataFrame(areas[["area_id", "name"]]), "area_id", "name")
    join = _only_join(_tables(source, columns), keys, columns, source)
    table, places = join.table, sorted(join.matches.rows)
    used = table.cells.index[[join.matches.rows[place] for place in places]]
    table.check_rows(used)
    names = areas["name"].iloc[places].tolist()
    chosen = _figure_columns(table, columns)
    numbers = [cell for column in chosen.values() for cell in table.column(column)[used]]
    clues = Clues(decimal_mark(numbers), table.sheet.delimiter)
    for figure, column in chosen.items():
        values = np.full(len(areas), np.nan)
        values[places] = figure_values(table.column(column)[used], figure, names, table.label, columns, clues)
        areas = areas.assign(**{figure: values})
    _describe(join, chosen, areas["name"].tolist())
    if not (columns.id or columns.table_key) and _may_be_row_numbers(join, keys):
        warn(
            f"{table.label} is joined by {join}, which only counts the areas in the order of their file. If those are "
            "not the same numbers, each area has another's figures. Setting columns.id confirms the join."
        )
    return areas


def _may_be_row_numbers(join: _Join, keys: AreaKeys) -> bool:
    """Tell whether the areas' key runs 1, 2, 3, as a GIS numbers features, and is called otherwise than the table's."""
    own = as_text(keys.fields[join.ours[0]])
    is_count = any(own == [str(first + row) for row in range(len(own))] for first in (0, 1))
    return is_count and subject(join.ours[0]) != subject(join.theirs[0])


def _tables(source: str | Path, columns: Columns) -> list[Table]:
    """Return the tables that have a figure, on the sheet that was asked for or else on those that are shown."""
    file, asked = split_layer(source)
    headers: list[list[str]] = []

    def signs(header: list[str]) -> int:
        headers.append(header)
        wanted = [(figure, name) for figure in FIGURES for name in (None, getattr(columns, figure))]
        has_figure = any(figure_columns(header, figure, name) for figure, name in wanted)
        return has_figure * (1 + any(key_columns(header)))

    files = members(existing(file), TABLE_SUFFIXES)
    tables = [table for member in files for table in read_tables(member, signs, columns.encoding)]
    if not tables:
        found = f" Its columns seem to be: {listed(headers[0], 20)}." if headers else ""
        raise InputError(
            f"{file} has no header row with a column of {columns.population or 'population'} or "
            f"{columns.gdp or 'gdp'}.{found} Rename one, or set columns.population or columns.gdp."
        )
    if not asked:
        return [table for table in tables if not table.sheet.is_hidden] or tables
    named = [table for table in tables if folded(asked) in map(folded, (table.name, table.sheet.name, table.label))]
    if not named:
        others = listed((table.name for table in tables), 20)
        raise InputError(f"{file} has no sheet {asked!r} with population or gdp. Those that have are: {others}.")
    return named


def _only_join(tables: list[Table], keys: AreaKeys, columns: Columns, source: str | Path) -> _Join:
    """Join the one table that has rows for the areas."""
    options = [joins for table in tables if (joins := list(_possible_joins(table, keys, columns)))]
    if len(options) > 1:
        names = [joins[0].table.name for joins in options]
        raise InputError(
            f"{source} has figures for the areas on several sheets: {listed(names, 20)}. "
            f"Choose one, as in {split_layer(source)[0]}#{names[0]}"
        )
    if options:
        return _best(options[0], columns)
    header = list(tables[0].cells.columns)
    find_column(header, columns.table_key, (), tables[0].label)
    examples = [f"{column} (such as {as_text(keys.fields[column])[0]})" for column in keys.own]
    have = f"The areas have {listed(examples)}" if examples else "The areas have no column of ids or names"
    raise InputError(
        f"No row of {source} matches an area. {have}; the table has {listed(header, 20)}. "
        "Name the areas' column with columns.id, and the table's with columns.table_key."
    )


def _possible_joins(table: Table, keys: AreaKeys, columns: Columns) -> Iterator[_Join]:
    """Try each pair of columns that may hold the same keys.

    Words that match are evidence in themselves. Numbers match by chance, so their columns must be named as keys.
    """
    header = [column for column in dict.fromkeys(table.cells.columns) if column]
    figures = {column for f in FIGURES for column in figure_columns(header, f, getattr(columns, f))}
    named = {folded(name) for name in (columns.id, columns.name, columns.table_key) if name}
    usual = key_columns(header)
    shared = {
        ours: theirs
        for ours in keys.fields.columns
        for theirs in header
        if folded(ours) == folded(theirs) and theirs not in figures and not is_row_number(theirs)
    }
    for theirs in header:
        if theirs in figures or (columns.table_key and folded(theirs) != folded(columns.table_key)):
            continue
        is_key = folded(theirs) in named or theirs in usual.ids + usual.names
        has_words = not all(
            text == "" or is_number(text) for (text,) in _keys(table.cells.head(_SAMPLE_ROWS), [theirs])
        )
        for ours in keys.fields.columns:
            if ours in keys.own:
                is_alike = subject(ours) == subject(theirs) and not is_row_number(theirs)
                is_possible = is_key or is_alike or (has_words and not any(map(is_number, keys.fields[ours])))
            else:
                is_possible = shared.get(ours) == theirs and _looks_like_keys(keys.fields[ours])
            if is_possible and (join := _joined(table, keys, ours, theirs, shared)):
                yield join


def _looks_like_keys(cells: pd.Series) -> bool:
    """Tell whether a column has a different word or whole number for each area."""
    texts = as_text(cells)
    return len(set(texts) - {""}) == len(texts) > 1 and not any("." in text and is_number(text) for text in texts)


def _joined(table: Table, keys: AreaKeys, ours: str, theirs: str, shared: dict[str, str]) -> _Join | None:
    """Join on two columns. If a name occurs twice, the other columns that both files have may tell which is meant."""

    def on(pairs: dict[str, str]) -> _Join:
        matches = match_keys(_keys(keys.fields, list(pairs)), _keys(table.cells, list(pairs.values())))
        return _Join(table, list(pairs), list(pairs.values()), matches)

    join = on({ours: theirs})
    if join.matches.ambiguous:
        finer = [on({ours: theirs, other: twin}) for other, twin in shared.items() if other != ours and twin != theirs]
        better = [one for one in finer if not one.matches.ambiguous and len(one.matches.rows) > len(join.matches.rows)]
        join = max(better, key=lambda one: len(one.matches.rows), default=join)
    return join if join.matches.rows or join.matches.ambiguous else None


def _keys(frame: pd.DataFrame, columns: list[str]) -> list[Key]:
    places = [list(frame.columns).index(column) for column in columns]
    return list(zip(*(as_text(frame.iloc[:, place]) for place in places), strict=True))


def _best(joins: list[_Join], columns: Columns) -> _Join:
    """Choose the join that pairs most areas. If another pairs them differently, neither is trusted."""
    for setting in filter(None, (columns.id, columns.name)):
        if named := [join for join in joins if folded(setting) == folded(join.ours[0]) == folded(join.theirs[0])]:
            joins = named
            break
    else:
        joins = [join for join in joins if columns.id and folded(join.ours[0]) == folded(columns.id)] or joins
    # Numbers that two files both call ward are the same thing, and need not agree with an id of one of them.
    alike = [join for join in joins if subject(join.ours[0]) == subject(join.theirs[0]) != ""]
    if alike:
        joins = [join for join in joins if join in alike or not _is_on_numbers(join)]
    best = max(joins, key=lambda join: (len(join.matches.rows), -len(join.matches.ambiguous)))
    label = best.table.label
    if best.matches.ambiguous:
        raise InputError(
            f"{best.matches.ambiguous[0]!r} matches more than one area or row of {label}. "
            "Keep one row for each area, or join on a unique id column."
        )
    for other in joins:
        differing = [area for area, row in other.matches.rows.items() if best.matches.rows.get(area, row) != row]
        if differing and 2 * len(other.matches.rows) > len(best.matches.rows):
            raise InputError(
                f"{label} can be joined in two ways, which give the areas different rows: {best}, or {other}. "
                "Name the table's column with columns.table_key, and the areas' with columns.id."
            )
    return best


def _is_on_numbers(join: _Join) -> bool:
    keys = _keys(join.table.cells, join.theirs)
    return all(is_number(keys[row][0]) for row in join.matches.rows.values())


def _figure_columns(table: Table, columns: Columns) -> dict[str, str]:
    header, chosen = list(table.cells.columns), {}
    for figure in FIGURES:
        found = list(dict.fromkeys(figure_columns(header, figure, getattr(columns, figure))))
        if len(found) > 1:
            raise InputError(
                f"{table.label} has several columns of {figure}: {listed(found, 20)}. "
                f'Choose one, as in --set columns.{figure}="{found[-1]}"'
            )
        if found:
            chosen[figure] = found[0]
        elif not getattr(columns, figure) and (near := near_misses(header, figure)):
            warn(f"No {figure} was read from {table.label}. If it is in {listed(near)}, set columns.{figure}.")
    return chosen


def table_columns(source: str | Path, columns: Columns) -> list[str]:
    """List the columns of all tables in a file that have a figure."""
    return list(dict.fromkeys(column for table in _tables(source, columns) for column in table.cells.columns))


def _describe(join: _Join, chosen: dict[str, str], names: list[str]) -> None:
    table, rows = join.table, join.matches.rows
    keys = [key[0] for key in _keys(table.cells, join.theirs)]
    read_as = f" was read as {table.sheet.form}, and" if table.sheet.form else ""
    figures = " and ".join(f"{figure} from its column {column}" for figure, column in chosen.items())
    understood("table", f"{table.label}{read_as} gives {figures}.")
    understood("table", f"It is joined by {join}, which matches {len(rows):,} of {counted(len(names), 'area')}.")
    if respelt := [f"{keys[rows[area]]} for {names[area]}" for area in join.matches.respelt]:
        understood("table", f"Matched without accents, spaces or leading zeros: {listed(respelt)}.")
    if (
        "population" in chosen
        and _THOUSANDS.search(table.heading)
        and not _THOUSANDS.search(" ".join(table.cells.columns))
    ):
        warn(f"The title of {table.label} speaks of thousands, but its population was read as it stands. Check it.")
    used = set(rows.values())
    if unused := [key for row, key in enumerate(keys) if key and row not in used]:
        understood("table", f"Left out, as no area matches: {counted(len(unused), 'row')} ({listed(unused)}).")
    if missing := [name for area, name in enumerate(names) if area not in rows]:
        warn(
            f"{table.label} has no row for {counted(len(missing), 'area')}: {listed(missing)}. "
            f"Their {' and '.join(chosen)} is left empty."
        )


def match_keys(ours: Sequence[Key], theirs: Sequence[Key]) -> Matches:
    """Match keys as they are written, then what is left without case and punctuation, then without accents.

    At each step a key must fit exactly one area and one row. So Pará and Para stay apart if both are there.
    """
    found = Matches()
    settled: set[int] = set()
    steps: tuple[Callable[[str], str], ...] = (str, folded, bare)
    for reduced in steps:
        rows_of = _grouped(theirs, reduced)
        taken = set(found.rows.values())
        for key, areas in _grouped(ours, reduced).items():
            rows = rows_of.get(key, [])
            if reduced is bare:
                rows = [row for row in rows if any(_could_be_same(ours[area], theirs[row]) for area in areas)]
            open_areas, open_rows = set(areas) - settled, set(rows) - taken
            if not open_areas or not open_rows:
                # "Elm" and "elm" are one name written twice, whichever of them the area has.
                if reduced is folded and open_rows:
                    found.ambiguous.append(ours[areas[0]][0])
                continue
            settled |= open_areas
            if len(open_areas) > 1 or len(open_rows) > 1:
                found.ambiguous.append(ours[areas[0]][0])
            else:
                area = open_areas.pop()
                found.rows[area] = open_rows.pop()
                found.respelt += [area] * (reduced is bare)
    return found


def _could_be_same(one: Key, other: Key) -> bool:
    return all(map(could_be_same, one, other))


def _grouped(keys: Sequence[Key], reduced: Callable[[str], str]) -> dict[Key, list[int]]:
    groups = defaultdict(list)
    for place, key in enumerate(keys):
        if (short := tuple(map(reduced, key)))[0]:
            groups[short].append(place)
    return groups
