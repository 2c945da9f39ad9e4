"""Widths and rights of way from a user's own file."""

import re
from pathlib import Path
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.graph.matching import pairs_within
from roadcore.graph.polylines import stations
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
PLAUSIBLE_M = (1.5, 200)
_STEP_M = 5.0
_PARALLEL = np.cos(np.radians(30))
_MOST_OF_IT = 0.5
_AS_IF_FEET = 3.5
"""A right of way is about 1.5 times its carriageway, which in feet looks like 5."""


class WidthColumn(NamedTuple):
    """A kind of width that users bring: its role, its usual columns, the setting for another, and its meaning."""

    role: str
    usual: tuple[str, ...]
    setting: str
    meaning: str


_SURVEY = WidthColumn("survey", _COLUMNS, "survey_width", "each kerb-to-kerb width")
_COLUMN = WidthColumn(
    role="right_of_way",
    usual=("right_of_way_m", "right_of_way", "row_m", "row_width_m", "row_width", "right_of_way_ft", "row_ft"),
    setting="right_of_way",
    meaning="the whole width between the plots",
)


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


def read_right_of_way(source: Path, columns: Columns) -> gpd.GeoDataFrame:
    """Read points or lines with their right of way as `width_m`."""
    given = read_widths(source, _COLUMN, columns)
    if len(odd := given["width_m"][~given["width_m"].between(*PLAUSIBLE_M)]):
        raise InputError(f"{source} has a right of way of {odd.iloc[0]:g} m. Check the value and its unit.")
    return given


def with_right_of_way(streets: gpd.GeoDataFrame, source: Path, columns: Columns) -> gpd.GeoDataFrame:
    """Add `right_of_way_m` to each street that a line of the file runs along, or that a point of it is nearest to.

    No carriageway is wider than its right of way, so a width that was measured or assumed wider is cut to it.
    `uncut_width_m` keeps it as it was, for learning how such widths stand to the right of way.
    """
    given = read_right_of_way(source, columns).to_crs(crs_of(streets)).explode(ignore_index=True)
    lines, is_line = streets.geometry.to_numpy(), (given.length > 0).to_numpy()
    known_m = (
        widths_along(lines, given[is_line]).combine_first(_at(lines, given[~is_line])).reindex(range(len(streets)))
    )
    if known_m.isna().all():
        raise InputError(f"No right of way in {source} lies within {NEAR_M} m of a street. Check the file's CRS.")
    ratio = np.nanmedian(known_m.to_numpy(float) / streets["width_m"].to_numpy())
    if ratio > _AS_IF_FEET and not given["states_unit"].all():
        raise InputError(
            f"The rights of way in {source} name no unit, and as metres they are {ratio:.1f} times the carriageways. "
            "If they are feet, rename their column to right_of_way_ft. If they are metres, rename it to right_of_way_m."
        )
    share = np.average(known_m.notna(), weights=shapely.length(lines))
    understood(_COLUMN.role, f"They give the right of way of {share:.0%} of the street length.")
    limit_m = known_m.to_numpy(float)
    widths = {name: np.fmin(streets[name], limit_m) for name in WIDTH_COLUMNS}
    return streets.assign(right_of_way_m=limit_m, uncut_width_m=streets["width_m"], **widths)


def widths_along(lines: Array, given: gpd.GeoDataFrame) -> pd.Series:
    """Return, by street, the median width of the nearest parallel lines, where they run along most of it."""
    ours, theirs = stations(lines, _STEP_M), stations(given.geometry.to_numpy(), _STEP_M)
    own, other, distance, cosine = pairs_within(ours, theirs, NEAR_M)
    pairs = pd.DataFrame({"own": own, "width_m": given["width_m"].to_numpy()[theirs.line[other]], "distance": distance})
    nearest = pairs[np.abs(cosine) > _PARALLEL].sort_values("distance").drop_duplicates("own")
    by_street = nearest["width_m"].groupby(ours.line[nearest["own"]])
    matched = by_street.count()
    return cast(pd.Series, by_street.median()[matched > _MOST_OF_IT * np.diff(ours.starts)[matched.index]])


def _at(lines: Array, given: gpd.GeoDataFrame) -> pd.Series:
    """Return, by street, the median width of the points that are nearest to it."""
    point, street = shapely.STRtree(lines).query_nearest(given.geometry.to_numpy(), NEAR_M, all_matches=False)
    return pd.Series(given["width_m"].to_numpy()[point]).groupby(street).median()
