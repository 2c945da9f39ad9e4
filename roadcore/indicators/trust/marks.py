"""Marks the places that speak against a network: its own faults, and people whom it does not reach."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, is_in_the_open, is_ramp
from roadcore.graph.matching import ahead_and_left, is_far_from, pairs_within
from roadcore.graph.polylines import stations
from roadcore.graph.snapping import goes_on, near_misses
from roadcore.graph.tags import crossing_on_one_level, is_structure, levels
from roadcore.parallel import in_chunks
from roadcore.sources.maps.ways import PATHS, is_lane
from roadcore.sources.population.urbanisation import THRESHOLDS

_COARSE_STEP_M = 15.0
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
FAR_M = 100.0
"""In towns whose maps are sound, hardly a building lies farther than this from a street or a mapped way."""
LATTICE_M = 100.0
_SURROUNDINGS_M = 250.0
_RURAL_KM_PER_KM2 = 4.0
"""Ground with less street than this around it is open country. The sparsest suburbs have about twice as much."""
_STREET_STEP_M = 25.0
_MOST_CELLS = 50


class Kind(StrEnum):
    """What a mark is of. The amounts of the first eleven are metres of street, and those of the last three are m²."""

    STREET_UNSEEN = "street_unseen"
    MAPPED_UNSEEN = "mapped_unseen"
    UNREVIEWED = "unreviewed"
    STREET_MISSING = "street_missing"
    STREET_AS_LANE = "street_as_lane"
    LANE_SEEN = "lane_seen"
    DOUBLED = "doubled"
    COPIED = "copied"
    MISFIT = "misfit"
    LANE = "lane"
    ALLEY = "alley"
    JUNCTION_UNSEEN = "junction_unseen"
    JUNCTION_MISSING = "junction_missing"
    UNJOINED = "unjoined"
    FAR_BUILDING = "far_building"
    FAR_PEOPLE = "far_people"
    OPEN_COUNTRY = "open_country"
    FRINGE = "fringe"
    OBSCURED = "obscured"


class Marks(NamedTuple):
    """Points, (n, 2), each with an amount in its kind's unit."""

    xy: Array
    amount: Array

    @classmethod
    def at(cls, xy: Array, amount: Array | float = 1.0) -> "Marks":
        """Mark some points, and leave out those whose amount is nothing."""
        amounts = np.broadcast_to(np.asarray(amount, float), len(xy))
        return cls(np.reshape(xy, (-1, 2))[amounts > 0], amounts[amounts > 0])

    @classmethod
    def along(cls, lines: Array) -> "Marks":
        """Mark the whole length of some lines."""
        points = stations(lines, _COARSE_STEP_M)
        return cls.at(points.xy, points.span)

    @classmethod
    def joined(cls, parts: Iterable["Marks"]) -> "Marks":
        """Put the marks of several blocks together."""
        every = [cls(np.empty((0, 2)), np.empty(0)), *parts]
        return cls(np.concatenate([xy for xy, _ in every]), np.concatenate([amount for _, amount in every]))


def is_near(shapes: Array, others: Array, metres: float) -> Mask:
    """Mark the shapes that lie within some distance of any of the others."""
    return np.isin(np.arange(len(shapes)), shapely.STRtree(others).query(shapes, "dwithin", metres)[0])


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
    pairs = pairs_within(along, beside, _SIDE_BY_SIDE_M + _STEP_M)
    ahead_m, apart_m = map(np.abs, ahead_and_left(along, beside, pairs))
    is_other = own[along.line[pairs.one]] != beside.line[pairs.other]
    is_level = ahead_m <= beside.span[pairs.other] / 2
    abreast = is_other & is_level & (apart_m <= _SIDE_BY_SIDE_M) & (np.abs(pairs.cosine) > _PARALLEL)
    weight = weights[own[along.line]]
    together = weight + np.bincount(pairs.one[abreast], weights[beside.line[pairs.other[abreast]]], len(weight))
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


def far_buildings(buildings: Array, ways: Array) -> Marks:
    """Mark the buildings, given as (n, 2) points, that no way comes near."""
    return Marks.at(buildings[is_far_from(buildings, ways, FAR_M)])


def far_people(cells: gpd.GeoDataFrame, ways: Array) -> Marks:
    """Mark the people in the cells that no way comes near. Nothing is known of where in its cell a person lives."""
    middles = shapely.get_coordinates(cells.centroid)
    half_diagonal_m = np.sqrt(cells.area.to_numpy() / 2)
    return Marks.at(middles, cells["people"].to_numpy() * is_far_from(middles, ways, FAR_M + half_diagonal_m))


def lattice_on(extent: BaseGeometry) -> Array:
    """Return points 100 m apart all over some ground, each of which stands for a hectare."""
    rows = [np.empty((0, 2))]
    for part in shapely.get_parts(extent):
        if part.area:
            low, high = np.reshape(part.bounds, (2, 2)) // LATTICE_M
            x, y = (np.ravel(axis + 0.5) * LATTICE_M for axis in np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1])
            rows.append(np.column_stack([x, y])[shapely.contains_xy(part, x, y)])
    return np.concatenate(rows)


def is_open_country(points: Array, streets: gpd.GeoDataFrame, people: gpd.GeoDataFrame | None = None) -> Mask:
    """Mark the points around which there is little street or, by a raster's cells, too few people for a town."""
    has_few_streets = _has_few_streets(points, streets)
    if people is None or not len(points):
        return has_few_streets
    middles, km2 = shapely.get_coordinates(people.centroid), people.area.to_numpy() / 1e6
    # The cells around a point make up about a square kilometre. Where there is no data, nothing is said.
    count = int(np.clip(1 / np.median(km2), 1, min(_MOST_CELLS, len(km2))))
    distance_m, near = KDTree(middles).query(points, list(range(1, count + 1)))
    has_data = distance_m[:, 0] < np.sqrt(np.median(km2)) * 1000
    density = people["people"].to_numpy()[near].sum(axis=1) / km2[near].sum(axis=1)
    return np.asarray(has_few_streets | (has_data & (density < THRESHOLDS["cluster"].density)))


def is_fringe(points: Array, is_open: Mask, streets: gpd.GeoDataFrame) -> Mask:
    """Mark the lattice's points that no streets enclose, in or beside open country. A park in a town is enclosed."""
    if not is_open.any():
        return is_open
    on_street = stations(streets.geometry.to_numpy(), _STREET_STEP_M).xy
    cells = (np.concatenate([points, on_street]) // LATTICE_M).astype(int)
    cells -= cells.min(axis=0)
    has_street = np.zeros(cells.max(axis=0) + 1, bool)
    has_street[tuple(cells[len(points) :].T)] = True
    is_enclosed = np.asarray(binary_fill_holes(has_street))[tuple(cells[: len(points)].T)]
    return np.asarray(~is_enclosed & (KDTree(points[is_open]).query(points)[0] <= _SURROUNDINGS_M))


def _has_few_streets(points: Array, streets: gpd.GeoDataFrame) -> Mask:
    along = stations(streets.geometry.to_numpy(), _STREET_STEP_M)
    if not len(along.xy) or not len(points):
        return np.ones(len(points), bool)
    near = KDTree(along.xy).query_ball_point(points, _SURROUNDINGS_M, return_length=True)
    return np.asarray(near * along.span.mean() / 1000 < _RURAL_KM_PER_KM2 * np.pi * (_SURROUNDINGS_M / 1000) ** 2)
