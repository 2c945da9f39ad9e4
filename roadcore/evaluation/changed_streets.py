"""Sets two years' lines beside each other, metre by metre, and says what became of each stretch.

Place decides what is the same street, so a way that was only split, or given a new id, is no change. Ids then tell a
street that moved from one that was lost and another that was gained.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.graph.matching import NONE, distance_to_lines, pairs_within
from roadcore.graph.polylines import Stations, segments, stations
from roadcore.text import bare

SAME_M, SHORTEST_M = 6.0, 20.0
_STEP_M, _FARTHEST_MOVE_M, _SHORTEST_PART_M = 2.0, 40.0, 8.0
_PARALLEL = np.cos(np.radians(35))
_CROSSING = NONE - 1
"""Stands for a street that only crosses there."""
_NOT_A_STREET = "not a street"


class Side(NamedTuple):
    """One run's streets with stations along them, and its mapped ways that are not counted, all in one metric CRS."""

    streets: gpd.GeoDataFrame
    along: Stations
    others: gpd.GeoDataFrame

    @classmethod
    def of(cls, streets: gpd.GeoDataFrame, ways: gpd.GeoDataFrame) -> "Side":
        """Take a run's streets, and all the ways that it read."""
        ways = ways[ways["highway"].notna()]
        middles = shapely.get_coordinates(ways.interpolate(0.5, normalized=True))
        is_counted = np.isfinite(distance_to_lines(middles, streets.geometry.to_numpy(), 0.5))
        streets, others = (_with_ids(own).reset_index(drop=True) for own in (streets, ways[~is_counted]))
        return cls(streets, stations(streets.geometry.to_numpy(), _STEP_M), others)

    def stretches(self, flags: Mask, labels: Array) -> Iterator[tuple[shapely.LineString, slice]]:
        """Yield the flagged stretches, cut where their label changes."""
        lines = self.streets.geometry.to_numpy()
        is_cut = np.append(False, (np.diff(labels) != 0) & (np.diff(self.along.line) == 0))
        for turn in (0, 1):
            yield from segments(lines, self.along, flags & (is_cut.cumsum() % 2 == turn))


class Stretch(NamedTuple):
    """A row of the layer of differences."""

    change: str
    id: str | None
    name: str | None
    before: str | None
    after: str | None
    geometry: Any


class Matched(NamedTuple):
    """For each station of one side, the other side's line that it is, or `NONE`."""

    street: Array
    other: Array
    """Among the ways that are not counted."""
    moved_m: Array
    """How far off the line of the same id lies, where no street lies in the same place. It is NaN elsewhere."""

    @property
    def is_alone(self) -> Mask:
        """Where the other side has nothing."""
        return np.asarray((self.street == NONE) & (self.other == NONE) & np.isnan(self.moved_m))


def _with_ids(lines: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A run from before `line_id` has only OSM's ids."""
    known = lines.reindex(columns=["line_id", "osm_id", "change_id"]).astype({"osm_id": "Int64"}).astype("str")
    return lines.assign(id=known["line_id"].fillna(known["osm_id"]).fillna(known["change_id"]))


def match(ours: Side, theirs: Side) -> Matched:
    """Find what each of our stations is on the other side."""
    ids = ours.streets["id"].to_numpy()[ours.along.line]
    street, _, is_same_id = _nearest(ours.along, ids, theirs.streets, SAME_M)
    other, _, has_our_id = _nearest(ours.along, ids, theirs.others, SAME_M)
    _, apart_m, is_followed = _nearest(ours.along, ids, theirs.streets, _FARTHEST_MOVE_M, among=street == NONE)
    ids_last = is_same_id.sum() > (street != NONE).sum() / 2  # else the lines were numbered afresh
    # A sidewalk lies as near as a street's old line does, so a path is the same way only by its id, or if right on it.
    is_on_it = np.isfinite(distance_to_lines(ours.along.xy, theirs.others.geometry.to_numpy(), 1.0))
    is_reclassed = (has_our_id & ids_last & ~is_same_id) | ((street == NONE) & (other != NONE) & is_on_it)
    moved_m = np.where(is_followed & ids_last & ~is_reclassed, apart_m, np.nan)
    street = np.where(is_reclassed, NONE, street)
    is_touching = np.isfinite(distance_to_lines(ours.along.xy, theirs.streets.geometry.to_numpy(), SAME_M))
    at_a_junction = is_touching & (street == NONE) & ~is_reclassed & np.isnan(moved_m)
    return Matched(np.where(at_a_junction, _CROSSING, street), np.where(is_reclassed, other, NONE), moved_m)


def _nearest(
    along: Stations, ids: Array, lines: gpd.GeoDataFrame, reach_m: float, among: Mask | None = None
) -> tuple[Array, Array, Mask]:
    """Return each station's parallel line, by its id or else the nearest, how far off it is, and if the id told."""
    asked = np.arange(len(along.xy)) if among is None else np.flatnonzero(among)
    theirs = stations(lines.geometry.to_numpy(), _STEP_M)
    some = replace(along, xy=along.xy[asked], tangent=along.tangent[asked])
    pairs = pairs_within(some, theirs, float(np.hypot(reach_m, _STEP_M / 2)))
    codes = pd.factorize(np.concatenate([ids, lines["id"].to_numpy()]))[0]
    station, line = asked[pairs.one], theirs.line[pairs.other]
    has_id = (codes[station] >= 0) & (codes[station] == codes[len(ids) + line])
    best_last = np.lexsort((-pairs.distance, has_id))
    best_last = best_last[np.abs(pairs.cosine[best_last]) > _PARALLEL]
    pair = np.full(len(along.xy), NONE)
    pair[station[best_last]] = best_last
    step = along.xy[station] - theirs.xy[pairs.other]
    ahead_m = np.abs((step * theirs.tangent[pairs.other]).sum(1))
    has_id &= (ahead_m <= _STEP_M) | (among is None)  # a way that was made longer has not moved
    return np.append(line, NONE)[pair], np.append(pairs.distance, np.nan)[pair], np.append(has_id, False)[pair]


def altered(now: Side, then: Side, extent: BaseGeometry) -> tuple[list[Stretch], Mask, Mask]:
    """Return the stretches that were reclassed, renamed or moved, and each side's stations that the other lacks."""
    found, lost = match(now, then), match(then, now)
    inside, was_inside = (np.asarray(shapely.contains_xy(extent, *side.along.xy.T)) for side in (now, then))
    rows = [*_retagged(now, then.streets, found.street, inside), *_moved(now, found, inside)]
    rows += _recounted(now, then.others, found.other, inside, is_now=True)
    rows += _recounted(then, now.others, lost.other, was_inside, is_now=False)
    return rows, found.is_alone & inside, lost.is_alone & was_inside


def row_of(change: str, street: Any, line: Any, before: str | None = None, after: str | None = None) -> Stretch:
    """Describe a stretch of a street."""
    return Stretch(change, _text(street["id"]), _text(street["name"]), before, after, line)


def _text(cell: Any) -> str | None:
    return None if pd.isna(cell) else str(cell)


def _is_telling(part: shapely.LineString, street: Any) -> bool:
    """Leave out the few metres by which the end of a way has slid along."""
    return bool(part.length >= min(SHORTEST_M, max(_SHORTEST_PART_M, 0.8 * street.geometry.length)))


def _retagged(now: Side, then: gpd.GeoDataFrame, earlier: Array, inside: Mask) -> Iterator[Stretch]:
    """A map that has no classes, or no names, has not changed them. Nor has a road that only the imagery has."""
    for change, column in (("reclassed", "highway"), ("renamed", "name")):
        values = [own[column].mask(own[column] == "road") for own in (now.streets, then)]
        if any(own.isna().all() for own in values):
            continue
        codes = pd.factorize(pd.concat(values).fillna("").map(_spelt_alike))[0]
        is_mapped = pd.concat([now.streets, then])["highway"].notna().to_numpy()
        own, old = now.along.line, len(now.streets) + earlier.clip(0)
        differs = inside & (earlier >= 0) & (codes[own] != codes[old]) & is_mapped[own] & is_mapped[old]
        for part, which in now.stretches(differs, codes[old]):
            street = now.streets.iloc[own[which.start]]
            if _is_telling(part, street):
                yield row_of(
                    change, street, part, _text(then[column].iloc[earlier[which.start]]), _text(street[column])
                )


def _spelt_alike(text: str) -> str:
    return bare(text) or text


def _recounted(side: Side, others: gpd.GeoDataFrame, other: Array, inside: Mask, *, is_now: bool) -> Iterator[Stretch]:
    """Yield the streets that the other side has as ways that are not counted."""
    for part, which in side.stretches(inside & (other != NONE), other):
        street, way = side.streets.iloc[side.along.line[which.start]], others.iloc[other[which.start]]
        if _is_telling(part, street):
            classes = [f"{way['highway']} ({_NOT_A_STREET})", _text(street["highway"])]
            yield row_of("reclassed", street, part, *(classes if is_now else classes[::-1]))


def _moved(now: Side, found: Matched, inside: Mask) -> Iterator[Stretch]:
    for part, which in segments(now.streets.geometry.to_numpy(), now.along, inside & (found.moved_m > 0)):
        if part.length >= SHORTEST_M:
            street = now.streets.iloc[now.along.line[which.start]]
            yield row_of("moved", street, part, None, f"up to {found.moved_m[which].max():.0f} m away")
