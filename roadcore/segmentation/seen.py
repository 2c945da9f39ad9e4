"""How much of a mapped line shows in the road probability, if only faintly."""

from functools import partial

import geopandas as gpd
import numpy as np

from roadcore.arrays import Array, ratio
from roadcore.frames import is_in_the_open
from roadcore.graph.polylines import stations
from roadcore.probability import COVER, LINE, NO_DATA, RoadProbability
from roadcore.segmentation.across import along_lines, look_across

_SHOWN = 0.3
"""A street is shown by the imagery where the road probability near it is above this."""
_STEP_M = 5.0


def seen_share(streets: gpd.GeoDataFrame, probability: RoadProbability, least: float = _SHOWN) -> Array:
    """Return the share of each street along which the imagery shows a road.

    A place counts as shown if the road probability on the line, or a few metres beside it, is over `least`. The share
    is of the part that is in view, so it is NaN for a tunnel and for a street that lies wholly under cloud.
    """
    shown, in_view = along_lines(
        "compare", partial(_shown_and_in_view, least=least), streets.geometry.to_numpy(), probability
    ).T
    return ratio(shown, np.where(is_in_the_open(streets), in_view, 0)).round(3)


def _shown_and_in_view(lines: Array, probability: RoadProbability, least: float) -> Array:
    along = stations(lines, _STEP_M)
    values = look_across(probability, along)
    in_view = values[0, :, COVER] != NO_DATA
    shown = in_view & (values[..., LINE].max(0, initial=0) > 255 * least)
    return np.column_stack([along.mean(shown), along.mean(in_view)])
