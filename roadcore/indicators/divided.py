"""Finds divided roads and their side lanes, so that each road counts once."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask, is_ramp
from roadcore.graph.matching import ahead_and_left, pairs_within
from roadcore.graph.polylines import Stations, stations
from roadcore.graph.tags import name_codes
from roadcore.parallel import rows_in_chunks
from roadcore.sources.maps.ways import ROAD_CLASSES

CARRIAGEWAY, SIDE_LANE = 1.0, 2.0
"""What `divided_share` gives to a line that is wholly one or the other. A line counts for 1 less half of that."""
WIDEST_RATIO = 2.0
"""The carriageways of a main road with one name may lie this many times `divided_m` apart."""
_MINOR_RATIO = 1.5
"""Those of a lesser street may lie less far apart: a one-way crescent has one name too, and houses in its middle."""
_UNTAGGED_RATIO = 0.7
"""Lines with no name to go by must lie nearer."""
_STEP_M = 6.0
_PARALLEL = np.cos(np.radians(25))
_LEAST_APART_M = 1.5
_LEAST_SIDE_LANE_M = 4.0
_FORK_M = 60
_MOTORWAY, _TERTIARY = ROAD_CLASSES.index("motorway"), ROAD_CLASSES.index("tertiary")


@dataclass(frozen=True)
class _Roads:
    """What decides whether lines belong together, for each line. Equal codes mean equal tags, and -1 means none."""

    direction: Array
    """1 for one-way along the line, -1 against it, and 0 for two-way."""
    name: Array
    ref: Array
    kind: Array
    rank: Array
    """0 for a motorway, and more for each lesser class."""
    is_link: Mask
    is_ring: Mask
    is_detected: Mask

    @classmethod
    def of(cls, streets: gpd.GeoDataFrame) -> "_Roads":
        tags = streets.reindex(columns=["oneway", "highway", "ref", "junction", "source"]).astype("str")
        ranks = {kind: rank for rank, kind in enumerate(ROAD_CLASSES)}
        return cls(
            direction=tags["oneway"].map({"yes": 1, "-1": -1}).fillna(0).to_numpy(),
            name=name_codes(streets),
            ref=pd.factorize(tags["ref"])[0],
            kind=pd.factorize(tags["highway"])[0],
            rank=tags["highway"].str.removesuffix("_link").map(ranks).fillna(ranks["road"]).to_numpy(),
            is_link=is_ramp(streets),
            is_ring=tags["junction"].isin(["roundabout", "circular"]).to_numpy(),
            is_detected=(tags["source"] == "detected").to_numpy(),
        )

    def only(self, lines: Array) -> "_Roads":
        """Return some of the lines, with codes that do not depend on the others."""
        some = {name: values[lines] for name, values in vars(self).items()}
        for name in ("name", "ref", "kind"):
            some[name] = pd.factorize(np.where(some[name] < 0, np.nan, some[name]))[0]
        return _Roads(**some)

    def have_one_name(self, one: Array, other: Array) -> Mask:
        same_name, same_ref = ((codes[one] >= 0) & (codes[one] == codes[other]) for codes in (self.name, self.ref))
        return np.asarray(same_name | same_ref)

    def are_both_named(self, one: Array, other: Array) -> Mask:
        return np.asarray((self.name[one] >= 0) & (self.name[other] >= 0))


@dataclass(frozen=True)
class _Abreast:
    """Pairs of stations that lie side by side on parallel lines."""

    station: Array
    own: Array
    """The line of `station`."""
    other: Array
    """The line beside it."""
    leftward_m: Array
    """How far to the left of the station that line lies. It is negative to the right."""
    flow: Array
    """Positive if both are one-way in the same direction, negative if opposed, and 0 if either is two-way."""


def divided_share(streets: gpd.GeoDataFrame, within_m: float) -> Array:
    """Return the share of each street that has its opposite carriageway beside it, plus twice that which is side lane.

    Mapped carriageways are one-way, opposed, of one class and not differently named. Two such streets with
    houses between them have different names, or lie too far apart. Detected lines have only their nearness.
    A side lane is a further one-way line of the same road, outside its main carriageway.
    """
    roads, lines = _Roads.of(streets), streets.geometry.to_numpy()
    share = np.zeros(len(streets))
    chosen = np.flatnonzero((roads.is_detected | (roads.direction != 0)) & ~roads.is_ring)
    if not within_m or not len(chosen):
        return share
    namesakes = (roads.direction == 0) & (roads.name >= 0) & np.isin(roads.name, roads.name[chosen])
    others = np.union1d(chosen, np.flatnonzero(namesakes))

    def shares(own: Array, near: Array) -> Array:
        near = others[near]
        return _shares(lines[near], roads.only(near), np.searchsorted(near, chosen[own]), within_m)

    reach_m = WIDEST_RATIO * within_m
    share[chosen] = rows_in_chunks(shares, lines[chosen], lines[others], reach_m=reach_m, empty=np.empty(0))
    # Two detected lines that merely converge are a fork.
    return np.where(roads.is_detected & (share < 0.5) & (share * shapely.length(lines) < _FORK_M), 0, share)


def _shares(lines: Array, roads: _Roads, chosen: Array, within_m: float) -> Array:
    """Return the shares of the chosen ones of some lines, which are all those that could pair with them."""
    along = stations(lines[chosen], _STEP_M)
    reach_m = WIDEST_RATIO * within_m
    if not roads.direction.any():  # then only detected lines pair, which must lie nearer
        reach_m = min(reach_m, 1.1 * _UNTAGGED_RATIO * within_m + _STEP_M)
    pairs = _abreast(along, chosen, lines, roads, reach_m)
    opposed = _opposed(pairs, roads, within_m)
    weight = np.zeros(len(along.xy))
    weight[pairs.station[opposed | _detected_twins(pairs, roads, within_m)]] = CARRIAGEWAY
    weight[pairs.station[_beside_main_road(pairs, roads, opposed, within_m)]] = SIDE_LANE
    return along.mean(weight)


def _abreast(along: Stations, chosen: Array, lines: Array, roads: _Roads, reach_m: float) -> _Abreast:
    """Pair the stations of the chosen lines with those of all the lines."""
    beside = stations(lines, _STEP_M)
    pairs = pairs_within(along, beside, reach_m)
    ahead_m, leftward_m = ahead_and_left(along, beside, pairs)
    is_level = np.abs(ahead_m) < 0.6 * _STEP_M + 0.1 * np.abs(leftward_m)
    abreast = is_level & (np.abs(pairs.cosine) > _PARALLEL) & (np.abs(leftward_m) > _LEAST_APART_M)
    station = pairs.one[abreast]
    own, other = chosen[along.line[station]], beside.line[pairs.other[abreast]]
    flow = pairs.cosine[abreast] * roads.direction[own] * roads.direction[other]
    return _Abreast(station, own, other, leftward_m[abreast], flow)


def _opposed(pairs: _Abreast, roads: _Roads, within_m: float) -> Mask:
    own, other, apart_m = pairs.own, pairs.other, np.abs(pairs.leftward_m)
    is_main = np.minimum(roads.rank[own], roads.rank[other]) <= _TERTIARY
    ratio = np.select([roads.is_link[own] | roads.is_link[other], is_main], [1, WIDEST_RATIO], _MINOR_RATIO)
    by_name = roads.have_one_name(own, other) & (apart_m <= ratio * within_m)
    is_alike = ~roads.are_both_named(own, other) & (roads.kind[own] == roads.kind[other])
    return np.asarray((pairs.flow < 0) & (by_name | (is_alike & (apart_m < _UNTAGGED_RATIO * within_m))))


def _detected_twins(pairs: _Abreast, roads: _Roads, within_m: float) -> Mask:
    are_detected = roads.is_detected[pairs.own] & roads.is_detected[pairs.other] & (pairs.own != pairs.other)
    return np.asarray(are_detected & (np.abs(pairs.leftward_m) < _UNTAGGED_RATIO * within_m))


def _beside_main_road(pairs: _Abreast, roads: _Roads, opposed: Mask, within_m: float) -> Mask:
    """Mark the pairs of a side lane and the main carriageway that it runs beside.

    The main one is two-way, or flows the same way and is of a higher class or lies between the lane and the opposite
    carriageway. A motorway's frontage road is a street in its own right, and a ramp is no side lane.
    """
    own, other, apart_m = pairs.own, pairs.other, np.abs(pairs.leftward_m)
    is_lesser, is_equal = roads.rank[own] > roads.rank[other], roads.rank[own] == roads.rank[other]
    by_name = roads.have_one_name(own, other) & (apart_m <= within_m)
    unnamed = (roads.name[own] < 0) & is_lesser & (apart_m < _UNTAGGED_RATIO * within_m)
    opposite_m = np.zeros(pairs.station.max(initial=0) + 1)
    nearest_last = np.flatnonzero(opposed)[np.argsort(-apart_m[opposed])]
    opposite_m[pairs.station[nearest_last]] = pairs.leftward_m[nearest_last]
    is_between = (opposite_m[pairs.station] / pairs.leftward_m) > 1
    of_one_way = (pairs.flow > 0) & (by_name | unnamed) & (is_lesser | (is_equal & is_between))
    of_two_way = (roads.direction[other] == 0) & by_name & (is_lesser | is_equal)
    is_street = ~roads.is_link[own] & ~roads.is_link[other] & (roads.rank[other] != _MOTORWAY)
    is_apart = (own != other) & (apart_m > _LEAST_SIDE_LANE_M) & (roads.direction[own] != 0)
    return np.asarray((of_one_way | of_two_way) & is_street & is_apart)
