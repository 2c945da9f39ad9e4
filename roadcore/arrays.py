"""The array types used throughout. Arrays are indexed by row and column, coordinates are x and y."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]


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
