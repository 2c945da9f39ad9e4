"""Scales widths to agree with a few that were surveyed."""

import re
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.numbers import parse_numbers
from roadcore.sources.vectors import LINES, POINTS, read_vectors
from roadcore.text import counted, find_column, folded, listed
from roadcore.width.estimates import WIDTH_COLUMNS, scaled_widths

NEAR_M, _FEWEST = 12, 3
_PLAUSIBLE_FACTOR = (0.4, 2.5)
_SURVEY_ERROR = 0.03
_COLUMNS = ("width_m", "width_metres", "width_meters", "width", "width_ft", "width_feet")
_UNITS_M = {"m": 1.0, "metres": 1.0, "meters": 1.0, "ft": 0.3048, "feet": 0.3048, "cm": 0.01}
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(_UNITS_M)})\.?", re.IGNORECASE)


class WidthColumn(NamedTuple):
    """A kind of width that users bring: its role, its usual columns, the setting for another, and its meaning."""

    role: str
    usual: tuple[str, ...]
    setting: str
    meaning: str


_SURVEY = WidthColumn("survey", _COLUMNS, "survey_width", "each kerb-to-kerb width")


def read_survey(survey: Path, columns: Columns) -> gpd.GeoDataFrame:
    """Read surveyed points or lines with their `width_m`."""
    return read_widths(survey, _SURVEY, columns)


def read_widths(survey: Path, kind: WidthColumn, columns: Columns) -> gpd.GeoDataFrame:
    """Read points or lines with their `width_m`, and whether the file `states_unit` for it or metres were assumed.

    Those with no width are left out, with a warning.
    """
    frame = read_vectors(survey, POINTS, LINES, role=kind.role, columns=columns).reset_index(drop=True)
    fields = [str(column) for column in frame.columns if column != "geometry"]
    column = find_column(fields, getattr(columns, kind.setting), kind.usual, survey.name)
    if column is None:
        raise InputError(
            f"{survey} has no {kind.usual[0]} column; it has {listed(fields, 20) or 'none'}. Add one with "
            f"{kind.meaning} in metres, or set columns.{kind.setting}."
        )
    ending = folded(column).rpartition("_")[2]
    unit = ending if ending in _UNITS_M else "m"
    states_unit = (ending in _UNITS_M) | frame[column].astype("str").str.strip().str.fullmatch(_WITH_UNIT, na=False)
    widths = _metres(frame[column].set_axis(frame.index + 1), unit, survey.name, columns.decimal)
    understood(kind.role, f"Widths come from the column {column}, in {unit} where a cell names no other unit.")
    if lacking := int((~(widths > 0)).sum()):
        warn(f"Left out of {survey.name}, as they have no width: {counted(lacking, 'feature')}.")
    return gpd.GeoDataFrame({"width_m": widths, "states_unit": states_unit}, geometry=frame.geometry)[widths > 0]


def _metres(cells: pd.Series, unit: str, name: str, decimal: str | None) -> Array:
    """Read widths such as 7.5, "7,5 m" or "24 ft"."""
    typed = [_WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None for cell in cells]
    numbers = [found[1] if found else cell for found, cell in zip(typed, cells, strict=True)]
    scales = [_UNITS_M[found[2].lower() if found else unit] for found in typed]
    return np.array(parse_numbers(pd.Series(numbers, cells.index, object, cells.name), name, decimal)) * scales


def calibrate(streets: gpd.GeoDataFrame, survey: Path, columns: Columns) -> tuple[gpd.GeoDataFrame, dict[str, float]]:
    """Scale all widths by the median ratio of the surveyed ones to those found.

    Each point or line of the `survey` is matched to the nearest street, which then takes the surveyed width itself.

    Returns:
        The streets, and the facts of the calibration for the run's manifest.
    """
    surveyed = read_survey(survey, columns).to_crs(crs_of(streets))
    places = [
        shape.interpolate(0.5, normalized=True) if shape.length else shape.centroid for shape in surveyed.geometry
    ]
    tree = shapely.STRtree(streets.geometry.to_numpy())
    sample, street = tree.query_nearest(np.array(places, object), NEAR_M, all_matches=False)
    if len(sample) < _FEWEST:
        raise InputError(
            f"Only {len(sample)} widths in {survey} lie within {NEAR_M} m of a street. Calibration needs {_FEWEST}. "
            "Check the file's CRS, and that longitude and latitude are not swapped."
        )
    widths = surveyed["width_m"].to_numpy()[sample]
    factor = float(np.median(widths / streets["width_m"].to_numpy()[street]))
    if not _PLAUSIBLE_FACTOR[0] < factor < _PLAUSIBLE_FACTOR[1]:
        raise InputError(f"The widths in {survey} are {factor:.1f} times those found. Check that they are in metres.")
    understood(
        "survey",
        f"{len(sample)} of {counted(len(surveyed), 'width')} lie within {NEAR_M} m of a street. "
        f"They scale all widths by {factor:.2f}.",
    )
    own = pd.Series(widths).groupby(street).median()
    streets = scaled_widths(streets, factor)
    streets.loc[streets.index[own.index], WIDTH_COLUMNS] = np.outer(own, (1, 1 - _SURVEY_ERROR, 1 + _SURVEY_ERROR))
    streets.loc[streets.index[own.index], "width_source"] = "survey"
    return streets, {"factor": factor, "samples": len(sample)}
