"""Lays a map on the imagery, and sorts its ways into streets and the rest."""

import math
from functools import partial
from typing import NamedTuple

import cv2
import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, is_in_the_open
from roadcore.graph.noding import node_and_snap
from roadcore.graph.polylines import stations
from roadcore.parallel import bounding_box, map_jobs
from roadcore.probability import LINE, RoadProbability
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import OsmMap, describe_classes, is_street, other_ways

REACH_M = 16
"""The largest shift that is tried, east or west and north or south."""
_SLACK_M = 2
_LEAST_STEP_M = 3.0
_MOST_POINTS = 12_000
_FEWEST_POINTS = 40
_BLUR_PX = 1.5
_UPSAMPLING = 9
_COST_PER_PX, _COST_PER_PX2 = 0.001, 0.0004
"""The share of its fit that a shift loses by its size, and by the square of it."""
_LEAST_FIT = 0.12
_LEAST_CONTRAST = 1.3
"""The best shift must fit this many times as well as the median one."""


class PlacedMap(NamedTuple):
    """A map's streets, cut at their junctions, its other ways, and the metres east and north that it was moved by."""

    streets: gpd.GeoDataFrame
    others: gpd.GeoDataFrame
    offset_m: tuple[float, float]
    mended: gpd.GeoDataFrame
    """The places at which its lines were mended."""


class _Fits(NamedTuple):
    """Sums over some points."""

    total: Array
    """The probability, from 0 to 255, under them at each shift in rows and columns."""
    rounding: Array
    """How far they were moved to put them on pixels."""
    points: int


def place_map(
    found: OsmMap, crs: str, probability: RoadProbability | None, rules: Indicators, *, align: bool = True
) -> PlacedMap:
    """Sort a map's ways by the counting `rules`, in a metric CRS and, with `align`, move them all by one offset.

    The offset is the one at which the streets in the open best fit the road probability.
    """
    ways = found.ways.drop(columns="node_facts", errors="ignore").to_crs(crs)
    describe_classes(ways, rules, needs_streets=probability is None)
    street = is_street(ways, rules)
    offset_m = (0.0, 0.0)
    if probability is not None and align:
        visible = street & is_in_the_open(ways)
        offset_m = scene_offset(ways.geometry.to_numpy()[visible], probability)
        ways = ways.set_geometry(ways.translate(*offset_m))
    others = other_ways(ways, rules).drop(columns=["nodes", "tags"])
    noded = node_and_snap(ways[street], others.geometry.to_numpy()[others["highway"].notna()], rules.snap_m)
    streets = noded.streets.drop(columns=["nodes", "version"]).assign(
        source="osm" if found.is_osm else "file", confidence=1.0
    )
    return PlacedMap(streets, others.assign(is_noded=not noded.is_snapped), offset_m, noded.mended)


def scene_offset(lines: Array, probability: RoadProbability) -> tuple[float, float]:
    """Return the metres east and north by which to move a map's lines so that they best fit the road probability.

    The fit of a shift is the mean probability under points along the lines. Every shift by whole pixels is tried,
    and the peak is found between them. It is (0, 0) when there is too little to go by. Along a lone straight road
    nothing tells one shift from another, so a slight cost on distance picks the smallest.

    Args:
        lines: Shapely lines in the probability's CRS.
        probability: The road probability.
    """
    # The step doubles, and the offset is rounded, so that one edited way seldom moves the whole map.
    step_m = _LEAST_STEP_M * 2 ** round(math.log2(max(shapely.length(lines).sum() / _MOST_POINTS / _LEAST_STEP_M, 1)))
    boxes = shapely.bounds(lines)
    jobs = [
        partial(_fits, lines[own], step_m, probability.near_ground(bounding_box(boxes[own], REACH_M + _SLACK_M)))
        for own in probability.by_block(boxes)
    ]
    fits = list(map_jobs("fit", jobs))
    count = sum(fit.points for fit in fits)
    peak = _peak(np.sum([fit.total for fit in fits], 0) / (255 * count)) if count >= _FEWEST_POINTS else None
    if peak is None:
        return 0.0, 0.0
    east, south = (peak + sum(fit.rounding for fit in fits) / count) * probability.grid.pixel_m
    return round(float(east), 1), round(float(-south), 1)


def _fits(lines: Array, step_m: float, probability: RoadProbability) -> _Fits:
    xy = stations(lines, step_m).xy
    reach = round(REACH_M / probability.grid.pixel_m)
    total = np.zeros((2 * reach + 1, 2 * reach + 1), np.int64)
    rounding, count = np.zeros(2), 0
    for group in probability.groups(xy):
        patch = probability.around(xy[group], REACH_M + _SLACK_M)
        seen = xy[group][patch.at(patch.valid, xy[group])]
        exact, pixels = patch.to_pixel(seen), patch.pixel_under(seen)
        cols, rows = pixels.T
        surroundings = np.lib.stride_tricks.sliding_window_view(patch.planes[..., LINE], total.shape)
        total += surroundings[rows - reach, cols - reach].sum(0, dtype=np.int64)
        rounding += (pixels - exact).sum(0)
        count += len(pixels)
    return _Fits(total, rounding, count)


def _peak(fit: Array) -> Array | None:
    """Return the columns and rows from the middle of a square of fits to its peak, or None if none stands out."""
    fit = cv2.GaussianBlur(fit, (0, 0), _BLUR_PX)
    fit = cv2.resize(fit, None, fx=_UPSAMPLING, fy=_UPSAMPLING, interpolation=cv2.INTER_CUBIC)
    shifts = (np.arange(len(fit)) - len(fit) // 2) / _UPSAMPLING
    distance = np.hypot(shifts[:, None], shifts)
    discount = 1 - _COST_PER_PX * distance - _COST_PER_PX2 * distance**2
    row, col = np.unravel_index((fit * discount).argmax(), fit.shape)
    if fit[row, col] < max(_LEAST_FIT, _LEAST_CONTRAST * np.median(fit)):
        return None
    return np.array([shifts[col], shifts[row]])
