"""Small helpers for arrays and tables.

Streets come from OSM, from a user's lines, from imagery and from earlier releases' runs. Each has columns of its own,
and a column that is absent means the same as one with no values.
"""

from typing import Any

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
MAPPED = ("osm", "file")
SOURCES = (*MAPPED, "detected", "traced", "drawn")
"""The values of `source`."""


def with_alpha(rgb: Array, valid: Mask) -> Array:
    """Return RGBA, opaque where valid."""
    rgba = cv2.cvtColor(rgb, cv2.COLOR_RGB2RGBA)
    rgba[..., 3] = valid * np.uint8(255)
    return rgba


def distance_to(mask: Array) -> Array:
    """Return each pixel's distance to the nearest true pixel."""
    return cv2.distanceTransform((~mask.astype(bool)).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def ratio(part: Array, whole: Array) -> Array:
    """Divide, and give NaN where the whole is nothing."""
    return np.asarray(part / np.where(whole > 0, whole, np.nan))


def optional(table: pd.DataFrame, column: str) -> pd.Series:
    """Return a column or, if the table lacks it, as many missing values.

    >>> optional(pd.DataFrame({"lanes": [2]}), "width").tolist()
    [nan]
    """
    return table[column] if column in table else pd.Series(np.nan, index=table.index, name=column)


def is_in_the_open(streets: pd.DataFrame) -> Mask:
    """Mark the streets that are not in tunnels, and so take land and can be seen from above."""
    tunnel = optional(streets, "tunnel")
    return (tunnel.isna() | tunnel.astype("str").str.lower().isin(["no", "false", "f", "0", ""])).to_numpy(copy=True)


def is_ramp(streets: pd.DataFrame) -> Mask:
    """Mark the streets whose class is a link, such as `motorway_link`."""
    return optional(streets, "highway").astype("str").str.endswith("_link").to_numpy(bool, copy=True)
