"""Gives streets the widths and the rights of way that a user has surveyed."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.graph.matching import pairs_within
from roadcore.graph.polylines import stations
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.widths import RIGHT_OF_WAY, SURVEY, WidthKind, read_widths, which_unit
from roadcore.text import counted
from roadcore.width.estimates import WIDTH_COLUMNS, scaled_widths

NEAR_M, _FEWEST = 12, 3
_PLAUSIBLE_FACTOR = (0.4, 2.5)
_SURVEY_ERROR = 0.03
_STEP_M = 5.0
_PARALLEL = np.cos(np.radians(30))
_MOST_OF_IT = 0.5
_AS_IF_FEET = {SURVEY: 2.0, RIGHT_OF_WAY: 3.0}
"""Widths with no unit that are this many times the carriageways would be no less likely in feet."""


def calibrate(streets: gpd.GeoDataFrame, survey: Path, columns: Columns) -> tuple[gpd.GeoDataFrame, dict[str, float]]:
    """Scale all widths by the median ratio of the surveyed ones to those found.

    Each point or line of the `survey` is matched to the nearest street, which then takes the surveyed width itself.

    Returns:
        The streets, and the facts of the calibration for the run's manifest.
    """
    surveyed = read_widths(survey, SURVEY, columns).to_crs(crs_of(streets))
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
    _check_unit(surveyed, factor, SURVEY, survey)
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


def _check_unit(given: gpd.GeoDataFrame, ratio: float, kind: WidthKind, source: Path) -> None:
    if ratio > _AS_IF_FEET[kind] and not given["states_unit"].all():
        raise which_unit(source, f"as metres they are {ratio:.1f} times the carriageways")


def with_right_of_way(streets: gpd.GeoDataFrame, source: Path, columns: Columns) -> gpd.GeoDataFrame:
    """Add `right_of_way_m` to each street that a line of the file runs along, or that a point of it is nearest to.

    No carriageway is wider than its right of way, so a width that was measured or assumed wider is cut to it.
    `uncut_width_m` keeps it as it was, for learning how such widths stand to the right of way.
    """
    given = read_widths(source, RIGHT_OF_WAY, columns).to_crs(crs_of(streets)).explode(ignore_index=True)
    lines, is_line = streets.geometry.to_numpy(), (given.length > 0).to_numpy()
    known_m = (
        widths_along(lines, given[is_line]).combine_first(_at(lines, given[~is_line])).reindex(range(len(streets)))
    )
    if known_m.isna().all():
        raise InputError(f"No right of way in {source} lies within {NEAR_M} m of a street. Check the file's CRS.")
    ratio = np.nanmedian(known_m.to_numpy(float) / streets["width_m"].to_numpy())
    _check_unit(given, ratio, RIGHT_OF_WAY, source)
    share = np.average(known_m.notna(), weights=shapely.length(lines))
    understood(RIGHT_OF_WAY.role, f"They give the right of way of {share:.0%} of the street length.")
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
