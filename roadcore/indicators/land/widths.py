"""The width of land that each street stands for, from the best source that it has, with an interval.

A carriageway of a divided road stands for half of the road's right of way, or has a sidewalk on one side.

A given right of way is first tested against the carriageway and the buildings. One street may be anything: a lane with
no sidewalk, or a boulevard. A wrong file is wrong all over a quarter, so each street is judged by a vote of the known
streets nearest to it.
"""

from enum import StrEnum
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from scipy.special import stdtrit

from roadcore.arrays import Array, Mask, optional
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import end_points
from roadcore.notes import understood
from roadcore.settings import LANES, Indicators
from roadcore.text import counted
from roadcore.width.estimates import ASSUMED, WIDTH_COLUMNS

_DEFAULT_LESS_M, _DEFAULT_MORE_M = 2.1, 1.1
"""The least doubt about the default allowance with which the interval holds in `python -m benchmarks land`."""
_SHARED_ERROR = 0.5
"""Errors of single streets partly cancel and partly share a bias, so this much of each one's margin is added up."""
_KNOWN_ERROR = 0.03
_UNLIKE = 0.15
"""The streets that are known may be unlike the others by this share of their width, however many they are."""
_FEWEST_STREETS, _LONGEST_WEIGHT_M = 5, 150.0
_WIDEST_DOUBLED_M, _TRIMMED = 28.0, 0.04
_ODD = 2.0
"""No example counts as more than this many times the usual, for its carriageway: it may take in a square."""
_SIDE_LANE = 0.4
"""A line that stands for less of its road than this is a side lane, which has no sidewalk of its own."""
_OWN_CLASS_FROM = 4
"""A class of street with this many known takes half of its allowance from them, and half from all classes."""
_SAY_IN_USUAL = (1, 0.2, 1e-6)
"""How much minor streets, main streets and divided roads weigh in the allowance that all classes are drawn towards."""
_MAIN = "motorway|trunk|primary|secondary|tertiary"
_NARROWEST_M = 2.5
_LINK_M = 50.0
_UNCHARTED_M = 1500.0
"""So much joined street inside parcels is a quarter that the cadastre does not know of, and no private lane."""
_LEAST_SPARE_M, _WIDEST_IN_A_TOWN, _WIDEST_IN_A_QUARTER = 2.5, 1.9, 2.8
"""In the four cadastres with sidewalks, the median street has 4.3 to 6.5 m beside its carriageway, and a right of way
of at most 1.8 times it."""
_AT_THE_WALLS_M = 1.0
_MOST_BUILT_ON, _MOST_NARROW = 0.25, 0.6
_VOTERS = 60


class Basis(StrEnum):
    """What a street's land rests on: the values of `right_of_way_source`."""

    PARCELS = "parcels"
    GIVEN = "given"
    LEARNT = "learnt"
    DEFAULT = "default"
    BUILDINGS = "buildings"
    """An allowance, learnt or not, that the buildings have narrowed."""
    LANE = "lane"
    """An alley, a path or a track, which has no sidewalks."""
    IN_PARCEL = "in_parcel"
    """The street runs through a parcel, and has no land of its own."""
    BRIDGE = "bridge"
    """It leaves the parcels on a bridge, and what lies under it is a river or a railway."""


class Allowance(NamedTuple):
    """For each street: the metres beside the carriageway on each side, and how much less and more they may be."""

    side_m: Array
    less_m: Array
    more_m: Array
    of_width_margin: float
    """How much of the carriageway's own margin adds to that doubt. Learning makes up for any bias in widths."""


class Misfit(StrEnum):
    """Why a right of way is not believed: the values of `right_of_way_misfit`."""

    NARROW = "narrow"
    """It leaves no room for sidewalks, as a width from kerb to kerb does."""
    WIDE = "wide"
    """It is far wider than the carriageway, as a width in feet is, or a gap between blocks that are set in."""
    BUILT_ON = "built_on"
    """Buildings stand in it, as they do where blocks are set in from the plots."""


def with_land_widths(
    streets: gpd.GeoDataFrame,
    settings: Indicators,
    *,
    parcels: pd.DataFrame | None = None,
    buildings: pd.DataFrame | None = None,
    learn: bool = False,
) -> gpd.GeoDataFrame:
    """Add `land_width_m` with its low and high ends, `right_of_way_m` where it is known, and `right_of_way_source`.

    A carriageway is narrowed to its land if that is known, or if its own width was only assumed. A right of way that
    fails its tests has a `right_of_way_misfit`, and an interval that takes in the default allowance's.

    Args:
        streets: Lines with their widths and `divided`, and any `right_of_way_m` that was given.
        settings: The counting rules, which hold the default allowance.
        parcels: The room that city blocks leave each street, from `room_between`.
        buildings: The same for buildings.
        learn: Whether the streets with a known right of way set the allowance of the others.
    """
    share = 1 - streets["divided"].to_numpy() / 2
    given_m = optional(streets, "right_of_way_m").to_numpy(float)
    measured_m = _with_links(streets, _room(parcels, "between_m", len(streets)), np.isnan(given_m))
    is_measured, is_given = np.isfinite(measured_m), np.isfinite(given_m)
    known_m = np.where(is_measured, measured_m, given_m)
    is_known = is_measured | is_given

    in_parcel = _runs_through_parcels(streets, _room(parcels, "inside_share", len(streets)) > 0.5)
    between_walls_m = _room(buildings, "between_m", len(streets))
    misfit = misfits(streets, known_m, between_walls_m)
    examples_m = _examples_m(given_m * share, share, parcels)
    # As many of the other streets will run through parcels as of these, so those are examples of no land at all.
    can_learn = learn and np.isfinite(examples_m).sum() >= _FEWEST_STREETS
    learnt = _learnt_allowance(streets, np.where(in_parcel & ~is_known, 0, examples_m)) if can_learn else None
    walls_m, default = between_walls_m * share.clip(_SIDE_LANE), _default_allowance(streets, settings)
    is_lane, allowance = optional(streets, "highway").isin(LANES).to_numpy(), learnt or default
    allowance = allowance._replace(side_m=allowance.side_m * ~is_lane, less_m=allowance.less_m * ~is_lane)
    allowed_m, is_walled_in = _allowed_m(streets, allowance, walls_m)
    instead_m = np.where(pd.notna(misfit), _allowed_m(streets, default, walls_m)[0], np.nan)
    streets = _narrowed(streets, np.where(is_known, measured_m, allowed_m[0]))

    error = _KNOWN_ERROR * np.array([[0], [-1], [1]])
    by_right_of_way_m = np.maximum(known_m * share, streets["width_m"].to_numpy()) * (1 + error)
    off_land = _bridges_from(streets, is_measured)
    landless_m = allowed_m[0] * np.array([[0], [0], [1]])
    land_m, low_m, high_m = np.select([is_known, in_parcel | off_land], [by_right_of_way_m, landless_m], allowed_m)
    bases = {
        Basis.PARCELS: is_measured,
        Basis.GIVEN: is_given,
        Basis.IN_PARCEL: in_parcel,
        Basis.BRIDGE: off_land,
        Basis.BUILDINGS: is_walled_in,
        Basis.LANE: is_lane,
    }
    basis = np.select(list(bases.values()), list(map(str, bases)), str(Basis.LEARNT if learnt else Basis.DEFAULT))
    return streets.assign(
        right_of_way_m=known_m,
        right_of_way_source=pd.array(basis, "str"),
        right_of_way_misfit=pd.array(misfit, "str"),
        land_width_m=land_m,
        land_width_low_m=np.fmin(low_m, instead_m[1]),
        land_width_high_m=np.fmax(high_m, instead_m[2]),
    )


def _allowed_m(streets: gpd.GeoDataFrame, allowance: Allowance, walls_m: Array) -> tuple[Array, Mask]:
    """Return each street's land by an allowance with its low and high ends, (3, street), and where walls narrow it."""
    width_m, low_m, high_m = streets.reindex(columns=WIDTH_COLUMNS).to_numpy(float).T
    sides = 2 - streets["divided"].to_numpy()
    is_assumed = optional(streets, "width_source").isin(ASSUMED)
    least_m = np.where(is_assumed, np.minimum(_NARROWEST_M, width_m), width_m)
    land_m, walls_m = np.maximum(width_m + sides * allowance.side_m, least_m), np.maximum(walls_m, least_m)
    below_m = np.hypot(allowance.of_width_margin * np.nan_to_num(width_m - low_m), sides * allowance.less_m)
    above_m = np.hypot(allowance.of_width_margin * np.nan_to_num(high_m - width_m), sides * allowance.more_m)
    ends_m = np.array([land_m, (land_m - below_m).clip(0), land_m + above_m])
    return np.fmin(ends_m, walls_m * np.array([[1], [1 - _UNLIKE], [1 + _UNLIKE]])), walls_m < land_m


def _narrowed(streets: gpd.GeoDataFrame, limit_m: Array) -> gpd.GeoDataFrame:
    """Cut carriageways that are wider than a limit down to it, unless a person gave their width."""
    is_by_a_person = optional(streets, "width_source").isin(["reviewer", "survey"])
    is_too_wide = (streets["width_m"] > limit_m) & ~is_by_a_person
    limit_m = np.where(is_too_wide, limit_m, np.nan)
    return streets.assign(**{name: np.fmin(streets[name], limit_m) for name in WIDTH_COLUMNS if name in streets})


def _room(room: pd.DataFrame | None, column: str, count: int) -> Array:
    return np.full(count, np.nan) if room is None else room[column].to_numpy()


def _default_allowance(streets: gpd.GeoDataFrame, settings: Indicators) -> Allowance:
    side_m, less_m, more_m = (np.full(len(streets), m) for m in (settings.sidewalk_m, _DEFAULT_LESS_M, _DEFAULT_MORE_M))
    return Allowance(side_m, less_m, more_m, _SHARED_ERROR)


def _examples_m(given_m: Array, share: Array, parcels: pd.DataFrame | None) -> Array:
    """Return the width of land of each street that can be learnt from, and else NaN.

    Where too few streets have parcels on both sides, twice the room on one side serves too. That may be a strip at the
    cadastre's edge, so it is left out if it is very wide.
    """
    each_m = _room(parcels, "each_m", len(share))
    examples_m = np.where(share > _SIDE_LANE, np.where(np.isfinite(each_m), each_m, given_m), np.nan)
    doubled_m = np.where(share == 1, 2 * _room(parcels, "one_side_m", len(share)), np.nan)
    if np.isfinite(examples_m).sum() >= _FEWEST_STREETS or np.isnan(doubled_m).all():
        return examples_m
    doubled_m[np.abs(doubled_m) > _WIDEST_DOUBLED_M] = np.nan
    return np.where(np.isfinite(examples_m), examples_m, doubled_m)


def _learnt_allowance(streets: gpd.GeoDataFrame, examples_m: Array) -> Allowance:
    """Learn from the streets whose right of way is known what it adds to a carriageway.

    It is a mean by length, as land adds up by length, and it is drawn towards that of the street's own class. It is
    less than 0 where streets are narrower than their assumed carriageways. Its doubt is the 95% interval of the mean,
    together with an allowance for the known streets being unlike the rest.
    """
    share, is_known = 1 - streets["divided"].to_numpy() / 2, np.isfinite(examples_m)
    width_m, share = carriageway_m(streets), share.clip(_SIDE_LANE)
    examples_m = examples_m.clip(
        max=_ODD * np.median(np.abs(examples_m[is_known & (examples_m != 0)])) * width_m / np.median(width_m)
    )
    side_m = ((examples_m - width_m) / (2 * share))[is_known]
    side_m = side_m.clip(*np.quantile(side_m, [_TRIMMED, 1 - _TRIMMED]))
    weight = (share * streets.length.to_numpy().clip(max=_LONGEST_WEIGHT_M))[is_known]
    is_main = optional(streets, "highway").astype("str").str.match(_MAIN, na=False).to_numpy()
    kind = np.select([share < 0.75, is_main], [2, 1], 0)

    usual_m = np.average(side_m, weights=weight * np.take(_SAY_IN_USUAL, kind[is_known]))
    prior = _OWN_CLASS_FROM * weight.mean()
    sums, weights = (np.bincount(kind[is_known], values, 3) for values in (weight * side_m, weight))
    learnt_m = ((sums + prior * usual_m) / (weights + prior))[kind]

    effective = weight.sum() ** 2 / (weight**2).sum()
    spread_m = np.sqrt(np.average((side_m - learnt_m[is_known]) ** 2, weights=weight))
    sampling_m = stdtrit(max(effective - 1, 1), 0.975) * spread_m / np.sqrt(effective)
    doubt_m = np.hypot(sampling_m, _UNLIKE * (width_m / (2 * share) + learnt_m))
    if not is_known.all():
        understood(
            "right_of_way",
            f"By {counted(is_known.sum(), 'street')}, the right of way reaches {usual_m:+.1f} m beyond each side of "
            "the carriageway. That allowance serves where it is not known.",
        )
    return Allowance(learnt_m, doubt_m, doubt_m, 0)


def _end_nodes(streets: gpd.GeoDataFrame) -> Array:
    """Number the nodes, and return those at the ends of each street: (street, 2)."""
    ends = end_points(streets.geometry.to_numpy())
    return np.asarray(np.unique(np.concatenate(ends), axis=0, return_inverse=True)[1].reshape(2, -1).T)


def _with_links(streets: gpd.GeoDataFrame, measured_m: Array, may_take: Mask) -> Array:
    """Give a short street inside a junction, whose transects meet no parcel, the narrowest measured at its ends."""
    if np.isnan(measured_m).all():
        return measured_m
    nodes = _end_nodes(streets)
    narrowest_m = np.full(nodes.max() + 1, np.nan)
    np.fmin.at(narrowest_m, nodes.ravel(), np.repeat(measured_m, 2))
    is_link = may_take & np.isnan(measured_m) & (streets.length.to_numpy() < _LINK_M)
    is_link &= streets.reindex(columns=["tunnel", "bridge"]).isna().all(axis=1).to_numpy()
    return np.where(is_link, narrowest_m[nodes].min(axis=1), measured_m)


def _runs_through_parcels(streets: gpd.GeoDataFrame, is_inside: Mask) -> Mask:
    """Mark the lanes inside parcels. A whole network inside them is not marked, and so takes the allowance."""
    if not is_inside.any():
        return is_inside
    nodes = _end_nodes(streets)
    group = linked_groups(nodes[is_inside], nodes.max() + 1)[nodes[:, 0]]
    joined_m = np.bincount(group, streets.length.to_numpy() * is_inside)
    return np.asarray(is_inside & (joined_m[group] < _UNCHARTED_M))


def _bridges_from(streets: gpd.GeoDataFrame, is_charted: Mask) -> Mask:
    """Mark the bridges that lead on, alone or one after another, from near a street between parcels."""
    is_bridge = optional(streets, "bridge").notna().to_numpy()
    if not is_charted.any() or not is_bridge.any():
        return np.zeros(len(streets), bool)
    nodes = _end_nodes(streets)
    group = linked_groups(nodes[is_bridge], nodes.max() + 1)
    lines = streets.geometry.to_numpy()
    near = shapely.STRtree(lines[is_charted]).query(lines[is_bridge], "dwithin", _LINK_M)[0]
    return np.asarray(is_bridge & np.isin(group[nodes[:, 0]], group[nodes[is_bridge][near, 0]]))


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
