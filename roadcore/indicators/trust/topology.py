"""Faults that a network shows by itself: lines that fail to meet, lines drawn twice, and lanes that are left out."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.blocks import in_chunks
from roadcore.frames import is_in_the_open, is_ramp
from roadcore.graph.levels import crossing_on_one_level, is_structure, levels
from roadcore.graph.loose_ends import goes_on, near_misses
from roadcore.graph.matching import Pairs, chosen_pairs_within
from roadcore.graph.polylines import left_of, stations
from roadcore.indicators.trust.marks import Marks, is_far_from
from roadcore.sources.maps.ways import PATHS, is_lane

_GAP_M = 10.0
"""A dead end that stops this near another street, and points at it, has probably failed to meet it."""
_STEP_M = 6.0
_SIDE_BY_SIDE_M = 12.0
_PARALLEL = np.cos(np.radians(12))
_SHORTEST_DOUBLE_M = 30.0
"""Streets that fork at a sharp angle run side by side for less than this."""
_ROADSIDE_M = 20.0
"""A way this near a street is its sidewalk or a mere link to it."""
_LANE_STEP_M = 15.0


def unjoined(streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame | None) -> Marks:
    """Mark the ends that nearly meet a street, and the streets that cross on one level without a junction.

    A dead end that goes on as a path or a drive is a real one.
    """
    is_open = ~is_structure(streets)
    lines, level = streets.geometry.to_numpy(), levels(streets)
    misses = near_misses(lines, _GAP_M)
    tips = misses.tip[is_open[misses.line] & is_open[misses.target] & (level[misses.line] == level[misses.target])]
    if others is not None:
        tips = tips[~goes_on(tips, others.geometry.to_numpy())]
    one, other = crossing_on_one_level(lines, level, among=is_open)
    crossings = shapely.get_coordinates(shapely.intersection(lines[one], lines[other]))
    return Marks.at(np.concatenate([tips, crossings]))


def doubled(streets: gpd.GeoDataFrame) -> Marks:
    """Mark the length that counts twice, as it runs close beside another line and is not one of a divided road's two.

    Ramps, bridges and tunnels run beside other roads by design, and are left out.
    """
    ramps = is_ramp(streets)
    plain = streets[~ramps & ~is_structure(streets)]
    lines, weights = plain.geometry.to_numpy(), 1 - plain["divided"].to_numpy() / 2

    def marks(own: Array, near: Array) -> Marks:
        return _doubled(lines[near], weights[near], np.searchsorted(near, own))

    return Marks.joined(found for _, found in in_chunks(marks, lines, lines, reach_m=_SIDE_BY_SIDE_M))


def _doubled(lines: Array, weights: Array, own: Array) -> Marks:
    """Mark what some lines count for beyond their share, where they and the lines beside them add up to over one."""
    along, beside = stations(lines[own], _STEP_M), stations(lines, _STEP_M)

    def are_abreast(near: Pairs) -> Mask:
        offsets, tangents = beside.xy[near.other] - along.xy[near.one], along.tangent[near.one]
        ahead_m, apart_m = (np.abs(np.einsum("ij,ij->i", offsets, axis)) for axis in (tangents, left_of(tangents)))
        is_other = own[along.line[near.one]] != beside.line[near.other]
        is_level = ahead_m <= beside.span[near.other] / 2
        return np.asarray(is_other & is_level & (apart_m <= _SIDE_BY_SIDE_M) & (np.abs(near.cosine) > _PARALLEL))

    pairs = chosen_pairs_within(along, beside, _SIDE_BY_SIDE_M + _STEP_M, are_abreast)
    weight = weights[own[along.line]]
    together = weight + np.bincount(pairs.one, weights[beside.line[pairs.other]], len(weight))
    excess = np.where(together > 1, 1 - 1 / np.maximum(together, 1), 0)
    share_beside = along.mean(excess > 0)
    is_long = (share_beside > 0.5) | (share_beside * shapely.length(lines[own]) >= _SHORTEST_DOUBLE_M)
    return Marks.at(along.xy, excess * weight * along.span * is_long[along.line])


def lanes_left_out(streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame) -> tuple[Marks, Marks]:
    """Mark the lanes that the street classes leave out, away from the side of any street: all, and the alleys alone.

    Parks and forests are full of paths and tracks, so it takes many more of those to mean anything.
    """
    lanes = others[is_lane(others) & is_in_the_open(others)]
    along = stations(lanes.geometry.to_numpy(), _LANE_STEP_M)
    metres = along.span * is_far_from(along.xy, streets.geometry.to_numpy(), _ROADSIDE_M)
    is_alley = ~lanes["highway"].isin([*PATHS, "track", "pedestrian"]).to_numpy()
    return Marks.at(along.xy, metres), Marks.at(along.xy, metres * is_alley[along.line])
