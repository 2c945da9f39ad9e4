"""Widths for streets that cannot be measured: from lanes, from a tag, or from the class."""

import re

import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.settings import Width

CLASS_WIDTHS_M = {
    "motorway": 11.0, "trunk": 11.0, "primary": 11.5, "secondary": 10.5, "tertiary": 9.5, "unclassified": 6.5,
    "residential": 7.5, "living_street": 5.5, "service": 4.5, "track": 3.5, "link": 6.5,
}  # fmt: skip
UNKNOWN_M = 7.5
_BESIDE_LANES_M = 1.5
"""Gutters, shoulders and parking, on average."""
ASSUMED = ("lanes", "tag", "class")
"""The values of `width_source` that are not measurements."""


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
    lanes = pd.to_numeric(streets.reindex(columns=["lanes"])["lanes"], errors="coerce").astype(float)
    return np.asarray(lanes.where(lanes.between(1, 12)))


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
    by_lanes = (lanes * settings.lane_m + _BESIDE_LANES_M) ** 0.65 * usual**0.35
    return pd.DataFrame({
        "width_m": np.select(known, [by_lanes, np.sqrt(tagged * usual)], usual),
        "spread": np.select([*known, kind.isin(CLASS_WIDTHS_M)], [0.26, 0.28, 0.3], 0.6),
        "width_source": np.select(known, ["lanes", "tag"], "class"),
    })  # fmt: skip
