"""Sets the counted network beside the imagery's own, or a second map's, like with like and place by place.

Two networks of one length may be wrong in different places, so their totals are not compared. What is counted and not
seen bounds how much too high a figure can be, and what is seen and not counted bounds how much too low.

A person's word stands for a second source: a road that was accepted or drawn needs no other, and a line that was
rejected or removed is not missing. A road that only the imagery has, or that the map copied from it, is not borne out
by that same imagery.

The distances were set by hand, on the sound maps of Somerville and the Massachusetts tiles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask, is_in_the_open
from roadcore.graph.matching import pairs_within
from roadcore.graph.polylines import Stations, line_ends, stations
from roadcore.graph.tags import is_structure
from roadcore.indicators.intersections import find_intersections
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust.marks import Kind, Marks, is_near
from roadcore.parallel import gathered, in_chunks
from roadcore.probability import RoadProbability
from roadcore.profiles import seen_share
from roadcore.sources.maps.ways import PATHS, is_lane

_STEP_M = 4.0
_PARALLEL = np.cos(np.radians(35))
_SAME_ROAD_M, _WIDEST_REACH_M = 7.0, 14.0
"""Two parallel lines this near are one road. Those of a wide road may lie farther apart, up to the second."""
_BEYOND_KERB_M = 2.0
_SAME_PATH_M = 3.0
"""A footway explains only a line right on it, as mapped sidewalks lie close to the street between them."""
_SHORTEST_STREET_M = 25.0
"""A shorter dead end in the imagery is taken for a drive or a gateway."""
_ON_STREET_M = 2.0
_SAME_JUNCTION_M = 20.0
_ARM_FROM_M, _ARM_TO_M = 10.0, 22.0
"""A junction's arms are looked for between these distances from it, which is clear of the road that they leave."""
_FAINT = 0.06
"""The road probability that shows an arm. The model draws no line along a narrow court, but seldom misses it wholly.
At most 2% of the ground beside the roads reaches it, by `python -m benchmarks fit_model_limits`."""
_SURE = 0.85
"""The mean probability of a line that is not counted, from which its junction is taken to be missing."""
_THREE_ARMS = 2.75
"""Each carriageway of a divided road is half an arm, or a little more."""


@dataclass(frozen=True)
class Agreement:
    """What two sources, and reviewers, say of one piece of ground."""

    counted: CountedNetwork
    detected: CountedNetwork
    probability: RoadProbability
    others: gpd.GeoDataFrame
    """The map's ways that are no streets."""
    dismissed: Array
    """The lines that reviewers have rejected or removed."""
    is_alone: Mask
    """For each counted street, whether it comes from the imagery alone: nobody reviewed it, or the map copied it."""
    is_reviewed: Mask
    """For each counted street, whether a reviewer put it where it is."""


def compare_sources(agreement: Agreement) -> dict[Kind, Marks]:
    """Mark the streets and the junctions that the sources do not both have."""
    streets, found = agreement.counted.streets, agreement.detected.streets
    is_alone = agreement.is_alone | ~is_in_the_open(streets)
    counted = _lines_table(streets, is_alone=is_alone, is_reviewed=agreement.is_reviewed)
    is_wide = found["width_m"] >= streets["width_m"].median()
    detected = _lines_table(found, is_stub=_is_stub(found), is_wide=is_wide, is_sure=found["confidence"] >= _SURE)

    marks = {Kind.STREET_UNSEEN: Marks.joined(found for _, found in _in_chunks(_unseen, counted, detected))}
    chunks = _in_chunks(_uncounted, detected, counted, _other_lines(agreement))
    blocks, results = [own for own, _ in chunks], [result for _, result in chunks]
    for place, kind in enumerate((Kind.STREET_MISSING, Kind.STREET_AS_LANE, Kind.LANE_SEEN)):
        marks[kind] = Marks.joined(result[place] for result in results)
    is_street_like = gathered(blocks, (result[-1] for result in results), np.empty(0, bool))
    marks[Kind.JUNCTION_UNSEEN] = _unseen_junctions(agreement)
    marks[Kind.JUNCTION_MISSING] = _missing_junctions(agreement, found[is_street_like])
    return marks


def _lines_table(streets: gpd.GeoDataFrame, **columns: Array | pd.Series) -> gpd.GeoDataFrame:
    reach_m = (streets["width_m"] / 2 + _BEYOND_KERB_M).clip(_SAME_ROAD_M, _WIDEST_REACH_M).fillna(_SAME_ROAD_M)
    return streets[["geometry"]].assign(weight=1 - streets["divided"] / 2, reach_m=reach_m, **columns)


def _is_stub(detected: gpd.GeoDataFrame) -> Mask:
    """Mark the short dead ends."""
    is_dead_end = (line_ends(detected.geometry.to_numpy()).degree == 1).any(1)
    return np.asarray(is_dead_end & (detected.length < _SHORTEST_STREET_M))


def _other_lines(agreement: Agreement) -> gpd.GeoDataFrame:
    """Return what else may explain a detected line: a way that is no street, or a line that a reviewer dismissed."""
    others = agreement.others[is_in_the_open(agreement.others)]
    ends = shapely.points(line_ends(others.geometry.to_numpy()).xy)
    on_street = is_near(
        np.ravel(cast(Array, ends)), agreement.counted.streets.geometry.to_numpy(), _ON_STREET_M
    ).reshape(-1, 2)
    mapped = others[["geometry"]].assign(
        is_lane=is_lane(others),
        acts_as_street=others["name"].notna() | np.asarray(on_street.any(axis=1)),
        reach_m=np.where(others["highway"].isin(PATHS), _SAME_PATH_M, _SAME_ROAD_M),
    )
    dismissed = gpd.GeoDataFrame(geometry=agreement.dismissed, crs=others.crs)
    return pd.concat([mapped, dismissed.assign(is_lane=False, acts_as_street=False, reach_m=_SAME_ROAD_M)])


def _in_chunks(work: Callable[..., Any], *tables: gpd.GeoDataFrame) -> list[tuple[Array, Any]]:
    """Give some work each chunk of the first table, and the rows of the others that lie near it."""
    return in_chunks(
        lambda *rows: work(*(table.iloc[own] for table, own in zip(tables, rows, strict=True))),
        *(table.geometry.to_numpy() for table in tables),
        reach_m=_WIDEST_REACH_M + _STEP_M,
    )


def _runs_along(along: Stations, lines: gpd.GeoDataFrame, own_reach_m: Array | float = 0.0) -> Mask:
    """Mark the stations beside which one of some lines runs, within that line's reach or their own."""
    theirs = stations(lines.geometry.to_numpy(), _STEP_M)
    pairs = pairs_within(along, theirs, _WIDEST_REACH_M + _STEP_M / 2)
    own_m = np.broadcast_to(own_reach_m, len(along.xy))[pairs.one]
    reach_m = np.hypot(np.maximum(lines["reach_m"].to_numpy(float)[theirs.line[pairs.other]], own_m), _STEP_M / 2)
    beside = pairs.one[(pairs.distance <= reach_m) & (np.abs(pairs.cosine) > _PARALLEL)]
    return np.isin(np.arange(len(along.xy)), beside)


def _unseen(counted: gpd.GeoDataFrame, detected: gpd.GeoDataFrame) -> Marks:
    along = stations(counted.geometry.to_numpy(), _STEP_M)
    own = counted.drop(columns="geometry").iloc[along.line]
    is_seen = _runs_along(along, detected, own["reach_m"].to_numpy()) & ~own["is_alone"].to_numpy()
    is_unseen = ~is_seen & ~own["is_reviewed"].to_numpy()
    return Marks.at(along.xy, is_unseen * along.span * own["weight"].to_numpy())


def _uncounted(
    detected: gpd.GeoDataFrame, counted: gpd.GeoDataFrame, others: gpd.GeoDataFrame
) -> tuple[Marks, Marks, Marks, Mask]:
    """Sort the detected length that is not counted, and mark the detected lines that may be streets.

    The map lacks the first part. The rest it has as lanes, whose class is a mapper's judgement that the imagery cannot
    check. One that leaves a street, has a name or is as wide as the streets may be a street in the wrong class. The
    third part is the other lanes.
    """
    along = stations(detected.geometry.to_numpy(), _STEP_M)
    own, lanes = detected.drop(columns="geometry").iloc[along.line], others[others["is_lane"]]
    is_counted = _runs_along(along, counted)
    is_left = ~is_counted & ~own["is_stub"].to_numpy()
    on_lane = is_left & _runs_along(along, lanes)
    as_street = on_lane & (own["is_wide"].to_numpy() | _runs_along(along, lanes[lanes["acts_as_street"]]))
    is_missing = is_left & ~on_lane & ~_runs_along(along, others[~others["is_lane"]])
    metres = along.span * own["weight"].to_numpy()
    missing, street_like, lesser = (
        Marks.at(along.xy, part * metres) for part in (is_missing, as_street, on_lane & ~as_street)
    )
    may_be_street = is_counted | ((is_missing | as_street) & own["is_sure"].to_numpy())
    return missing, street_like, lesser, along.mean(may_be_street) > 0.5


def _unseen_junctions(agreement: Agreement) -> Marks:
    """Mark the counted junctions for which the imagery has neither a junction of its own nor three arms.

    Each of the imagery's junctions bears out only one, so that a map that was merged twice is not borne out twice.
    """
    streets, points = agreement.counted.streets, agreement.counted.intersections.geometry.to_numpy()
    xy = shapely.get_coordinates(points)
    is_paired, has_rival = _paired(xy, shapely.get_coordinates(agreement.detected.intersections.geometry))
    by_imagery_alone = is_near(points, streets.geometry.to_numpy()[agreement.is_alone], _ON_STREET_M)
    is_borne_out = is_paired & ~by_imagery_alone
    asked = np.flatnonzero(~is_borne_out & ~has_rival)
    is_borne_out[asked] = _seen_arms(points[asked], agreement) >= _THREE_ARMS
    return Marks.at(xy[~is_borne_out])


def _paired(one: Array, other: Array) -> tuple[Mask, Mask]:
    """Pair points off, the nearest first. Mark those of the first set that have a partner, and those that lost one."""
    near = KDTree(one).sparse_distance_matrix(KDTree(other), _SAME_JUNCTION_M, output_type="ndarray")
    is_paired, is_taken = np.zeros(len(one), bool), np.zeros(len(other), bool)
    for first, second, _ in near[np.argsort(near["v"], kind="stable")].tolist():
        if not (is_paired[first] or is_taken[second]):
            is_paired[first] = is_taken[second] = True
    return is_paired, ~is_paired & np.isin(np.arange(len(one)), near["i"][near["v"] < _ARM_FROM_M])


def _seen_arms(junctions: Array, agreement: Agreement) -> Array:
    """Count the mapped streets that leave each junction and show in the imagery, if only faintly."""
    streets = agreement.counted.streets
    rings = shapely.difference(shapely.buffer(junctions, _ARM_TO_M), shapely.buffer(junctions, _ARM_FROM_M))
    junction, street = streets.sindex.query(rings, predicate="intersects")
    in_ring = shapely.intersection(rings[junction], streets.geometry.to_numpy()[street])
    arms, pair = shapely.get_parts(in_ring, return_index=True)
    is_line = shapely.length(arms) > 0
    arms, junction, street = arms[is_line], junction[pair[is_line]], street[pair[is_line]]
    shown = seen_share(gpd.GeoDataFrame(geometry=arms), agreement.probability, _FAINT)
    is_seen = agreement.is_reviewed[street] | (~(shown < 0.5) & ~agreement.is_alone[street])
    whole_arms = shapely.length(arms).clip(max=_ARM_TO_M - _ARM_FROM_M) / (_ARM_TO_M - _ARM_FROM_M)
    return np.bincount(junction, is_seen * whole_arms * (1 - streets["divided"].to_numpy()[street] / 2), len(junctions))


def _missing_junctions(agreement: Agreement, street_like: gpd.GeoDataFrame) -> Marks:
    """Mark where three of the imagery's streets meet, and the counted ones neither meet nor pass on a bridge."""
    streets = agreement.counted.streets
    found = find_intersections(street_like, street_like["divided"].to_numpy(), agreement.counted.settings)
    points, ends = found.geometry.to_numpy(), line_ends(streets.geometry.to_numpy())
    meetings = np.concatenate([shapely.points(ends.xy[ends.degree > 2]), agreement.counted.intersections.geometry])
    is_explained = is_near(points, meetings, _SAME_JUNCTION_M)
    is_explained |= is_near(points, streets.geometry.to_numpy()[is_structure(streets)], _SAME_ROAD_M)
    return Marks.at(shapely.get_coordinates(points[~is_explained]))


def of_several(each: Sequence[dict[Kind, Marks]]) -> dict[Kind, Marks]:
    """Join what `compare_sources` says of each witness. Any of them can bear a street out, or show a missing one."""
    marks = each[0]
    for more in each[1:]:
        marks = {kind: _joined(kind, own, more[kind]) for kind, own in marks.items()}
    return marks


def _joined(kind: Kind, one: Marks, other: Marks) -> Marks:
    apart_m = KDTree(one.xy).query(other.xy)[0]
    if kind in (Kind.STREET_UNSEEN, Kind.JUNCTION_UNSEEN):
        return Marks.at(other.xy, other.amount * (apart_m == 0))
    same_m = _SAME_JUNCTION_M if kind == Kind.JUNCTION_MISSING else _SAME_ROAD_M
    return Marks.joined([one, Marks.at(other.xy, other.amount * (apart_m > same_m))])
