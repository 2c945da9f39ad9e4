"""A centred line through a few points on a road (Miao et al. 2019).

The paper's steps run between each two seeds:

1. Colour is taken to HSV (Eq. 1 to 6), and each pixel costs as much as it is unlike the road (Eq. 9).
2. A first geodesic, the cheapest path, links the seeds (Eq. 10). It hugs the inside of bends.
3. A level set grows that path into the road around it (Eq. 11).
4. The density of those pixels (Eq. 16 and 17) peaks in the road's middle, and a second geodesic follows it.

A geodesic knows nothing of curvature, so here the best smooth bow is fitted first, and holds both near it. The kernel
has a fixed size, and the level set is the morphological one. Pixels are 1 m. The weights were set by hand, and
`python -m benchmarks tracing` measures them.
"""

import itertools
from typing import NamedTuple, cast

import cv2
import numpy as np
import shapely
from scipy.interpolate import Akima1DInterpolator
from skimage.segmentation import morphological_chan_vese

from roadcore.arrays import Array, Mask, distance_to
from roadcore.centerline.marching import least_time_path
from roadcore.errors import InputError
from roadcore.graph import polylines
from roadcore.graph.matching import distance_to_lines
from roadcore.probability import Patch
from roadcore.sources.imagery.scene import Scene
from roadcore.store.rasters import sample_probability
from roadcore.store.runs import Run

FARTHEST_M = 1000
"""The most that two seeds in a row may lie apart."""
_SAME_SEED_M = 0.5
_SMOOTHING_M = 9
_STRAY_M = 3.0
"""This far from the bow, a path costs twice as much."""
_BUFFER_M = 7.0
"""The farthest that the level set may grow from the first path."""
_KERNEL_M = 2.5
"""The bandwidth, h, of Eq. 17."""
_FIRST_EPSILON, _SECOND_EPSILON = 0.6, 1.2
"""Epsilon in Eq. 9, for each geodesic: the cost of perfect road. The higher it is, the straighter the path."""
_LEAST_DENSITY = 0.85
"""Added to the squared density, so that the second path can cross what the level set left out."""
_COLOUR_WEIGHT, _OFF_ROAD_COST, _ROAD_DISCOUNT = 0.6, 1.5, 0.8
"""With a run's probability, colour counts for less, and sure road takes this share off a pixel's cost."""
_CHROMA_UNIT, _VALUE_UNIT = 0.07, 0.15
"""Differences in saturation and value that count as one unit of unlikeness. Chosen on training tiles."""
_SEED_COLOUR_COST = 0.2
"""Matching only a seed's colour costs this much more than matching the commonest colour between the seeds."""
_MOST_UNLIKE = 3
_ROUGHNESS_COST = 6
_SHARPENING = 0.2
_BEND_COST = 2
_REMOVED_M = 6.0


class _Wave(NamedTuple):
    """One of the sine waves that a bow is a sum of."""

    tries: int
    """How many sizes are tried."""
    largest: float
    """As a share of the greatest bend."""
    stiffness: float


_WAVES = (
    _Wave(tries=41, largest=1, stiffness=1),
    _Wave(tries=15, largest=0.4, stiffness=3),
    _Wave(tries=5, largest=0.12, stiffness=6),
)
"""With one, two and three bulges between the seeds."""


def trace_road(scene: Scene, seeds: Array, run: Run | None = None, removed: Array | None = None) -> shapely.LineString:
    """Return the line along the middle of the road through some seeds, from the first of them to the last.

    Args:
        scene: The imagery.
        seeds: (n, 2) points on the road, in order along it, in the scene's CRS.
        run: If given, its road probability guides the line too.
        removed: Lines that a reviewer has said are no roads. The probability is not believed along them, and the trace
            is kept off them, except where the seeds themselves follow one.

    Raises:
        InputError: There are not two different seeds, two lie too far apart, or one is off the imagery.
    """
    is_new_place = np.hypot(*np.diff(seeds, axis=0).T) > _SAME_SEED_M
    seeds = seeds[np.concatenate([[True], is_new_place])]
    if len(seeds) < 2:
        raise InputError("A road needs two different seeds or more.")
    along = polylines.distances(seeds)
    if not np.diff(along).max() <= FARTHEST_M:
        raise InputError(f"Two seeds in a row lie more than {FARTHEST_M} m apart. Add seeds between them.")
    curve = Akima1DInterpolator(along, seeds, method="makima") if len(seeds) > 2 else lambda s: polylines.at(seeds, s)
    parts: list[Array] = []
    for start, stop in itertools.pairwise(along):
        guide = curve(np.linspace(start, stop, 24))
        part = _trace_pair(scene, guide, run, np.empty(0, object) if removed is None else removed)
        parts.append(part[1:] if parts else part)
    path = polylines.smooth(polylines.resample(np.vstack(parts), 1.0), _SMOOTHING_M)
    path[[0, -1]] = seeds[[0, -1]]
    return cast(shapely.LineString, shapely.LineString(path).simplify(0.2))


def _trace_pair(scene: Scene, guide: Array, run: Run | None, removed: Array) -> Array:
    """Trace from the first point of `guide`, a smooth curve through the seeds, to its last."""
    room_to_bend_m = min(12 + 0.3 * polylines.length(guide), 120)
    window = scene.grid.around(guide, room_to_bend_m)
    pixels = scene.read(window)
    patch = Patch(scene.grid, window, pixels.rgb)
    points = patch.to_pixel(guide)
    nearly_valid = cv2.dilate(pixels.valid.astype(np.uint8), np.ones((7, 7), np.uint8))
    if not patch.at(nearly_valid, guide[[0, -1]]).all():
        raise InputError("A seed lies outside the imagery. Move it onto the image, and check the seeds' CRS.")
    unlike = _unlikeness(pixels.rgb, points)
    xy = patch.to_map(np.indices(unlike.shape)[::-1].reshape(2, -1).T)
    on_removed = np.isfinite(distance_to_lines(xy, removed, _REMOVED_M)).reshape(unlike.shape)
    if run is not None:
        chance = sample_probability(run.path / "probability.tif", xy, scene.grid.crs).reshape(unlike.shape)
        unlike = (_COLOUR_WEIGHT * unlike + _OFF_ROAD_COST) * (1 - _ROAD_DISCOUNT * chance * ~on_removed)
    if on_removed.any():
        is_astray = distance_to(_drawn(points, unlike.shape)) > _REMOVED_M
        unlike = (unlike + _MOST_UNLIKE * (on_removed & is_astray)).astype(unlike.dtype)
    return patch.to_map(_centred_path(_best_bow(points, unlike), unlike))


def _centred_path(bow: Array, unlike: Array) -> Array:
    """March twice between the ends of a bow, in pixels: along the road, and then along its middle."""
    start, end = bow[0], bow[-1]
    stray = 1 + (distance_to(_drawn(bow, unlike.shape)) / _STRAY_M) ** 2
    first = least_time_path(1 / ((unlike + _FIRST_EPSILON) * stray), start, end)
    if first is None:
        return bow
    density = cv2.GaussianBlur(_buffer(unlike, first).astype(np.float32), (0, 0), _KERNEL_M)
    second = least_time_path((density**2 + _LEAST_DENSITY) / (unlike + _SECOND_EPSILON) / stray, start, end)
    return first if second is None else second


def _best_bow(guide: Array, unlike: Array) -> Array:
    """Bend the guide into the bow or S that looks most like road, by trying every mix of a few sine waves."""
    points, length = polylines.resample(guide, 2.0), polylines.length(guide)
    normals = polylines.left_of(polylines.unit(np.gradient(points, axis=0)))
    bulges = np.arange(1, len(_WAVES) + 1)
    waves = np.sin(bulges[:, None] * np.linspace(0, np.pi, len(points)))  # (wave, point)
    greatest = min(0.3 * length, 100)
    sizes = [np.linspace(-greatest, greatest, wave.tries) * wave.largest for wave in _WAVES]
    mixes = np.stack(np.meshgrid(*sizes), -1).reshape(-1, len(_WAVES))  # (bow, wave)
    bows = (points + (mixes @ waves)[..., None] * normals).astype(np.float32)  # (bow, point, 2)
    under_bows = cv2.remap(unlike, bows[..., 0], bows[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    bend = np.linalg.norm(mixes * [wave.stiffness for wave in _WAVES], axis=1) / length
    return np.asarray(bows[(under_bows.mean(1) + _BEND_COST * bend).argmin()], float)


def _drawn(points: Array, shape: tuple[int, ...]) -> Mask:
    return cv2.polylines(np.zeros(shape, np.uint8), [np.rint(points).astype(np.int32)], False, 1) > 0


def _unlikeness(rgb: Array, guide: Array) -> Array:
    """Return how unlike the road each pixel is: far from its colour in HSV, or rough. Ridges are sharpened."""
    smooth = cv2.GaussianBlur(rgb / np.float32(255), (0, 0), 0.8)
    hue, saturation, value = cv2.split(cv2.cvtColor(smooth, cv2.COLOR_RGB2HSV))
    chroma = saturation * (value + 0.3) / 0.8 / _CHROMA_UNIT
    colour = np.dstack([chroma * np.cos(np.radians(hue)), chroma * np.sin(np.radians(hue)), value / _VALUE_UNIT])
    cols, rows = np.rint(polylines.resample(guide, 1.0)).astype(int).T
    on_guide = colour[rows, cols]
    # A seed may lie in shade or on a car, so the guide's commonest colour counts too. Light greys are favoured.
    samples = on_guide[::2]
    support = np.exp(-np.linalg.norm(samples[:, None] - samples, axis=2)).sum(1)
    odds = support * np.exp(-0.5 * chroma[rows, cols][::2]) * value[rows, cols][::2] ** 2
    unlike = np.linalg.norm(colour - samples[odds.argmax()], axis=2)
    for seed_colour in (on_guide[:3].mean(0), on_guide[-3:].mean(0)):
        unlike = np.minimum(unlike, np.linalg.norm(colour - seed_colour, axis=2) + _SEED_COLOUR_COST)
    variance = cv2.blur(value * value, (3, 3)) - cv2.blur(value, (3, 3)) ** 2
    roughness = np.sqrt(np.maximum(variance, 0))
    cost = cv2.GaussianBlur(np.minimum(unlike, _MOST_UNLIKE) + _ROUGHNESS_COST * roughness, (0, 0), 1.5)
    below_surroundings = cv2.GaussianBlur(cost, (0, 0), 6) - cost
    return np.asarray(np.maximum(cost - _SHARPENING * below_surroundings, 0))


def _buffer(unlike: Array, path: Array) -> Mask:
    """Grow the first path into the road around it by Chan and Vese's level set."""
    away = distance_to(_drawn(path, unlike.shape))
    near = away <= _BUFFER_M
    image = np.where(near, unlike, np.percentile(unlike[near], 85))  # what is far off is made plainly not road
    road = morphological_chan_vese(image, num_iter=5, init_level_set=away <= 2, smoothing=0) > 0
    return np.asarray(road & near)
