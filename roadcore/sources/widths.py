"""Widths and rights of way from a user's own points or lines, in whatever unit they are written."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import as_text, is_number, parse_numbers
from roadcore.sources.vectors import LINES, POINTS, read_vectors
from roadcore.text import counted, find_column, folded, listed

PLAUSIBLE_M = (1.5, 200)
FOOT_M = 0.3048
_UNITS_M = (
    dict.fromkeys(("m", "metre", "metres", "meter", "meters", "metros"), 1.0)
    | dict.fromkeys(("ft", "feet", "foot", "'", "’", "′"), FOOT_M)
    | {"cm": 0.01}
)
_WITH_UNIT = re.compile(rf"(.*?\d)\s*({'|'.join(_UNITS_M)})\.?(?:[-\s]*(\d+)\s*(?:\"|”|″|''|in\.?))?", re.IGNORECASE)
_ALIKE = 2
"""Plain numbers have the unit of the other cells if their medians differ by less than this factor."""


class WidthKind(NamedTuple):
    """A kind of width that users bring."""

    role: str
    usual: tuple[str, ...]
    """The names of its column, less any unit and any spaces."""
    setting: str
    meaning: str
    as_if_feet: float
    """With no unit, a median of this much is as likely to be feet as metres."""


SURVEY = WidthKind("survey", ("width",), "survey_width", "each kerb-to-kerb width", 20)
RIGHT_OF_WAY = WidthKind(
    "right_of_way",
    ("rightofway", "rightofwaywidth", "rowwidth", "row", "rightofw"),
    "right_of_way",
    "the whole width between the plots",
    30,
)


def read_widths(source: Path, kind: WidthKind, columns: Columns) -> gpd.GeoDataFrame:
    """Read points or lines with their `width_m`, and whether the file `states_unit` for it or metres were assumed.

    Those whose cell is no one width are left out, with a warning.
    """
    frame = read_vectors(source, POINTS, LINES, role=kind.role, columns=columns).reset_index(drop=True)
    name, column = file_name(source), _column(frame, source, kind, columns)
    cells = frame[column].set_axis(frame.index + 1)
    numbers, own_m = _numbers_and_units(cells, name, columns.decimal)
    is_plain = np.isnan(own_m) & (numbers > 0)
    unit_m = _unit_in(column)[1] or _UNITS_M.get(columns.width_unit or "") or _unit_of_others(numbers, own_m, is_plain)
    if not unit_m and (doubt := _may_be_feet(numbers[is_plain], frame, kind, has_feet=FOOT_M in own_m)):
        raise which_unit(source, doubt)
    widths = numbers * np.where(np.isnan(own_m), unit_m or 1, own_m)
    is_usable = (widths >= PLAUSIBLE_M[0]) & (widths <= PLAUSIBLE_M[1])
    if is_usable.sum() <= (widths > 0).sum() / 2:
        raise InputError(
            f"Column {column!r} of {source} does not hold widths of {PLAUSIBLE_M[0]} to {PLAUSIBLE_M[1]} m. It has "
            f"{_shown(cells[~is_usable])}. Check the values and their unit, or set columns.{kind.setting}."
        )
    unit = {1: "metres", FOOT_M: "feet", 0.01: "centimetres"}[unit_m or 1]
    understood(
        kind.role,
        f"The column {column} has {counted(is_usable.sum(), 'width')}, in {unit} where a cell names no other unit. "
        f"Their median is {np.median(widths[is_usable]):.1f} m.",
    )
    if not is_usable.all():
        lacking = counted((~is_usable).sum(), "feature")
        warn(f"Left out of {name}, as they have no width: {lacking}, with {_shown(cells[~is_usable])}.")
    states_unit = ~is_plain | bool(unit_m)
    return gpd.GeoDataFrame({"width_m": widths, "states_unit": states_unit}, geometry=frame.geometry)[is_usable]


def with_width_in_metres(lines: gpd.GeoDataFrame, name: str, columns: Columns) -> gpd.GeoDataFrame:
    """Turn a city's column of widths in feet into OSM's `width`. A map needs none, so doubtful ones stop no run."""
    found = [str(own) for own in lines if _unit_in(str(own)) in (("width", None), ("width", FOOT_M))]
    if not found:
        return lines
    cells = lines[found[0]]
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    unit_m = _unit_in(found[0])[1] or _UNITS_M.get(columns.width_unit or "")
    has_feet = cells.astype("str").str.contains("'|ft", na=False).mean() > 0.5
    if unit_m == FOOT_M:
        understood("osm", f"Its column {found[0]} gives widths in feet.")
    elif not unit_m and (doubt := _may_be_feet(numbers[numbers > 0].to_numpy(), lines, SURVEY, has_feet=has_feet)):
        warn(f"{which_unit(Path(name), doubt)} Until then they are not used.")
    else:
        return lines
    metres = (numbers * (unit_m or np.nan)).round(2).astype("str").where(numbers.notna(), cells.astype("str"))
    return lines.drop(columns=found).assign(width=metres)


def _may_be_feet(plain: Array, frame: gpd.GeoDataFrame, kind: WidthKind, *, has_feet: bool) -> str | None:
    """Say why some numbers with no unit could be feet, if they could."""
    if not len(plain):
        return None
    if has_feet or "foot" in crs_of(frame).axis_info[0].unit_name:
        return "the file has feet elsewhere"
    return f"as metres their median is {np.median(plain):g}" if np.median(plain) >= kind.as_if_feet else None


def as_a_file(widths: gpd.GeoDataFrame, kind: WidthKind) -> gpd.GeoDataFrame:
    """Return widths that were read, under a name that reads as the same again with no setting."""
    name = kind.usual[0] + "_m" * bool(widths["states_unit"].all())
    return gpd.GeoDataFrame({name: widths["width_m"]}, geometry=widths.geometry)


def which_unit(source: Path, doubt: str) -> InputError:
    """Ask for the unit of widths that name none."""
    return InputError(
        f"The widths in {source} name no unit, and {doubt}. Are they feet or metres? Say which with "
        "--set columns.width_unit=ft or m."
    )


def _column(frame: gpd.GeoDataFrame, source: Path, kind: WidthKind, columns: Columns) -> str:
    """Find the column of widths. One with a unit goes first, and ROW with none may only number the rows."""
    fields = [str(column) for column in frame.columns if column != "geometry"]
    if asked := find_column(fields, getattr(columns, kind.setting), (), file_name(source)):
        return asked
    usual = [
        field for field in fields if _unit_in(field)[0] in kind.usual and (folded(field) != "row" or _unit_in(field)[1])
    ]
    if not usual:
        raise InputError(
            f"{source} has no {'width' if kind is SURVEY else kind.role}_m column; it has "
            f"{listed(fields, 20) or 'none'}. Add one with {kind.meaning} in metres, or set columns.{kind.setting}."
        )
    return max(usual, key=lambda field: _unit_in(field)[1] or 0)


def _unit_in(column: str) -> tuple[str, float | None]:
    """Split a column's name into what it measures, and the metres in any unit that it names.

    >>> _unit_in("ROW Width (ft)"), _unit_in("WIDTHFT"), _unit_in("width_left")
    (('rowwidth', 0.3048), ('width', 0.3048), ('widthleft', None))
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=width)|(?<=row)(?=ft))", "_", column)
    words = folded(re.sub(r"['’′]\W*$", "_ft", spaced)).split("_")
    units = [_UNITS_M[word] for word in words if word in _UNITS_M]
    return "".join(word for word in words if word not in (*_UNITS_M, "in")), units[-1] if units else None


def _numbers_and_units(cells: "pd.Series[Any]", name: str, decimal: str | None) -> tuple[Array, Array]:
    """Read cells such as 7.5, "7,5 m" or 24'6". Give NaN for one that is no number, and for a unit that none names."""
    typed = [_WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None for cell in cells]
    plain = [found[1] if found else cell for found, cell in zip(typed, cells, strict=True)]
    known = pd.Series([cell if is_number(cell) else "" for cell in plain], cells.index, object, cells.name)
    inches = np.array([int(found[3] or 0) if found else 0 for found in typed])
    units_m = np.array([_UNITS_M[found[2].lower()] if found else np.nan for found in typed])
    return np.array(parse_numbers(known, name, decimal)) + inches / 12, units_m


def _unit_of_others(numbers: Array, own_m: Array, is_plain: Array) -> float | None:
    """Return the one unit that cells name, unless the plain numbers beside them are of another size."""
    is_named = np.isfinite(own_m + numbers)
    if len(units := set(own_m[is_named])) != 1:
        return None
    ratio = np.median(numbers[is_plain]) / np.median(numbers[is_named]) if is_plain.any() else 1
    return float(units.pop()) if 1 / _ALIKE < ratio < _ALIKE else None


def _shown(cells: "pd.Series[Any]") -> str:
    firsts = pd.Series(as_text(cells), cells.index).drop_duplicates()
    return listed((f"{repr(text) if text else 'nothing'} in row {row}" for row, text in firsts.items()), 8)
