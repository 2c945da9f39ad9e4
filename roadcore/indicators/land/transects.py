"""Measures the room that parcels or buildings leave each street, along lines laid across it every few metres."""

from typing import cast

import numpy as np
import pandas as pd
import shapely

from roadcore import parallel as blocks
from roadcore.arrays import Array
from roadcore.graph.polylines import Stations, left_of, stations

OPEN_GROUND_M = 20.0
"""A gap beside a street that is wider than this is a field, a river or a railway yard, and not the street's."""
ROOM_COLUMNS = ("between_m", "each_m", "farthest_m", "one_side_m", "inside_share")
_STEP_M, _REACH_M = 10.0, 80.0
_HALF_STREET_M = 6.0
_OFFSET_M = 12.0
"""A map may lie this far off a cadastre. A street inside a parcel belongs to a gap that is this near."""
_NARROWEST_M = 2.0
_ENOUGH = 1 / 3
"""The share of a street's transects that must be bounded. Those at its ends look down the cross streets."""


def room_between(lines: Array, polygons: Array, barriers: Array) -> pd.DataFrame:
    """Return the room that some polygons leave each street, as medians along it. What is not known is NaN.

    Args:
        lines: The streets' centerlines.
        polygons: City blocks or buildings. They may overlap.
        barriers: Railways and waterways. Where one lies between a street and a polygon, that side is not bounded.

    Returns:
        `between_m`, the whole width of the gap; `each_m`, its mean for each line in it; `farthest_m`, from the
        line to the farther side; `one_side_m`, from the line to the one side that is bounded, where only one is; and
        `inside_share`, how much of the line has no gap near it.

    >>> street = np.array([shapely.LineString([(0, 0), (100, 0)])])
    >>> room_between(street, shapely.box(0, [-40, 9], 100, [-5, 40]), street[:0]).iloc[0].tolist()
    [14.0, 14.0, 9.0, nan, 0.0]
    """

    def room(own: Array, built: Array, streets: Array, others: Array) -> Array:
        return _room(lines[own], polygons[built], lines[streets], barriers[others])

    empty = np.empty((0, len(ROOM_COLUMNS)))
    rows = blocks.rows_in_chunks(room, lines, polygons, lines, barriers, reach_m=_REACH_M, empty=empty)
    return pd.DataFrame(rows, columns=ROOM_COLUMNS)


def _room(lines: Array, polygons: Array, streets: Array, barriers: Array) -> Array:
    along = stations(lines, _STEP_M)
    if not len(polygons):
        return np.tile([np.nan, np.nan, np.nan, np.nan, 0], (len(lines), 1))
    gaps = _nearest_gaps(along, polygons)
    in_gaps = _within(gaps, _crossings(along, streets))
    start_m, end_m = _bounded_ends(gaps, in_gaps, _within(gaps, _crossings(along, barriers)))
    carriageways = np.bincount(in_gaps["station"], minlength=len(gaps)).clip(1)
    has_both = np.isfinite(start_m) & np.isfinite(end_m)
    values = pd.DataFrame({
        "between_m": end_m - start_m,
        "each_m": (end_m - start_m) / carriageways,
        "farthest_m": np.maximum(np.abs(start_m), np.abs(end_m)),
        "one_side_m": np.where(has_both | (carriageways > 1), np.nan, np.fmax(-start_m, end_m)),
    }).groupby(along.line)  # fmt: skip
    is_enough = values.count().div(values.size(), axis=0) >= _ENOUGH
    medians = values.median().assign(each_m=values["each_m"].mean()).where(is_enough)
    return np.column_stack([medians.to_numpy().round(2), along.mean(gaps["start_m"].isna().to_numpy())])


def _crossings(along: Stations, lines: Array) -> pd.DataFrame:
    """Return each `station` whose transect crosses a line, and where: `at_m` to its left, or less than 0."""
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    edges = np.stack([xy[:-1], xy[1:]], axis=1)[np.diff(owner) == 0]
    across = left_of(along.tangent)
    transects = shapely.linestrings(np.stack([along.xy - _REACH_M * across, along.xy + _REACH_M * across], axis=1))
    station, edge = shapely.STRtree(shapely.linestrings(edges) if len(edges) else []).query(transects)
    ends = edges[edge] - along.xy[station, None]
    ahead, aside = (np.einsum("pek,pk->ep", ends, axis[station]) for axis in (along.tangent, across))
    crosses = (ahead[0] > 0) != (ahead[1] > 0)
    ahead, aside = ahead[:, crosses], aside[:, crosses]
    at_m = aside[0] + (aside[1] - aside[0]) * ahead[0] / (ahead[0] - ahead[1])
    return cast(pd.DataFrame, pd.DataFrame({"station": station[crosses], "at_m": at_m})[np.abs(at_m) < _REACH_M])


def _stretches(marks: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the `start_m` and `end_m` of each stretch between two marks that follow each other on a transect."""
    ordered = pd.concat(marks).sort_values(["station", "at_m"])
    station, at_m = ordered["station"].to_numpy(), ordered["at_m"].to_numpy()
    segments = pd.DataFrame({"station": station[:-1], "start_m": at_m[:-1], "end_m": at_m[1:]})
    return cast(pd.DataFrame, segments[np.diff(station) == 0])


def _nearest_gaps(along: Stations, polygons: Array) -> pd.DataFrame:
    """Return for each station the stretch of its transect, outside the polygons, that is nearest to it, or NaN."""
    every = np.arange(len(along.xy))
    limits = [pd.DataFrame({"station": every, "at_m": side * _REACH_M}) for side in (-1, 1)]
    segments = _stretches([_crossings(along, shapely.get_rings(shapely.get_parts(polygons))), *limits])
    segments["away_m"] = np.maximum(segments["start_m"], -segments["end_m"])
    segments = segments[(segments["away_m"] < _OFFSET_M) & (segments["end_m"] - segments["start_m"] > _NARROWEST_M)]
    station, middle_m = segments["station"].to_numpy(), segments[["start_m", "end_m"]].to_numpy().mean(axis=1)
    middles = shapely.points(along.xy[station] + left_of(along.tangent[station]) * middle_m[:, None])
    is_inside = np.isin(np.arange(len(middles)), shapely.STRtree(middles).query(polygons, "intersects")[1])
    nearest = segments[~is_inside].sort_values("away_m", kind="stable").drop_duplicates("station")
    return nearest.set_index("station").reindex(every)


def _within(gaps: pd.DataFrame, crossings: pd.DataFrame) -> pd.DataFrame:
    start_m, end_m = gaps[["start_m", "end_m"]].to_numpy()[crossings["station"]].T
    return cast(pd.DataFrame, crossings[(crossings["at_m"] > start_m) & (crossings["at_m"] < end_m)])


def _bounded_ends(gaps: pd.DataFrame, streets: pd.DataFrame, barriers: pd.DataFrame) -> tuple[Array, Array]:
    """Return both ends of each gap, with NaN for one that lies beyond open ground or a barrier.

    A boulevard's gap is wide, but has a carriageway every few metres. So it is the hops between them that count.
    """
    start_m, end_m = gaps["start_m"].to_numpy(), gaps["end_m"].to_numpy()
    ends = [pd.DataFrame({"station": gaps.index, "at_m": at_m}).dropna() for at_m in (start_m, end_m)]
    hops = _stretches([streets, *ends])
    wide = hops[hops["end_m"] - hops["start_m"] > OPEN_GROUND_M + _HALF_STREET_M]
    breaks = pd.concat([barriers, wide.assign(at_m=(wide["start_m"] + wide["end_m"]) / 2)])
    is_start_open = (start_m <= -_REACH_M) | gaps.index.isin(breaks["station"][breaks["at_m"] < 0])
    is_end_open = (end_m >= _REACH_M) | gaps.index.isin(breaks["station"][breaks["at_m"] >= 0])
    return np.where(is_start_open, np.nan, start_m), np.where(is_end_open, np.nan, end_m)
