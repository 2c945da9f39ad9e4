"""Lays each mapped street on the middle of the road in the image, keeping junctions joined.

One method goes by the image's texture alone (Dai et al. 2020). The paper's thresholds are for 8-bit grey. Its steps run
here on straightened strips, in the road's own frame, where a line's polar distance is its offset.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import cv2
import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.sources.imagery.scene import Scene
from roadcore.width import cross_section
from roadcore.width.self_similarity import commonest, similar_edges
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS, ROWS, image_strips, place_strips

Method = Literal["kerbs", "texture"]
# These were set by hand.
_STIFFNESS = 0.1
"""How firmly a node holds its place, where each street pulls by 1. It keeps a node from sliding along a street."""
_SURE_ENOUGH, _DOUBT_POWER = 0.75, 3
"""A less sure street moves by this power of its share of that confidence. On held-out training pictures, the offsets
found at a confidence of 0.2 are noise, and those at 0.4 are right for only a fifth of their size."""
_HEADING_M = 8
_VERTEX_STEP_M = 6
_EASE_M = 10
"""Over this distance from a junction, a street goes from following the junction to following its own offsets."""
_SEARCH_M = 3.5
"""How far to either side of the mapped line the road is sought. Set by hand."""
_NEAR = np.flatnonzero(np.abs(OFFSETS) <= _SEARCH_M)
_EDGES_WITHIN_M = 10
"""Line segments further than this from the mapped line do not tell its direction. Set by hand."""
_BIN_DEG = 15
"""The paper's gamma: the bins of the histogram of directions."""
_STEEPEST_DEG = 45
"""Segments at a greater angle to the mapped line are taken for buildings and side roads."""
_PEAK_RATIO = 1.5
"""The paper's lambda, in Eq. 2: how far the histogram's peak must stand above the next."""
_GREY_TOLERANCE = 20
"""Delta in Eq. 4: how far a line's grey may be from the whole road's."""
_CENTRING_M = 1.0
"""How far the disc may move from the middle between the road's edges. Farther off, it slides onto smooth lawns."""
_LIKE_WIDTH = 0.25
"""A strip shows the road's two edges if its width is within this share of the road's."""
_DOUBTING_STRIPS = 3
"""A road is as sure as the share of its strips that agree, counting this many more that do not."""
_RANSAC_TRIES = 60
"""The paper takes 1,000, but a street here has 30 offsets at the most."""
_FEWEST_FOR_PARABOLA = 5


class _Sideways(NamedTuple):
    """How far a street must move to its left, at some distances along it."""

    along_m: Array
    offset_m: Array


class RoadFit(NamedTuple):
    """Where a road lies in its strips."""

    offsets_m: Array
    """How far left of the line its middle is in each strip."""
    width_m: float
    """NaN if it was not found."""
    confidence: float = 1.0
    """From 0 to 1: how far the offsets and the width are to be believed."""


@dataclass(frozen=True)
class _Aligner:
    read: Callable[[Array], Array]
    """Turns strips (strip, row, column, 3) into one reading for each."""
    fit: Callable[[Array], RoadFit]
    """Finds the road from the readings of one street's strips."""


def _between_kerbs(probabilities: Array) -> RoadFit:
    return RoadFit(cross_section.middle_offsets(probabilities), cross_section.pooled_width(probabilities).width_m)


def align_streets(streets: gpd.GeoDataFrame, scene: Scene, method: Method = "kerbs") -> gpd.GeoDataFrame:
    """Return the streets moved sideways onto the road, with `aligned_width_m`: NaN where the road was not found.

    The road's middle is found in strips about 14 m apart, and a parabola through those offsets drops the strips that
    were misled (Dai et al. 2020, Eq. 7). Each junction then moves once, so streets that met still meet. A street
    whose strips disagree is moved only part of the way, and its width is drawn towards the place's usual one.

    Args:
        streets: Lines from junction to junction in the scene's CRS, already within a few metres of their roads.
            `map_offsets` gets a whole map that near.
        scene: The imagery.
        method: `kerbs` takes the middle between the kerbs that the cross-section model finds. `texture` is the
            paper's method, and needs no model.
    """
    aligner = _ALIGNERS[method]
    lines = streets.geometry.to_numpy()
    strips = place_strips(lines, step_m=14.0, most=30)
    readings: dict[int, Array] = {}
    for indexes, rgb in image_strips(strips, scene):
        readings.update(zip(indexes.tolist(), aligner.read(rgb), strict=True))
    widths, confidence = np.full((2, len(lines)), np.nan)
    sideways = {}
    for line, seen in strips.by_line(among=readings):
        road = aligner.fit(np.array([readings[index] for index in seen]))
        widths[line], confidence[line] = road.width_m, road.confidence
        offsets_m = ransac_parabola(strips.along[seen], road.offsets_m)
        believed = min(road.confidence / _SURE_ENOUGH, 1) ** _DOUBT_POWER
        sideways[line] = _Sideways(strips.along[seen], believed * offsets_m)
    if np.isfinite(widths).any():
        usual_m = np.nanmedian(widths)
        widths = usual_m * (widths / usual_m) ** confidence
    return streets.assign(aligned_width_m=widths).set_geometry(_shifted(Graph.of(lines), sideways), crs=streets.crs)


def _node_move(graph: Graph, node: Node, sideways: dict[int, _Sideways]) -> Array:
    """Return the move that best gives each street at a node its own offset, by least squares."""
    matrix, pull = _STIFFNESS * np.eye(2), np.zeros(2)
    for edge in set(graph.nodes[node]) & sideways.keys():
        normal = polylines.left_of(polylines.heading(graph.leaving(node, edge), _HEADING_M))
        offsets = sideways[edge].offset_m
        starts_here = graph.ends(edge)[0] == node
        offset = offsets[0] if starts_here else -offsets[-1]  # seen from its far end, its left is on the right
        matrix += np.outer(normal, normal)
        pull += offset * normal
    return np.linalg.solve(matrix, pull)


def _shifted(graph: Graph, sideways: dict[int, _Sideways]) -> list[shapely.LineString]:
    """Move each node to where its streets' offsets agree best, and bend the streets to follow."""
    moves = {node: _node_move(graph, node, sideways) for node in graph.nodes}
    lines = []
    for edge, line in zip(graph.edges, graph.lines(), strict=True):
        points = shapely.get_coordinates(shapely.segmentize(line, _VERTEX_STEP_M))
        along = polylines.distances(points)
        offsets = np.interp(along, *sideways[edge]) if edge in sideways else np.zeros(len(along))
        normals = polylines.left_of(polylines.unit(np.gradient(points, axis=0)))
        move = offsets[:, None] * normals
        ease_m = min(_EASE_M, along[-1] / 2)
        for node, distance in zip(graph.ends(edge), (along, along[-1] - along), strict=True):
            nearness = np.clip(1 - distance / ease_m, 0, 1)
            move += nearness[:, None] * (moves[node] - move)
        points = points + move
        points[[0, -1]] = [node + moves[node] for node in graph.ends(edge)]
        lines.append(shapely.LineString(points))
    return lines


def local_slant(grey: Array) -> float:
    """Return the road's angle to a (row, column) strip, in radians: 0 unless one direction stands out (Eq. 2).

    It is the peak of a histogram of the directions of line segments, each weighed by its length (section 2.2.1).
    """
    square = cv2.resize(grey[:, np.abs(OFFSETS) < _EDGES_WITHIN_M], None, fx=1, fy=1 / ACROSS_M)
    segments = cv2.createLineSegmentDetector().detect(square)[0]
    if segments is None:
        return 0.0
    dx, dy = np.diff(segments.reshape(-1, 2, 2), axis=1)[:, 0].T
    angles = np.degrees(np.arctan(dx / np.where(dy == 0, 1e-6, dy)))
    along_road = np.abs(angles) < _STEEPEST_DEG
    angles, lengths = angles[along_road], np.hypot(dx, dy)[along_road]
    bins = np.rint(angles / _BIN_DEG).astype(int) + _STEEPEST_DEG // _BIN_DEG
    totals = np.bincount(bins, lengths, minlength=2)
    second, highest = np.sort(totals)[-2:]
    if highest <= _PEAK_RATIO * second:
        return 0.0
    peak = bins == totals.argmax()
    return float(np.radians(np.average(angles[peak], weights=lengths[peak])))


def _moved(strip: Array, slant: float, offset_m: float) -> Array:
    """Return a strip as it would be if cut along a line at some slant and offset."""
    shear = np.tan(slant) / ACROSS_M
    matrix = np.array([[1, shear, offset_m / ACROSS_M - shear * (ROWS - 1) / 2], [0, 1, 0]])
    return cv2.warpAffine(
        strip, matrix, (COLUMNS, ROWS), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REPLICATE
    )


def _even_offsets(grey: Array) -> Array:
    """Return, for each strip, the offset of its evenest line that has the whole road's grey (section 2.2.2).

    By the polar constraint, all these lines then move onto their median. It is NaN if no line has, as under a tree.
    """
    mean, variance = grey[..., _NEAR].mean(1), grey[..., _NEAR].var(1)  # (strip, line)
    evenest_grey = np.take_along_axis(mean, variance.argmin(1)[:, None], 1)[:, 0]
    strips_alike = (np.abs(evenest_grey[:, None] - evenest_grey) < _GREY_TOLERANCE / 2).sum(1)
    road_grey = evenest_grey[strips_alike.argmax()]
    variance = np.where(np.abs(mean - road_grey) <= _GREY_TOLERANCE, variance, np.inf)
    offsets = np.where(np.isfinite(variance.min(1)), OFFSETS[_NEAR][variance.argmin(1)], np.nan)
    return np.where(np.isfinite(offsets), np.nanmedian(offsets), np.nan)


def _fill_gaps(offsets: Array, grey: Array) -> Array:
    """Bisect each gap again and again, placing its middle where the grey is like its ends' and the line bends least.

    These are the two terms of Eq. 5, with equal weights.
    """
    offsets, profile = offsets.copy(), grey.mean(1)
    while len(missing := np.flatnonzero(np.isnan(offsets))):
        known = np.flatnonzero(np.isfinite(offsets))
        middle = missing[np.abs(missing[:, None] - known).min(1).argmax()]
        seed = known[np.abs(known - middle).argmin()]
        seed_grey = np.interp(offsets[seed], OFFSETS, profile[seed])
        unlike = np.abs(profile[middle, _NEAR] - seed_grey)
        bend = np.abs(OFFSETS[_NEAR] - np.interp(middle, known, offsets[known]))
        cost = unlike / max(unlike.max(), 1) + bend / _SEARCH_M
        offsets[middle] = OFFSETS[_NEAR][cost.argmin()]
    return offsets


def _centred(grey: Array, offset_m: float, width_m: float) -> float:
    """Return the offset, near the given one, at which a disc as wide as the road holds the least gradient."""
    gradient = np.abs(np.gradient(grey.astype(float), axis=1)).mean(0)
    tries = offset_m + np.arange(-_CENTRING_M, _CENTRING_M + 0.01, ACROSS_M / 2)
    chords = np.sqrt(np.maximum((width_m / 2) ** 2 - (OFFSETS - tries[:, None]) ** 2, 0))  # (try, column)
    mean_gradient = chords @ gradient / chords.sum(1).clip(1e-9)
    return float(tries[mean_gradient.argmin()])


def ransac_parabola(along: Array, offsets: Array, tolerance_m: float = 0.8) -> Array:
    """Return the offsets on the parabola that most of them agree with (Eq. 7); a level line if there are few.

    >>> ransac_parabola(np.arange(6) * 10.0, np.array([1.0, 1.2, 1.4, 9.0, 1.8, 2.0])).round(1).tolist()
    [1.0, 1.2, 1.4, 1.6, 1.8, 2.0]
    """
    if len(along) < _FEWEST_FOR_PARABOLA:
        return np.full(len(along), np.median(offsets))
    terms = np.vander((along - along.mean()) / np.ptp(along), 3)
    triples = np.random.default_rng(0).random((_RANSAC_TRIES, len(along))).argsort(1)[:, :3]
    parabolas = np.linalg.solve(terms[triples], offsets[triples][..., None])[..., 0]
    agree = np.abs(parabolas @ terms.T - offsets) < tolerance_m
    inliers = agree[agree.sum(1).argmax()]
    coefficients, *_ = np.linalg.lstsq(terms[inliers], offsets[inliers], rcond=None)
    # Beyond its inliers a parabola soon runs wild, so it is held within their range.
    return np.asarray(terms @ coefficients).clip(offsets[inliers].min(), offsets[inliers].max())


def align_by_texture(rgb: Array) -> RoadFit:
    """Find a road's middle and its width in its strips, (strip, row, column, 3) in order along it.

    Each strip is turned to the road's direction, and a line that is surely on the road is found by its even grey.
    The width is measured outwards from that line, and the middle is where a disc of that width fits best.
    """
    slants = [local_slant(strip) for strip in rgb.mean(-1).astype(np.uint8)]
    rgb = np.array([_moved(strip, slant, 0) for strip, slant in zip(rgb, slants, strict=True)])
    grey = rgb.mean(-1)
    offsets = _fill_gaps(_even_offsets(grey), grey)
    edges = similar_edges(np.array([_moved(strip, 0, offset) for strip, offset in zip(rgb, offsets, strict=True)]))
    width_m = commonest(edges.width_m).width_m
    agrees = np.abs(edges.width_m - width_m) < _LIKE_WIDTH * width_m
    if not agrees.any():
        return RoadFit(np.zeros(len(rgb)), np.nan, 0.0)
    middle_m = float(np.median((offsets + (edges.left_m - edges.right_m) / 2)[agrees]))
    offsets = np.array([_centred(strip, middle_m, width_m) for strip in grey])
    return RoadFit(offsets, width_m, float(agrees.sum() / (len(rgb) + _DOUBTING_STRIPS)))


_ALIGNERS: dict[Method, _Aligner] = {
    "kerbs": _Aligner(read=cross_section.kerb_probabilities, fit=_between_kerbs),
    "texture": _Aligner(read=np.asarray, fit=align_by_texture),
}
