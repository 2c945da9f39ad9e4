"""How much of each line is a repaired gap."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array

_GAP_OWNER_M = 1.5


def with_repairs(streets: gpd.GeoDataFrame, gaps: Array) -> gpd.GeoDataFrame:
    """Add `repaired_m`: how much of each detected line is a repaired gap."""
    lines = streets.geometry.to_numpy()
    metres = np.zeros(len(streets))
    if len(gaps) and len(streets):
        middles = shapely.line_interpolate_point(gaps, 0.5, normalized=True)
        gap, line = shapely.STRtree(lines).query_nearest(middles, max_distance=_GAP_OWNER_M, all_matches=False)
        metres = np.minimum(np.bincount(line, shapely.length(gaps[gap]), len(lines)), shapely.length(lines))
    return streets.assign(repaired_m=np.where(streets["source"] == "detected", metres.round(1), 0.0))
