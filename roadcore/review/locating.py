"""Finds, in today's network, the stretches that corrections name. The distances here were set by hand.

A stretch is stored as its line at the time, with its way's id if it had one. It is first carried along with that way:
each of its ends goes to where the way now has it. The streets that then run along it are the stretch. Those of other
ways count only if they lie right on it, as when the way has been split or merged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, optional
from roadcore.geo import WGS84, crs_of, project
from roadcore.graph import polylines
from roadcore.graph.matching import NONE, Alongside, alongside, pieces
from roadcore.graph.polylines import Stations, line_ends
from roadcore.review.history import Correction, Drawn, Entry, Segment, in_words, lines_of
from roadcore.text import counted, listed

SAME_WAY_M, MOVED_M, _OTHER_WAY_M = 25.0, 6.0, 2.5
"""How far off a stretch may be found: on its own way, with no id to go by, and on another way."""
IDENTICAL_M = 0.05
RIVAL_M = 12.0
"""A street that runs this near where a stretch has vanished may be the same one, so nothing can be concluded."""
_NODE_M = 15.0
_SLIVER_M = 8.0
_NO_ID = -1
_BEYOND_MAP_M = 100.0


class Located(NamedTuple):
    """Where some stretches are among some streets."""

    guides: Array
    """Each stretch's line, as carried along with its way."""
    along: Stations
    """Stations on the streets."""
    labels: Array
    """The stretch that each of those is part of, or `NONE`."""
    found_m: Array
    """How much of each stretch has a street on it."""
    contested_m: Array
    """How much of it has none, while a street of its own source runs near."""


class Outcome(StrEnum):
    """The values of `outcome` in the layer `corrections`."""

    APPLIED = "applied"
    NOT_NEEDED = "no longer needed"
    """The sources now have it so, or no longer have its street."""
    OUT_OF_VIEW = "out of view"
    """The run does not cover its ground, or lacks the source that it is about."""
    UNMATCHED = "unmatched"
    """Its street has changed too much to be known again, so none of it is applied."""


@dataclass(frozen=True)
class View:
    """What a run can see. With no `ground`, that is everywhere."""

    extent: BaseGeometry | None = None
    has_map: bool = True
    has_imagery: bool = True
    proposed: Array = field(default_factory=lambda: np.empty(0, object))
    """The new roads that its sources have, counted or not."""

    @classmethod
    def of(cls, covered: BaseGeometry, *, has_map: bool, has_imagery: bool) -> "View":
        """Return a run's view.

        A map's outline follows its streets, and the very streets that it lacks may lie beyond.
        """
        return cls(covered if has_imagery else covered.envelope.buffer(_BEYOND_MAP_M), has_map, has_imagery)

    def reaches(self, lines: Array) -> Mask:
        """Mark the lines that lie on the ground, wholly or in part."""
        if self.extent is None:
            return np.ones(len(lines), bool)
        return np.asarray(shapely.intersects(self.extent, lines))


def is_mapped(streets: pd.DataFrame) -> Mask:
    """Mark the streets that come from the map."""
    return np.asarray(streets["source"].isin(["osm", "file"]))


def way_ids(streets: pd.DataFrame) -> Array:
    """Return each street's OSM id, or -1."""
    return np.asarray(optional(streets, "osm_id").astype("Int64").fillna(_NO_ID), np.int64)


def in_metres(parts: Sequence[Segment | Drawn], streets: gpd.GeoDataFrame) -> Array:
    """Return stored lines in the streets' CRS."""
    lines = np.array([shapely.LineString(part.coordinates) for part in parts], object)
    return np.asarray(project(lines, WGS84, crs_of(streets).to_string()))


def locate(streets: gpd.GeoDataFrame, stretches: Sequence[Segment], any_source: Mask) -> Located:
    """Find stretches among streets of their own source or, for those marked `any_source`, among all."""
    lines, ids, mapped = streets.geometry.to_numpy(), way_ids(streets), is_mapped(streets)
    own_ids = np.array([_NO_ID if stretch.osm_id is None else stretch.osm_id for stretch in stretches], np.int64)
    own_mapped = np.array([stretch.is_mapped for stretch in stretches], bool)
    guides = _carried(in_metres(stretches, streets), own_ids, lines, ids)

    near = alongside(lines, guides, SAME_WAY_M)
    near = near.only((mapped[near.lines] == own_mapped[near.guides]) | any_source[near.guides])
    has_ids = (ids[near.lines] != _NO_ID) & (own_ids[near.guides] != _NO_ID)
    is_own_way = has_ids & (ids[near.lines] == own_ids[near.guides])
    own_way_is_there = np.isin(near.pairs.other, near.pairs.other[is_own_way])
    is_near_enough = near.pairs.distance <= np.where(has_ids, _OTHER_WAY_M, MOVED_M)
    found = near.only(is_own_way | (is_near_enough & ~own_way_is_there)).nearest_lines(slack_m=0.8)

    guide, line = shapely.STRtree(lines).query(guides, "dwithin", IDENTICAL_M)
    may_be = (mapped[line] == own_mapped[guide]) | any_source[guide]
    is_identical = may_be & (shapely.hausdorff_distance(guides[guide], lines[line]) < IDENTICAL_M)
    guide, line = guide[is_identical], line[is_identical]
    labels = found.only(~np.isin(found.guides, guide)).last_guide()
    for own, twin in zip(line, guide, strict=True):
        labels[near.own.of(own)] = twin

    is_found = _has_pair(found) | np.isin(near.guide.line, guide)
    is_contested = ~is_found & _has_pair(near.only(near.pairs.distance <= RIVAL_M))
    found_m, contested_m = (
        np.bincount(near.guide.line, near.guide.span * flags, len(guides)) for flags in (is_found, is_contested)
    )
    return Located(guides, near.own, labels, found_m, contested_m)


def _has_pair(found: Alongside) -> Mask:
    return np.isin(np.arange(len(found.guide.xy)), found.pairs.other)


def _carried(guides: Array, own_ids: Array, lines: Array, ids: Array) -> Array:
    """Return the guides with their ends where their ways now have them. An end that is not found follows the other."""
    guides, rows_of = guides.copy(), pd.Series(ids).groupby(ids).indices
    for number in np.flatnonzero(np.isin(own_ids, ids[ids != _NO_ID])):
        way = lines[rows_of[own_ids[number]]]
        first, last = (_step_to(way, end) for end in line_ends(guides[[number]]).xy[0])
        first, last = (last if first is None else first), (first if last is None else last)
        if first is not None and last is not None:
            carried = warped(guides[number], first, last)
            guides[number] = (
                carried if carried.length > guides[number].length / 2 else warped(guides[number], first, first)
            )
    return guides


def _step_to(way: Array, point: Array) -> Array | None:
    """Return the step from a point to a way's nearest junction or, failing one, straight across to the way."""
    nodes = line_ends(way).xy.reshape(-1, 2)
    away_m = np.hypot(*(nodes - point).T)
    if away_m.min() <= _NODE_M:
        return np.asarray(nodes[away_m.argmin()] - point)
    across = shapely.shortest_line(shapely.Point(point), shapely.multilinestrings(way))
    is_abreast = shapely.length(across) < min(SAME_WAY_M, away_m.min() - 1)
    return np.asarray(shapely.get_coordinates(across)[1] - point) if is_abreast else None


def warped(line: shapely.LineString, first_step: Array, last_step: Array) -> shapely.LineString:
    """Move a line's two ends by some steps, and the points between by as much of each as they are near it.

    >>> warped(shapely.LineString([(0, 0), (5, 0), (10, 0)]), np.array([0, 0]), np.array([0, 4])).wkt
    'LINESTRING (0 0, 5 2, 10 4)'
    """
    points = shapely.get_coordinates(line)
    share = (polylines.distances(points) / max(line.length, 1e-9))[:, None]
    return shapely.LineString(points + (1 - share) * first_step + share * last_step)


def cut_out(streets: gpd.GeoDataFrame, located: Located, wanted: Mask) -> tuple[gpd.GeoDataFrame, Array]:
    """Cut streets where the `wanted` stretches begin and end.

    Return the pieces, and which stretch each is, or `NONE`.
    """
    labels = np.where(np.append(wanted, False)[located.labels], located.labels, NONE)
    cut = pieces(streets.geometry.to_numpy(), located.along, labels, _SLIVER_M)
    return as_rows(streets, cut.line, cut.shape), cut.label


def as_rows(streets: gpd.GeoDataFrame, rows: Sequence[int] | Array, shapes: Array) -> gpd.GeoDataFrame:
    """Return pieces of streets with their streets' columns. A repaired length is shared out among the pieces."""
    whole = streets.iloc[np.asarray(rows, int)].reset_index(drop=True)
    cut = whole.set_geometry(shapes, crs=streets.crs)
    if "repaired_m" not in cut:
        return cut
    return cut.assign(repaired_m=(cut["repaired_m"] * cut.length / whole.length).round(1))


def outcomes_frame(entries: Sequence[Entry], outcomes: Sequence[Outcome], crs: str) -> gpd.GeoDataFrame:
    """Return the layer `corrections`: each entry of the history that is a standing correction, with its outcome."""
    actions = [entry.action for entry in entries if isinstance(entry.action, Correction)]
    texts = {
        "outcome": list(map(str, outcomes)),
        "tool": [action.tool for action in actions],
        "what": list(map(in_words, actions)),
        "who": [entry.who for entry in entries],
        "at": [entry.at for entry in entries],
        "comment": [entry.comment for entry in entries],
    }
    table = {"entry": np.array([entry.number for entry in entries], np.int64)}
    lines = project(np.array([lines_of(action) for action in actions], object), WGS84, crs)
    return gpd.GeoDataFrame(
        table | {name: pd.array(cast(list[str], cells), "str") for name, cells in texts.items()},
        geometry=lines,
        crs=crs,
    )


def unmatched_warnings(corrections: pd.DataFrame) -> Iterator[str]:
    """Yield a warning if any correction is unmatched."""
    if len(entries := corrections.loc[corrections["outcome"] == Outcome.UNMATCHED, "entry"]):
        yield (
            f"Not applied, as the streets have changed too much to be known again: "
            f"{counted(len(entries), 'correction')} "
            f"(history {'entries' if len(entries) > 1 else 'entry'} {listed(entries, 10)}). Mend or retire them under "
            "Correct in the dashboard."
        )
