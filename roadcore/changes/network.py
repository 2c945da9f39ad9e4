"""The network that is counted: the base streets, and the new roads that are sure enough or were accepted."""

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.changes.conflate import conflate
from roadcore.gaps.stage import with_repairs
from roadcore.graph.matching import share_near
from roadcore.settings import Changes

_CARRIED = ["change_id", "source", "confidence", "width_m", "width_low_m", "width_high_m", "width_source", "geometry"]
_SAME_ROAD_M, _SAME_ROAD_SHARE = 4.0, 0.8


def counted_streets(
    base: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, gaps: Array, settings: Changes
) -> gpd.GeoDataFrame:
    """Join to the `base` streets each new road that was accepted, or that is open and of `count_from` confidence."""
    accepted = changes["status"] == "accepted"
    sure = (changes["status"] == "open") & (changes["confidence"] >= settings.count_from)
    new = changes.loc[(changes["kind"] == "new") & (accepted | sure), _CARRIED]
    return with_repairs(conflate(base, _without_repeats(new)), gaps)


def _without_repeats(new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Drop reviewed roads that lie on one listed before them: a road traced twice is still one road."""
    reviewed = new[new["confidence"] == 1]
    lines = reviewed.geometry.to_numpy()
    on_earlier = [share_near(lines[[index]], lines[:index], _SAME_ROAD_M)[0] for index in range(len(lines))]
    return pd.concat([new[new["confidence"] < 1], reviewed[np.array(on_earlier) <= _SAME_ROAD_SHARE]])
