"""The parts of the detected lines that no mapped way explains. The distances were set by hand."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.matching import distance_to_lines, pairs_within
from roadcore.graph.network import Graph
from roadcore.graph.polylines import Stations, runs, segments, stations
from roadcore.parallel import in_chunks
from roadcore.settings import Changes
from roadcore.sources.maps.ways import PATHS

STEP_M = 2.0
_PARALLEL = np.cos(np.radians(35))
_BEYOND_KERB_M = 2
"""A street explains what lies on its surface, or this far beyond it."""
_PATH_M = 2.5
"""A footway explains only a line right on it: mapped sidewalks must not hide the street between them."""
_MINOR_WAY_M = 5
"""For a service road or a track."""
_LOOKALIKE_M = 9.0
"""For a railway, a runway or a river, which are wide and pass for roads."""
_ON_LINE_M = 3.0
"""A station this near a street is on it, whichever way it runs."""
_CROSSING_STATIONS = 5
"""A new road stays in one piece across this many explained stations, as where it crosses a mapped way."""


def street_boxes(streets: gpd.GeoDataFrame) -> Array:
    """Return the box of each street's surface."""
    return np.asarray(streets.bounds.to_numpy() + streets[["width_m"]].fillna(0).to_numpy() / 2 * (-1, -1, 1, 1))


def explained(along: Stations, lines: Array, reach_m: Array) -> Mask:
    """Mark the stations that run beside one of the lines, within that line's reach."""
    result = np.zeros(len(along.xy), bool)
    search_m = np.ceil(reach_m / 5) * 5  # lines are searched by size, so that one wide road does not slow them all
    for limit in np.unique(search_m):
        chosen = search_m == limit
        theirs = stations(lines[chosen], STEP_M)
        pairs = pairs_within(along, theirs, limit + 0.5)
        # The nearest of their stations may lie half a step up or down the line.
        allowed_m = np.hypot(reach_m[chosen][theirs.line[pairs.other]], STEP_M / 2)
        beside = (pairs.distance <= allowed_m) & (np.abs(pairs.cosine) > _PARALLEL)
        result[pairs.one[beside]] = True
    return result


def _close_short_gaps(flags: Mask, stations_long: int) -> Mask:
    flags = flags.copy()
    for start, stop in runs(~flags):
        flags[start:stop] = stop - start <= stations_long and stop - start < len(flags)
    return flags


def _inside_areas(along: Stations, others: gpd.GeoDataFrame) -> Mask:
    """Mark the stations on a square or another paved area, of which the map has only the outline."""
    outlines: Array | list[Any] = others[others["is_area"]].geometry.to_numpy() if "is_area" in others else []
    areas = shapely.STRtree([shapely.Polygon(outline) for outline in outlines])
    return np.isin(np.arange(len(along.xy)), areas.query(shapely.points(along.xy), predicate="intersects")[0])


def _unmapped_stations(
    along: Stations, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Mask:
    """Mark the stations that no street, other way or shifted street accounts for."""
    street_reach = np.maximum(settings.match_m, streets["width_m"] / 2 + _BEYOND_KERB_M)
    is_path, is_lookalike = others["highway"].isin(PATHS), others["highway"].isna()
    other_reach = np.select([is_path, is_lookalike], [_PATH_M, _LOOKALIKE_M], min(settings.match_m, _MINOR_WAY_M))
    known = np.concatenate([streets.geometry.to_numpy(), others.geometry.to_numpy(), shifted])
    reach_m = np.concatenate([street_reach, other_reach, np.full(len(shifted), _ON_LINE_M)])
    on_street = np.isfinite(distance_to_lines(along.xy, streets.geometry.to_numpy(), _ON_LINE_M))
    return np.asarray(~explained(along, known, reach_m) & ~on_street & ~_inside_areas(along, others))


def unmapped_network(
    detected: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Graph:
    """Return the parts of the detected lines that the map lacks."""

    def unmapped(own: Array, on_streets: Array, on_others: Array, on_shifted: Array) -> Array:
        known = streets.iloc[on_streets], others.iloc[on_others], shifted[on_shifted]
        return _unmapped_pieces(detected[own], *known, settings)

    around = np.asarray(shapely.box(*street_boxes(streets).T)), others.geometry.to_numpy(), shifted
    chunks = in_chunks(unmapped, detected, *around, reach_m=max(settings.match_m, _LOOKALIKE_M) + STEP_M)
    return Graph(Graph.of(piece for _, pieces in chunks for piece in pieces).in_standard_order())


def _unmapped_pieces(
    detected: Array, streets: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shifted: Array, settings: Changes
) -> Array:
    along = stations(detected, STEP_M)
    unmapped = _unmapped_stations(along, streets, others, shifted, settings)
    unbroken = np.zeros_like(unmapped)
    for index in np.unique(along.line[unmapped]):
        unbroken[along.of(index)] = _close_short_gaps(unmapped[along.of(index)], _CROSSING_STATIONS)
    pieces = []
    for piece, which in segments(detected, along, unbroken):
        half_its_stations = piece.length / STEP_M / 2
        if unmapped[which].sum() > min(_CROSSING_STATIONS, half_its_stations):
            pieces.append(piece)
    return np.array(pieces, object)
