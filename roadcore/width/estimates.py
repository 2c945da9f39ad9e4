"""Widths with their uncertainty.

Errors in width grow with the width, so uncertainty is a `spread`: the standard deviation of the width's logarithm.
A spread of 0.1 means about 10% either way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from roadcore.arrays import Array, Mask

WIDTH_COLUMNS = ["width_m", "width_low_m", "width_high_m"]
"""A street's width, and the two ends of its interval."""


def scaled_widths(streets: gpd.GeoDataFrame, factor: Array | float) -> gpd.GeoDataFrame:
    """Return the streets with their widths and intervals multiplied, by one factor or by one for each."""
    return streets.assign(**{column: streets[column] * factor for column in WIDTH_COLUMNS})


class RoadWidth(NamedTuple):
    """One road's width, pooled from its strips, and how much they disagree. Both are NaN if it is unknown."""

    width_m: float
    spread: float


UNKNOWN = RoadWidth(np.nan, np.nan)


class Estimate(NamedTuple):
    """The width of each of many lines, NaN where it is unknown, and its spread."""

    width_m: Array
    spread: Array

    @property
    def known(self) -> Mask:
        """Which lines have a width."""
        return np.asarray(np.isfinite(self.width_m))

    def otherwise(self, other: "Estimate") -> "Estimate":
        """Fill in the unknown widths from another estimate."""
        return Estimate(
            width_m=np.where(self.known, self.width_m, other.width_m),
            spread=np.where(self.known, self.spread, other.spread),
        )


def combine(estimates: Sequence[Estimate]) -> Estimate:
    """Average estimates of the same lines in logarithms, each weighed by the inverse of its variance.

    Their errors are related, so together they are taken to be no surer than the best of them.

    >>> sure = Estimate(np.array([8.0, np.nan]), np.array([0.1, np.nan]))
    >>> vague = Estimate(np.array([12.0, 12.0]), np.array([0.3, 0.3]))
    >>> both = combine([sure, vague])
    >>> both.width_m.round(1).tolist(), both.spread.round(2).tolist()
    ([8.3, 12.0], [0.1, 0.3])
    """
    logs = np.log([estimate.width_m for estimate in estimates])
    spreads = np.array([estimate.spread for estimate in estimates])
    weights = np.where(np.isfinite(logs), np.nan_to_num(spreads, nan=1) ** -2.0, 0)
    known = weights.any(0)
    total = np.where(known, weights.sum(0), np.nan)
    best = np.where(known, weights.max(0), np.nan)
    return Estimate(width_m=np.exp((weights * np.nan_to_num(logs)).sum(0) / total), spread=best**-0.5)
