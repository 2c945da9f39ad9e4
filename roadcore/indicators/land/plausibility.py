"""Tests the rights of way that a file or a cadastre gives, against the carriageways and the buildings.

One street may be anything: a lane with no sidewalk, or a boulevard. A wrong file is wrong all over a quarter, so each
street is judged by a vote of the known streets nearest to it.
"""

from enum import StrEnum

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.frames import optional


class Misfit(StrEnum):
    """Why a right of way is not believed: the values of `right_of_way_misfit`."""

    NARROW = "narrow"
    """It leaves no room for sidewalks, as a width from kerb to kerb does."""
    WIDE = "wide"
    """It is far wider than the carriageway, as a width in feet is, or a gap between blocks that are set in."""
    BUILT_ON = "built_on"
    """Buildings stand in it, as they do where blocks are set in from the plots."""


_LEAST_SPARE_M, _WIDEST_IN_A_TOWN, _WIDEST_IN_A_QUARTER = 2.5, 1.9, 2.8
"""In the four cadastres with sidewalks, the median street has 4.3 to 6.5 m beside its carriageway, and a right of way
of at most 1.8 times it."""
_AT_THE_WALLS_M = 1.0
_MOST_BUILT_ON, _MOST_NARROW = 0.25, 0.6
_VOTERS = 60


def carriageway_m(streets: gpd.GeoDataFrame) -> Array:
    """Return each carriageway's width as it was measured or assumed, before a right of way cut it down."""
    return np.asarray(optional(streets, "uncut_width_m").astype(float).fillna(streets["width_m"]), float)


def misfits(streets: gpd.GeoDataFrame, right_of_way_m: Array, walls_m: Array) -> Array:
    """Return each street's `Misfit`, or None if its right of way is plausible, unknown, or a reviewer's own.

    Args:
        streets: Lines with their widths and `divided`.
        right_of_way_m: The whole road's, or NaN.
        walls_m: The room between the buildings, or NaN. A right of way that ends at the walls is borne out.
    """
    is_by_hand = optional(streets, "corrected").astype("str").str.contains("right_of_way", na=False).to_numpy()
    is_tested = np.isfinite(right_of_way_m) & ~is_by_hand
    own_m, width_m = right_of_way_m * (1 - streets["divided"].to_numpy() / 2), carriageway_m(streets)
    is_off_walls = ~(np.abs(walls_m - right_of_way_m) <= _AT_THE_WALLS_M)
    is_roomy, is_wide = (is_off_walls & (own_m > n * width_m) for n in (_WIDEST_IN_A_TOWN, _WIDEST_IN_A_QUARTER))
    is_all_roomy = 2 * is_roomy[is_tested].sum() > is_tested.sum()
    is_built_on = walls_m < right_of_way_m - _AT_THE_WALLS_M
    middles = shapely.get_coordinates(streets.geometry.interpolate(0.5, normalized=True))
    # A gap between parcels may take in a square, but a width that was typed is meant for the street alone.
    is_typed = optional(streets, "right_of_way_m").notna().to_numpy()
    found = {
        Misfit.BUILT_ON: _votes(middles, is_tested & np.isfinite(walls_m), is_built_on) > _MOST_BUILT_ON,
        Misfit.WIDE: is_all_roomy | (_votes(middles, is_tested, is_wide) > 0.5) | (is_wide & is_typed),
        Misfit.NARROW: _votes(middles, is_tested, is_off_walls & (own_m - width_m < _LEAST_SPARE_M)) > _MOST_NARROW,
    }
    misfit = np.select([is_tested & rows for rows in found.values()], list(map(str, found)), "").astype(object)
    misfit[misfit == ""] = None
    return misfit


def _votes(places: Array, is_voter: Mask, says_yes: Mask) -> Array:
    """Return for each place the share of the voters nearest to it that say yes."""
    if not is_voter.any():
        return np.zeros(len(places))
    ranks = list(range(1, min(_VOTERS, int(is_voter.sum())) + 1))
    return np.asarray(says_yes[is_voter][KDTree(places[is_voter]).query(places, ranks)[1]].mean(axis=1))
