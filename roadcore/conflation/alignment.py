"""Lays a map on the imagery, and sorts its ways into streets and the rest."""

import math
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import cv2
import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial.distance import cdist

from roadcore.arrays import Array, is_in_the_open
from roadcore.graph.noding import node_and_snap
from roadcore.graph.polylines import stations
from roadcore.offsets import Offsets
from roadcore.parallel import bounding_box, map_jobs
from roadcore.probability import LINE, RoadProbability
from roadcore.settings import Indicators
from roadcore.sources.maps.access import sort_ways
from roadcore.sources.maps.ways import OsmMap, describe_classes, other_ways
from roadcore.sources.population.settlement import Settlement

REACH_M = 16
"""The largest shift that is tried, east or west and north or south."""
_SLACK_M = 2
_LEAST_STEP_M = 3.0
_MOST_POINTS, _POINTS_AN_IMAGE = 12_000, 500
_FEWEST_POINTS, _FEWEST_OF_ITS_OWN = 40, 100
_APART_M, _CLEARLY_BETTER = 2, 1.05
"""An image has its own offset if that is so far from the usual one, and fits so many times as well."""
_NO_IMAGE = -1
_BLUR_PX = 1.5
_UPSAMPLING = 9
_COST_PER_PX, _COST_PER_PX2 = 0.001, 0.0004
"""The share of its fit that a shift loses by its size, and by the square of it."""
_LEAST_FIT = 0.12
_LEAST_CONTRAST = 1.3
"""The best shift must fit this many times as well as the median one."""


class PlacedMap(NamedTuple):
    """A map's streets, cut at their junctions, its other ways, and how far it was moved."""

    streets: gpd.GeoDataFrame
    others: gpd.GeoDataFrame
    offsets: Offsets
    mended: gpd.GeoDataFrame
    """The places at which its lines were mended."""


class _Fits(NamedTuple):
    """Sums over some points."""

    total: Array
    """The probability, from 0 to 255, under them at each shift in rows and columns."""
    rounding: Array
    """How far they were moved to put them on pixels."""
    points: int

    @classmethod
    def pooled(cls, fits: "list[_Fits]") -> "_Fits":
        return cls(*(sum(own) for own in zip(*fits, strict=True))) if fits else cls(np.zeros(0), np.zeros(2), 0)

    def offset_px(self, fewest: int) -> Array | None:
        """Return the columns and rows of the best shift, if there are enough points and one stands out."""
        peak = _peak(self.total / (255 * self.points)) if self.points >= fewest else None
        return None if peak is None else peak + self.rounding / self.points

    def at(self, offset_px: Array) -> float:
        column, row = np.rint(offset_px).astype(int) + len(self.total) // 2
        return float(self.total[row.clip(0, len(self.total) - 1), column.clip(0, len(self.total) - 1)])


def place_map(
    found: OsmMap,
    crs: str,
    probability: RoadProbability | None,
    rules: Indicators,
    settlement: Settlement | None = None,
    *,
    align: bool = True,
) -> PlacedMap:
    """Sort a map's ways by the counting `rules`, in a metric CRS and, with `align`, move them onto the imagery.

    The `settlement` shows which lanes are somebody's only access. By default, it is the map's own buildings.
    """
    ways = found.ways.drop(columns="node_facts", errors="ignore").to_crs(crs)
    settlement = settlement or Settlement(gpd.GeoDataFrame(geometry=found.building_points.to_crs(crs)), None)
    ways, street = sort_ways(ways, rules, settlement, found.spaces.to_crs(crs).geometry.to_numpy())
    describe_classes(ways, street, rules, needs_streets=probability is None)
    offsets = Offsets()
    if probability is not None and align:
        offsets = map_offsets(ways.geometry.to_numpy()[street & is_in_the_open(ways)], probability)
        ways = offsets.onto_imagery(ways)
    others = other_ways(ways, street).drop(columns=["nodes", "tags"])
    noded = node_and_snap(ways[street], others.geometry.to_numpy()[others["highway"].notna()], rules.snap_m)
    streets = noded.streets.drop(columns=["nodes", "version"]).assign(
        source="osm" if found.is_osm else "file", confidence=1.0
    )
    return PlacedMap(streets, others.assign(is_noded=not noded.is_snapped), offsets, noded.mended)


def map_offsets(lines: Array, probability: RoadProbability) -> Offsets:
    """Find how far to move a map's lines, which are in the probability's CRS, so that they best fit it.

    The fit of a shift is the mean probability under points along the lines. Every shift by whole pixels is tried,
    and the peak is found between them. It is (0, 0) when there is too little to go by. Along a lone straight road
    nothing tells one shift from another, so a slight cost on distance picks the smallest. An image that clearly lies
    apart from the others gets an offset of its own.
    """
    footprints = probability.footprints
    # The step doubles, and the offset is rounded, so that one edited way seldom moves the whole map.
    most_points = max(_MOST_POINTS, _POINTS_AN_IMAGE * len(footprints))
    step_m = _LEAST_STEP_M * 2 ** round(math.log2(max(shapely.length(lines).sum() / most_points / _LEAST_STEP_M, 1)))
    boxes, jobs, by_image = shapely.bounds(lines), [], defaultdict(list)
    for own in probability.by_block(boxes):
        extent = bounding_box(boxes[own], REACH_M + _SLACK_M)
        near = np.flatnonzero(shapely.intersects(footprints, shapely.box(*extent)))
        jobs.append(partial(_fits, lines[own], step_m, probability.near_ground(extent), footprints[near], near))
    for found in map_jobs("fit", jobs):
        for image, fit in found:
            by_image[image].append(fit)
    fits = {image: _Fits.pooled(own) for image, own in sorted(by_image.items())}

    def in_metres(offset_px: Array | None) -> tuple[float, float]:
        east, south = (0, 0) if offset_px is None else offset_px * probability.grid.pixel_m
        return round(float(east), 1), round(float(-south), 1) + 0.0

    apart = _apart(fits, _APART_M / probability.grid.pixel_m)
    usual = in_metres(
        _Fits.pooled([fit for image, fit in fits.items() if image not in apart]).offset_px(_FEWEST_POINTS)
    )
    own_m = {footprints[image]: in_metres(offset_px) for image, offset_px in apart.items()}
    if own_m:
        own_m[shapely.union_all(np.delete(footprints, list(apart)))] = usual
    return Offsets(usual, tuple((shapely.to_wkt(shape, 1), own) for shape, own in own_m.items() if not shape.is_empty))


def _apart(fits: dict[int, _Fits], least_px: float) -> dict[int, Array]:
    """Return the offsets of the images that fit clearly better by their own than by the one that most streets have."""
    peaks = {image: fit.offset_px(_FEWEST_OF_ITS_OWN) for image, fit in fits.items() if image != _NO_IMAGE}
    own = {image: peak for image, peak in peaks.items() if peak is not None}
    if len(own) < 2:
        return {}
    offsets, points = np.array(list(own.values())), [fits[image].points for image in own]
    usual = offsets[(cdist(offsets, offsets) @ points).argmin()]
    return {
        image: peak
        for image, peak in own.items()
        if np.hypot(*(peak - usual)) >= least_px and fits[image].at(peak) > _CLEARLY_BETTER * fits[image].at(usual)
    }


def _fits(
    lines: Array, step_m: float, probability: RoadProbability, footprints: Array, images: Array
) -> list[tuple[int, _Fits]]:
    """Sum the points on each of some images, which have these numbers, in one or more parts."""
    xy = stations(lines, step_m).xy
    point, footprint = shapely.STRtree(footprints).query(shapely.points(xy), "intersects")
    image_of = np.full(len(xy), _NO_IMAGE)
    image_of[point] = images[footprint]
    reach, fits = round(REACH_M / probability.grid.pixel_m), []
    for group in probability.groups(xy):
        patch = probability.around(xy[group], REACH_M + _SLACK_M)
        seen = group[patch.at(patch.valid, xy[group])]
        surroundings = np.lib.stride_tricks.sliding_window_view(patch.planes[..., LINE], (2 * reach + 1,) * 2)
        for image in np.unique(image_of[seen]).tolist():
            own = xy[seen[image_of[seen] == image]]
            pixels = patch.pixel_under(own)
            total = surroundings[pixels[:, 1] - reach, pixels[:, 0] - reach].sum(0, dtype=np.int64)
            fits.append((image, _Fits(total, (pixels - patch.to_pixel(own)).sum(0), len(own))))
    return fits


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
