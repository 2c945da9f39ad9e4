"""Gives streets their right of way, the whole width between the plots, from a file of the user's."""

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
from roadcore.width.calibrate import NEAR_M, WidthColumn, read_widths
from roadcore.width.estimates import WIDTH_COLUMNS

_COLUMN = WidthColumn(
    role="right_of_way",
    usual=("right_of_way_m", "right_of_way", "row_m", "row_width_m", "row_width", "right_of_way_ft", "row_ft"),
    setting="right_of_way",
    meaning="the whole width between the plots",
)
PLAUSIBLE_M = (1.5, 200)
_STEP_M = 5.0
_PARALLEL = np.cos(np.radians(30))
_MOST_OF_IT = 0.5
_AS_IF_FEET = 3.5
"""A right of way is about 1.5 times its carriageway, which in feet looks like 5."""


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
    known_m = _along(lines, given[is_line]).combine_first(_at(lines, given[~is_line])).reindex(range(len(streets)))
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


def _along(lines: Array, given: gpd.GeoDataFrame) -> pd.Series:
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
