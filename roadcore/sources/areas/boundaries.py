"""The areas that indicators are given for, with their population and product if known."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.antimeridian import unwrapped
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.areas.columns import FIGURES, figure_columns, figure_values, key_columns, near_misses
from roadcore.sources.areas.join import AreaKeys, join_table, table_columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import Clues, as_text
from roadcore.sources.vectors import POLYGONS, read_within, valid_polygons
from roadcore.text import counted, find_column, folded, listed

_MOST_WARDS = 999
_LONGEST_EDGE_DEG = 0.05
"""A longer edge gets more vertices, so that a border along a parallel still follows it in a metric CRS."""


def read_polygons(
    source: str | Path, columns: Columns, role: str = "areas", within: Bounds | None = None
) -> gpd.GeoDataFrame:
    """Read and mend polygons, in degrees: all, or those in some bounds. `columns.layer` applies to the areas alone."""
    layer = columns.layer if role == "areas" else None
    frame = read_within(source, POLYGONS, role=role, columns=columns, within=within, layer=layer)
    _check_origin(frame, source)
    if invalid := int((~frame.is_valid).sum()):
        understood(role, f"Mended, as not valid: {counted(invalid, 'polygon')}.")
    frame = frame.set_geometry(valid_polygons(frame.geometry)).to_crs(WGS84)
    if not np.isfinite(frame.total_bounds).all():
        raise InputError(f"The coordinates of {source} do not fit its CRS. Correct the CRS in the file.")
    frame = unwrapped(frame)
    return frame.set_geometry(valid_polygons(frame.segmentize(_LONGEST_EDGE_DEG)))


def _check_origin(frame: gpd.GeoDataFrame, source: str | Path) -> None:
    """Refuse a vertex at 0, 0, far from all others: software puts one there when it has no coordinates."""
    xy, owner = shapely.get_coordinates(frame.geometry.to_numpy(), return_index=True)
    at_origin = ~xy.any(axis=1)
    if at_origin.any() and not at_origin.all():
        others = xy[~at_origin]
        if np.hypot(*others.T).min() > 3 * np.ptp(others, axis=0).max():
            raise InputError(
                f"Feature {owner[at_origin][0] + 1} of {source} has a stray vertex at 0, 0. Move or delete that vertex."
            )


def name_areas(
    frame: gpd.GeoDataFrame, columns: Columns, name: str, *, table: str | Path | None = None
) -> gpd.GeoDataFrame:
    """Return `area_id`, `name`, any of `population` and `gdp`, and geometry. Ids are unique; names may repeat.

    `name` is what messages call the polygons' file. A figure comes from `table` if that has it, else from the file.
    """
    frame = frame.rename(columns=str).reset_index(drop=True)
    fields = [column for column in frame.columns if column != "geometry" and any(as_text(frame[column]))]
    _check_settings(columns, fields, name, table)
    frame = _with_parts_merged(frame, fields, columns)
    keys = _keys(pd.DataFrame(frame[fields]), columns, name)
    ids = as_text(frame[keys.id_column]) if keys.id_column else _made_up_ids(keys, name)
    names = as_text(frame[column]) if (column := keys.name_column or keys.id_column) else [""] * len(frame)
    names = [
        own or (f"Area {ids[row]}" if keys.id_column else f"Unnamed (row {row + 1})") for row, own in enumerate(names)
    ]
    areas = gpd.GeoDataFrame({"area_id": ids, "name": names}, geometry=frame.geometry.to_numpy(), crs=frame.crs)
    _describe(keys, name)
    if table:
        areas = join_table(areas, table, columns, keys)
    for figure in FIGURES:
        if figure not in areas and (column := _own_figure(fields, figure, columns, name)):
            cells = frame[column].set_axis(frame.index + 1)
            areas[figure] = figure_values(cells, figure, names, name, columns, Clues())
            understood("areas", f"The {figure} comes from the column {column}.")
    return areas


def _made_up_ids(keys: AreaKeys, name: str) -> list[str]:
    """Count the rows. Where the file may have numbers of its own, these must not pass for them."""
    rows = [str(row + 1) for row in range(len(keys.fields))]
    numbered = [
        column
        for column, cells in keys.fields.items()
        if _is_unique(cells) and all(text.isdecimal() and int(text) <= _MOST_WARDS for text in as_text(cells))
        if as_text(cells) != rows and not any(figure_columns([str(column)], figure, None) for figure in FIGURES)
    ]
    if keys.name_column or not numbered or len(rows) == 1:
        return rows
    warn(f"The areas of {name} are known only by their rows. If {listed(numbered)} numbers them, set columns.id.")
    return [f"row-{row}" for row in rows]


def _check_settings(columns: Columns, fields: list[str], name: str, table: str | Path | None) -> None:
    """Refuse a setting that names a column which is nowhere."""
    for wanted in filter(None, (columns.id, columns.name, columns.population, columns.gdp)):
        if table and not _named(fields, wanted):
            everywhere = list(dict.fromkeys(table_columns(table, columns) + fields))
            find_column(everywhere, wanted, (), f"{file_name(table)}, joined to {name},")
        else:
            find_column(fields, wanted, (), name)
    if columns.table_key and not table:
        raise InputError("columns.table_key names a column of a table, but there is none. Give --table.")


def _named(fields: list[str], wanted: str | None) -> list[str]:
    """Return the column that a setting names, unless that is one of the table's."""
    return [field for field in fields if wanted and folded(field) == folded(wanted)][:1]


def _with_parts_merged(frame: gpd.GeoDataFrame, fields: list[str], columns: Columns) -> gpd.GeoDataFrame:
    """Make one area of features with the same id, name and figures: an island is often a feature of its own."""
    usual = key_columns(fields)
    ids = _named(fields, columns.id) or usual.ids
    if not ids or any(_is_unique(frame[column]) for column in ids):
        return frame
    figures = [column for figure in FIGURES for column in figure_columns(fields, figure, getattr(columns, figure))]
    alike = dict.fromkeys([ids[0], *(_named(fields, columns.name) or usual.names), *figures])
    texts = pd.DataFrame({column: as_text(frame[column]) for column in alike})
    own = texts[ids[0]]
    if own.nunique() < 2 or (own == "").any() or own.nunique() != len(texts.drop_duplicates()):
        return frame
    understood(
        "areas", f"Features with the same {ids[0]} are parts of one area: {listed(own[own.duplicated()].unique())}."
    )
    shapes = [shapely.union_all(np.asarray(parts)) for _, parts in frame.geometry.groupby(own, sort=False)]
    return frame[~own.duplicated()].reset_index(drop=True).set_geometry(shapes, crs=frame.crs)


def _is_unique(cells: pd.Series) -> bool:
    return len(set(as_text(cells)) - {""}) == len(cells)


def _keys(fields: pd.DataFrame, columns: Columns, name: str) -> AreaKeys:
    """Choose the columns of ids and of names. Of several that could be names, the most telling is taken."""
    names = list(fields.columns)
    usual = key_columns(names)
    asked = _named(names, columns.id)
    if asked and not _is_unique(fields[asked[0]]):
        raise InputError(f"Column {columns.id!r} of {name} has empty or repeated values. Choose a unique one.")
    possible = _named(names, columns.name) or [column for column in usual.names if not _is_measure(fields[column])]
    name_column = max(possible, key=lambda column: _telling(fields[str(column)]), default=None)
    numbered = [column for column in possible if all(text.isdecimal() for text in as_text(fields[column]))]
    id_column = next((column for column in asked + usual.ids + numbered if _is_unique(fields[column])), None)
    return AreaKeys(fields, id_column, name_column)


def _is_measure(cells: pd.Series) -> bool:
    """Tell a column of sizes, such as AREA, from one of names or of ward numbers."""
    if not pd.api.types.is_numeric_dtype(cells):
        return False
    return folded(cells.name) == "area" or bool((cells.dropna() % 1 != 0).any())


def _telling(cells: pd.Series) -> tuple[bool, bool]:
    """Rank a column of names: words before numbers, and one that tells most areas apart before a parent's name."""
    texts = set(as_text(cells)) - {""}
    return 2 * len(texts) > len(cells), not all(text.isdecimal() for text in texts)


def _describe(keys: AreaKeys, name: str) -> None:
    if keys.id_column and keys.id_column == keys.name_column:
        understood("areas", f"The ids and the names of {name} come from the column {keys.id_column}.")
        return
    ids = f"come from the column {keys.id_column}" if keys.id_column else "count the areas in the order of the file"
    names = f"come from the column {keys.name_column}" if keys.name_column else "repeat them"
    hint = "" if keys.name_column or keys.fields.empty else f" columns.name takes any of {listed(keys.fields, 12)}."
    understood("areas", f"The ids of {name} {ids}, and the names {names}.{hint}")


def _own_figure(fields: list[str], figure: str, columns: Columns, name: str) -> str | None:
    """Return the boundary file's column of a figure. Nobody asked for one, so a choice of several stops no run."""
    wanted = getattr(columns, figure)
    find_column(fields, wanted, (), name)
    found = figure_columns(fields, figure, wanted)
    if len(found) > 1:
        warn(f"{name} has several columns of {figure} ({listed(found)}), so none is used. Set columns.{figure}.")
    elif not found and (mentions := near_misses(fields, figure)):
        understood(
            "areas", f"No column is plainly the {figure}. If one of {listed(mentions)} is, set columns.{figure}."
        )
    return found[0] if len(found) == 1 else None
