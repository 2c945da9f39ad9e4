"""How much of each line is a repaired gap."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from roadcore.arrays import Array
from roadcore.frames import optional

_GAP_OWNER_M = 1.5


def with_repairs(streets: gpd.GeoDataFrame, gaps: Array) -> gpd.GeoDataFrame:
    """Add `repaired_m` and `repaired_at`: how much of each detected line is a repaired gap, and where along it."""
    lines, is_detected = streets.geometry.to_numpy(), (streets["source"] == "detected").to_numpy()
    middles = shapely.line_interpolate_point(np.asarray(gaps, object), 0.5, normalized=True)
    gap, line = shapely.STRtree(lines).query_nearest(middles, max_distance=_GAP_OWNER_M, all_matches=False)
    gap, line = gap[is_detected[line]], line[is_detected[line]]
    length_m, gap_m = shapely.length(lines), shapely.length(gaps[gap])
    middle_m = shapely.line_locate_point(lines[line], middles[gap])
    shares = ((middle_m + np.outer([-0.5, 0.5], gap_m)) / length_m[line]).clip(0, 1)
    spans = pd.Series([f"{start:.5f}-{stop:.5f}" for start, stop in shares.T], dtype="str").groupby(line).agg(" ".join)
    return streets.assign(
        repaired_m=np.minimum(np.bincount(line, gap_m, len(lines)), length_m).round(1),
        repaired_at=spans.reindex(range(len(lines))).array,
    )


def repaired_gaps(streets: gpd.GeoDataFrame) -> Array:
    """Return the stretches that `repaired_at` names, as lines."""
    texts = optional(streets, "repaired_at").astype("str").fillna("").str.split()
    spans = [
        (line, span.split("-")) for line, text in zip(streets.geometry.to_numpy(), texts, strict=True) for span in text
    ]
    return np.array([substring(line, float(a), float(b), normalized=True) for line, (a, b) in spans if a != b], object)
