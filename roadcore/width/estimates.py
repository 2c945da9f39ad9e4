"""Widths with their uncertainty, and those that lanes, a tag or the class suggest.

Errors in width grow with the width, so uncertainty is a `spread`: the standard deviation of the width's logarithm.
A spread of 0.1 means about 10% either way.
"""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.arrays import Array, Mask, optional
from roadcore.settings import Width

WIDTH_COLUMNS = ["width_m", "width_low_m", "width_high_m"]
"""A street's width, and the two ends of its interval."""
CLASS_WIDTHS_M = {
    "motorway": 11.0, "trunk": 11.0, "primary": 11.5, "secondary": 10.5, "tertiary": 9.5, "unclassified": 6.5,
    "residential": 7.5, "living_street": 5.5, "service": 4.5, "track": 3.5, "link": 6.5,
    "pedestrian": 6.0, "footway": 2.5, "path": 2.5, "steps": 2.5,
}  # fmt: skip
UNKNOWN_M = 7.5
_GUTTERS_M = 1.5
"""Gutters, shoulders and parking that is not mapped, on average."""
_BESIDE_LANES = (
    ("cycleway", ("lane", "opposite_lane"), 1.8),
    ("cycleway", ("track", "opposite_track"), 1.5),  # wider, but as often beyond the kerb as behind posts
    ("parking", ("lane",), 2.2),
    ("parking:lane", ("parallel", "diagonal", "perpendicular"), 2.2),
)
"""A key, the values that put a strip on one side of the carriageway, and the strip's width."""
_NARROWEST_LANE_M, _SQUEEZED = 2.4, 0.8
ASSUMED = ("lanes", "tag", "class", "second_map")
"""The values of `width_source` that are not measurements."""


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


def scaled_widths(streets: gpd.GeoDataFrame, factor: Array | float) -> gpd.GeoDataFrame:
    """Return the streets with their widths and intervals multiplied, by one factor or by one for each."""
    return streets.assign(**{column: streets[column] * factor for column in WIDTH_COLUMNS})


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


def parse_width(text: object) -> float:
    """Read an OSM width in metres or feet. NaN if it is absent or no street could have it."""
    found = re.fullmatch(r"\s*(\d+(?:[.,]\d+)?)\s*(m|ft|')?\s*(?:(\d+)\")?\s*", str(text))
    if not found:
        return np.nan
    metres = (
        float(found[1].replace(",", ".")) * (0.3048 if found[2] in ("ft", "'") else 1) + int(found[3] or 0) * 0.0254
    )
    return metres if 1.5 <= metres <= 60 else np.nan


def lane_counts(streets: pd.DataFrame) -> Array:
    """Return each street's mapped number of lanes, or NaN."""
    lanes = pd.to_numeric(optional(streets, "lanes"), errors="coerce").astype(float)
    return np.asarray(lanes.where(lanes.between(1, 12)))


def beside_lanes_m(streets: pd.DataFrame) -> Array:
    """Return the width of the cycle lanes and the parking that each street's tags put between its kerbs.

    OSM's `lanes` counts neither.

    >>> tags = ['{"cycleway:right": "lane", "parking:both": "lane"}', '{"cycleway": "separate"}', None]
    >>> beside_lanes_m(pd.DataFrame({"tags": tags, "oneway": "yes"})).round(1).tolist()
    [6.2, 0.0, 0.0]
    """
    table, widths_m = streets.reindex(columns=["tags", "oneway"]).astype("str"), np.zeros(len(streets))
    for row in np.flatnonzero(table["tags"].str.contains('"(?:cycleway|parking)', na=False)):
        tags = json.loads(table["tags"].iloc[row])
        is_oneway = table["oneway"].iloc[row] in ("yes", "-1")
        for key, values, width_m in _BESIDE_LANES:
            plain_sides = ("right",) if is_oneway else ("left", "right")
            for side in ("left", "right"):
                value = tags.get(
                    f"{key}:{side}", tags.get(f"{key}:both", tags.get(key) if side in plain_sides else None)
                )
                widths_m[row] += width_m * (value in values)
    return widths_m


def least_widths_m(streets: pd.DataFrame) -> Array:
    """Return the least width that has room for what the map says is on each street, or NaN if it gives no lanes."""
    return np.asarray(_NARROWEST_LANE_M * lane_counts(streets) + _SQUEEZED * beside_lanes_m(streets))


def assumed_widths(streets: pd.DataFrame, settings: Width) -> pd.DataFrame:
    """Return `width_m`, its relative `spread` and `width_source` for each street.

    The `width` tag often gives the right of way, so it is only averaged with the class's usual width.
    """
    tags = streets.reindex(columns=["highway", "width"])
    kind = tags["highway"].astype("str").str.replace(r".*_link", "link", regex=True)
    usual = kind.map(CLASS_WIDTHS_M).astype(float).fillna(UNKNOWN_M).to_numpy()
    lanes = lane_counts(streets)
    tagged = np.array([parse_width(text) for text in tags["width"]], float)
    known = [np.isfinite(lanes), np.isfinite(tagged)]
    by_lanes = (lanes * settings.lane_m + _GUTTERS_M + beside_lanes_m(streets)) ** 0.65 * usual**0.35
    return pd.DataFrame({
        "width_m": np.select(known, [by_lanes, np.sqrt(tagged * usual)], usual),
        "spread": np.select([*known, kind.isin(CLASS_WIDTHS_M)], [0.26, 0.28, 0.3], 0.6),
        "width_source": np.select(known, ["lanes", "tag"], "class"),
    })  # fmt: skip
