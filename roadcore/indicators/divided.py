"""Finds divided roads, so that each counts once."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.graph.matching import pairs_within
from roadcore.graph.polylines import left_of, stations

_STEP_M = 6.0
_PARALLEL = np.cos(np.radians(25))
_UNTAGGED_SHARE = 0.7
"""Lines with no tags to go by must lie this much nearer than tagged carriageways."""


def divided_share(streets: gpd.GeoDataFrame, within_m: float) -> Array:
    """Return the share of each street that has its opposite carriageway beside it.

    Mapped carriageways are one-way, opposed, of one class and not differently named. Two such streets with
    houses between them have different names, or lie too far apart. Detected lines have only their nearness.
    """
    share = np.zeros(len(streets))
    tags = streets.reindex(columns=["oneway", "highway", "name", "ref", "junction", "source"])
    direction = tags["oneway"].map({"yes": 1, "-1": -1}).fillna(0).to_numpy()
    detected = (tags["source"] == "detected").to_numpy()
    chosen = np.flatnonzero((detected | (direction != 0)) & ~tags["junction"].isin(["roundabout", "circular"]))
    if not within_m or not len(chosen):
        return share
    lines = streets.geometry.to_numpy()[chosen]
    along = stations(lines, _STEP_M)
    first, second, distance, cosine = pairs_within(along, along, within_m)
    offsets = along.xy[second] - along.xy[first]
    abreast = np.abs((offsets * along.tangent[first]).sum(1)) < 0.6 * _STEP_M + 0.1 * distance
    keep = abreast & (np.abs(cosine) > _PARALLEL) & (np.abs((offsets * left_of(along.tangent[first])).sum(1)) > 1.5)
    first, second, distance, cosine = first[keep], second[keep], distance[keep], cosine[keep]
    a, b = chosen[along.line[first]], chosen[along.line[second]]
    name, ref, kind = (pd.factorize(tags[column])[0] for column in ("name", "ref", "highway"))
    named = (name[a] >= 0) & (name[b] >= 0)
    same_name = (named & (name[a] == name[b])) | ((ref[a] >= 0) & (ref[a] == ref[b]))
    near = distance < _UNTAGGED_SHARE * within_m
    opposed = (cosine * direction[a] * direction[b] < 0) & (same_name | (~named & near & (kind[a] == kind[b])))
    paired = np.zeros(len(along.xy))
    paired[first[opposed | (detected[a] & detected[b] & near & (a != b))]] = 1
    share[chosen] = along.mean(paired)
    # Two detected lines that merely converge are a fork.
    return np.where(detected & (share < 0.5) & (share * shapely.length(streets.geometry.to_numpy()) < 60), 0, share)
