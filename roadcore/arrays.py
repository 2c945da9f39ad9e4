"""Names for the array types used throughout. Arrays are indexed by row and column, coordinates are x and y."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
