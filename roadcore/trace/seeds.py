"""A centred line through a few points on a road (Miao et al. 2019)."""

import itertools

import cv2
import numpy as np
import shapely
from scipy.interpolate import Akima1DInterpolator
from skimage.segmentation import morphological_chan_vese

from roadcore.arrays import Array, Mask
from roadcore.centerline.marching import least_time_path
from roadcore.errors import InputError
from roadcore.geo import Window
from roadcore.network import polylines
from roadcore.segmentation.evidence import Patch
from roadcore.sources.scene import Scene
from roadcore.store.rasters import sample_probability
from roadcore.store.runs import Run
from roadcore.training.examples import distance_to

FARTHEST_M = 1000
"""The most that two seeds in a row may lie apart."""
P = dict(eps=0.5, s=0.12, v=0.15, h=0.5, pull=25, buf=7, kde=2.5, keep=0.5, sm=7, tex=0.0, pw=2, blur=1.0, cap=3)


def trace_road(scene: Scene, seeds: Array, run: Run | None = None) -> shapely.LineString:
    """Return the road through (n, 2) seeds in the scene's CRS. A run's probability, if given, guides it."""
    seeds = seeds[np.concatenate([[True], np.hypot(*np.diff(seeds, axis=0).T) > 0.5])]
    if len(seeds) < 2:
        raise InputError("A road needs two different seeds or more.")
    along = polylines.distances(seeds)
    if not np.diff(along).max() <= FARTHEST_M:
        raise InputError(f"Two seeds in a row lie more than {FARTHEST_M} m apart. Add seeds between them.")
    curve = Akima1DInterpolator(along, seeds, method="makima") if len(seeds) > 2 else lambda s: polylines.at(seeds, s)
    parts = []
    for start, stop in itertools.pairwise(along):
        guide = curve(np.linspace(start, stop, 24))
        parts.append(_trace_pair(scene, guide, run)[bool(parts) :])
    path = polylines.smooth(polylines.resample(np.vstack(parts), 1.0), P["sm"])
    path[[0, -1]] = seeds[[0, -1]]
    return shapely.LineString(path).simplify(0.2)


def _trace_pair(scene: Scene, guide: Array, run: Run | None) -> Array:
    """Trace from the first point of `guide`, a smooth curve through the seeds, to its last."""
    window: Window = scene.grid.around(guide, min(12 + 0.3 * polylines.length(guide), 120))
    pixels = scene.read(window)
    patch = Patch(scene.grid, window, pixels.rgb)
    points = patch.to_pixel(guide)
    if not (patch.at(cv2.dilate(pixels.valid.astype(np.uint8), np.ones((7, 7), np.uint8)), guide[[0, -1]])).all():
        raise InputError("A seed lies outside the imagery. Move it onto the image, and check the seeds' CRS.")
    unlike = _unlikeness(pixels.rgb, points[[0, -1]])
    if run is not None:
        xy = patch.to_map(np.indices(unlike.shape)[::-1].reshape(2, -1).T)
        chance = sample_probability(run.path / "probability.tif", xy, scene.grid.crs).reshape(unlike.shape)
        unlike = (0.4 * unlike + 1) * (1 - chance)
    stray = 1 + (distance_to(_drawn(points, unlike.shape)) / P["pull"]) ** 2
    first = least_time_path(1 / ((unlike + P["eps"]) * stray), points[0], points[-1])
    if first is None:
        return guide
    density = cv2.GaussianBlur(_buffer(unlike, first).astype(np.float32), (0, 0), P["kde"])
    second = least_time_path((density ** P["pw"] + P["keep"]) / (unlike + 2 * P["eps"]) / stray, points[0], points[-1])
    return patch.to_map(first if second is None else second)


def _drawn(points: Array, shape: tuple[int, ...]) -> Mask:
    return cv2.polylines(np.zeros(shape, np.uint8), [np.rint(points).astype(np.int32)], False, 1) > 0


def _unlikeness(rgb: Array, seeds: Array) -> Array:
    """Return how far each pixel is from the road's colour in HSV, whose saturation changes little with the light."""
    hue, saturation, value = cv2.split(
        cv2.cvtColor(cv2.GaussianBlur(rgb / np.float32(255), (0, 0), P["blur"]), cv2.COLOR_RGB2HSV)
    )
    colour = np.dstack(
        [saturation * np.cos(np.radians(hue)) / P["s"], saturation * np.sin(np.radians(hue)) / P["s"], value / P["v"]]
    )
    cols, rows = np.rint(seeds).astype(int).T
    ends = [np.median(colour[r - 1 : r + 2, c - 1 : c + 2], (0, 1)) for r, c in zip(rows, cols, strict=True)]
    # A seed may lie in shade or on a car, so plain pale grey is always a model too.
    models = [*ends, np.array([0, 0, max(ends[0][2], ends[1][2], np.percentile(colour[..., 2], 80))])]
    unlike = np.min(
        [
            np.linalg.norm(colour - model, axis=2) + P["h"] * 2 * (saturation[r, c] / P["s"]) ** 1 * (i < 2) * 0.5
            for i, (model, r, c) in enumerate(zip(models, [*rows, 0], [*cols, 0], strict=True))
        ],
        0,
    )
    mean = cv2.blur(value, (3, 3))
    return np.asarray(
        np.minimum(unlike, P["cap"]) + P["tex"] * np.sqrt(np.maximum(cv2.blur(value * value, (3, 3)) - mean**2, 0))
    )


def _buffer(unlike: Array, path: Array) -> Mask:
    """Grow the first path into the road around it by Chan and Vese's level set."""
    away = distance_to(_drawn(path, unlike.shape))
    near = away <= P["buf"]
    image = np.where(near, unlike, np.percentile(unlike[near], 85))
    return np.asarray((morphological_chan_vese(image, 5, init_level_set=away <= 2, smoothing=0) > 0) & near)
