"""Scales widths to agree with a few that were surveyed."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from roadcore.errors import InputError
from roadcore.settings import Columns
from roadcore.sources.tables import parse_numbers
from roadcore.sources.vectors import LINES, POINTS, read_vectors
from roadcore.text import find_column

_NEAR_M, _FEWEST = 12, 3
_WIDTHS = ["width_m", "width_low_m", "width_high_m"]


def calibrate(streets: gpd.GeoDataFrame, survey: Path, columns: Columns) -> tuple[gpd.GeoDataFrame, dict[str, float]]:
    """Scale all widths by the median ratio of surveyed to found. A surveyed street takes its surveyed width."""
    frame = read_vectors(survey, POINTS, LINES, crs=columns.crs).to_crs(streets.crs)
    column = find_column(list(map(str, frame.columns)), None, ("width_m", "width"), str(survey))
    if column is None:
        raise InputError(f"{survey} has no width_m column. Add one with each kerb-to-kerb width in metres.")
    widths = np.array(parse_numbers(frame[column], str(survey), columns.decimal), float)
    places = np.array([g.interpolate(0.5, normalized=True) if g.length else g.centroid for g in frame.geometry])[
        widths > 0
    ]
    sample, street = shapely.STRtree(streets.geometry.to_numpy()).query_nearest(places, _NEAR_M, all_matches=False)
    if len(sample) < _FEWEST:
        raise InputError(
            f"Only {len(sample)} widths in {survey} lie within {_NEAR_M} m of a street. Calibration needs {_FEWEST}."
        )
    widths = widths[widths > 0][sample]
    factor = float(np.median(widths / streets["width_m"].to_numpy()[street]))
    if not 0.4 < factor < 2.5:
        raise InputError(f"The widths in {survey} are {factor:.1f} times those found. Check that they are in metres.")
    streets = streets.copy()
    streets[_WIDTHS] *= factor
    streets.loc[streets.index[street], _WIDTHS] = widths[:, None] * (1, 0.97, 1.03)
    streets.loc[streets.index[street], "width_source"] = "survey"
    return streets, {"factor": factor, "samples": len(sample)}
