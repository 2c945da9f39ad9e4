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
