"""The City Prosperity Index's scores, from 0 to 100."""

import numpy as np
import pandas as pd

from roadcore.arrays import Mask
from roadcore.settings import Indicators
from roadcore.translation import N_

BANDS = (
    (80, N_("very solid")),
    (70, N_("solid")),
    (60, N_("moderately solid")),
    (50, N_("moderately weak")),
    (40, N_("weak")),
    (0, N_("very weak")),
)
STREET_SCORES = ["intersection_density_score", "street_density_score", "land_allocated_score"]


def band(score: float) -> str | None:
    """Name the band of a score."""
    return next((name for floor, name in BANDS if score >= floor), None)


def _peaked(value: pd.Series, target: float) -> pd.Series:
    return (100 * (1 - (value - target).abs() / target)).clip(lower=0)


def with_scores(table: pd.DataFrame, settings: Indicators, *, unscored: Mask | None = None) -> pd.DataFrame:
    """Add the scores, urban form (the mean of the three street scores) and its band.

    Rows marked `unscored` get no street scores.
    """
    low, high = settings.land_range_pct
    table = table.assign(
        intersection_density_score=(100 * table["intersection_density"] / settings.intersection_target).clip(upper=100),
        street_density_score=_peaked(table["street_density"], settings.street_target),
        land_allocated_score=(100 * (table["land_allocated_pct"] - low) / (high - low)).clip(0, 100),
    )
    if unscored is not None:
        table.loc[unscored, STREET_SCORES] = np.nan
    table["urban_form_score"] = table[STREET_SCORES].mean(axis=1, skipna=False)
    table["band"] = pd.array([band(score) for score in table["urban_form_score"]], "str")
    if "population_density" in table:
        table["population_density_score"] = _peaked(table["population_density"], settings.population_target)
    if "economic_density" in table:
        table["economic_density_score"] = np.minimum(100 * table["economic_density"] / settings.economic_target, 100)
    return table
