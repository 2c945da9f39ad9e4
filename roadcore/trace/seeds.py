"""A centred line through a few points on a road (Miao et al. 2019)."""

import itertools

import cv2
import numpy as np
import shapely
from scipy.interpolate import Akima1DInterpolator
from skimage.segmentation import morphological_chan_vese

from roadcore.arrays import Array, Mask, distance_to
from roadcore.centerline.marching import least_time_path
from roadcore.errors import InputError
from roadcore.graph import polylines
from roadcore.segmentation.evidence import Patch
from roadcore.sources.imagery.scene import Scene
from roadcore.store.rasters import sample_probability
from roadcore.store.runs import Run

FARTHEST_M = 1000
"""The most that two seeds in a row may lie apart."""
_STRAY_M, _BUFFER_M, _KERNEL_M = 3.0, 7.0, 2.5
_CHROMA_UNIT, _VALUE_UNIT = 0.07, 0.15
"""Differences in saturation and value that count as one unit of unlikeness. Chosen on training tiles."""


def trace_road(scene: Scene, seeds: Array, run: Run | None = None) -> shapely.LineString:
    """Return the road through (n, 2) seeds in the scene's CRS. A run's probability, if given, guides it."""
    seeds = seeds[np.concatenate([[True], np.hypot(*np.diff(seeds, axis=0).T) > 0.5])]
    if len(seeds) < 2:
        raise InputError("A road needs two different seeds or more.")
    along = polylines.distances(seeds)
    if not np.diff(along).max() <= FARTHEST_M:
        raise InputError(f"Two seeds in a row lie more than {FARTHEST_M} m apart. Add seeds between them.")
    curve = Akima1DInterpolator(along, seeds, method="makima") if len(seeds) > 2 else lambda s: polylines.at(seeds, s)
    parts: list[Array] = []
    for start, stop in itertools.pairwise(along):
        guide = curve(np.linspace(start, stop, 24))
        parts.append(_trace_pair(scene, guide, run)[bool(parts) :])
    path = polylines.smooth(polylines.resample(np.vstack(parts), 1.0), 9)
    path[[0, -1]] = seeds[[0, -1]]
    return shapely.LineString(path).simplify(0.2)


def _trace_pair(scene: Scene, guide: Array, run: Run | None) -> Array:
    """Trace from the first point of `guide`, a smooth curve through the seeds, to its last."""
    window = scene.grid.around(guide, min(12 + 0.3 * polylines.length(guide), 120))
    pixels = scene.read(window)
    patch = Patch(scene.grid, window, pixels.rgb)
    points = patch.to_pixel(guide)
    if not (patch.at(cv2.dilate(pixels.valid.astype(np.uint8), np.ones((7, 7), np.uint8)), guide[[0, -1]])).all():
        raise InputError("A seed lies outside the imagery. Move it onto the image, and check the seeds' CRS.")
    unlike = _unlikeness(pixels.rgb, points)
    if run is not None:
        xy = patch.to_map(np.indices(unlike.shape)[::-1].reshape(2, -1).T)
        chance = sample_probability(run.path / "probability.tif", xy, scene.grid.crs).reshape(unlike.shape)
        unlike = (0.6 * unlike + 1.5) * (1 - 0.8 * chance)
    points = _best_bow(points, unlike)
    stray = 1 + (distance_to(_drawn(points, unlike.shape)) / _STRAY_M) ** 2
    # A first geodesic hugs the inside of bends. The density of the road's pixels around it peaks in the middle.
    first = least_time_path(1 / ((unlike + 0.6) * stray), points[0], points[-1])
    if first is None:
        return patch.to_map(points)
    density = cv2.GaussianBlur(_buffer(unlike, first).astype(np.float32), (0, 0), _KERNEL_M)
    second = least_time_path((density**2 + 0.85) / (unlike + 1.2) / stray, points[0], points[-1])
    return patch.to_map(first if second is None else second)


def _best_bow(guide: Array, unlike: Array) -> Array:
    """Bend the guide into the bow or S that looks most like road. Marching alone knows nothing of curvature."""
    points, size = polylines.resample(guide, 2.0), polylines.length(guide)
    share, reach = np.linspace(0, np.pi, len(points)), min(0.3 * size, 100)
    waves = np.sin(np.arange(1, 4)[:, None] * share)
    normals = polylines.left_of(polylines.unit(np.gradient(points, axis=0)))
    sizes = np.stack(
        np.meshgrid(*(np.linspace(-reach, reach, n) * k for n, k in ((41, 1), (15, 0.4), (5, 0.12)))), -1
    ).reshape(-1, 3)
    curves = (points + (sizes @ waves)[..., None] * normals).astype(np.float32)
    cost = cv2.remap(unlike, curves[..., 0], curves[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).mean(1)
    bend = np.linalg.norm(sizes * (1, 3, 6), axis=1) / size
    return np.asarray(curves[(cost + 2 * bend).argmin()], float)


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
    # A seed may lie in shade or on a car, so the guide's commonest colour is a model too.
    odds = np.exp(-np.linalg.norm(on_guide[::2, None] - on_guide[::2], axis=2)).sum(1)
    odds = odds * np.exp(-0.5 * chroma[rows, cols][::2]) * value[rows, cols][::2] ** 2
    models = (on_guide[::2][odds.argmax()], 0), (on_guide[:3].mean(0), 0.2), (on_guide[-3:].mean(0), 0.2)
    unlike = np.min([np.linalg.norm(colour - model, axis=2) + doubt for model, doubt in models], 0)
    roughness = np.sqrt(np.maximum(cv2.blur(value * value, (3, 3)) - cv2.blur(value, (3, 3)) ** 2, 0))
    cost = cv2.GaussianBlur(np.minimum(unlike, 3) + 6 * roughness, (0, 0), 1.5)
    return np.asarray(np.maximum(cost - 0.2 * (cv2.GaussianBlur(cost, (0, 0), 6) - cost), 0))


def _buffer(unlike: Array, path: Array) -> Mask:
    """Grow the first path into the road around it by Chan and Vese's level set."""
    away = distance_to(_drawn(path, unlike.shape))
    near = away <= _BUFFER_M
    image = np.where(near, unlike, np.percentile(unlike[near], 85))
    return np.asarray((morphological_chan_vese(image, 5, init_level_set=away <= 2, smoothing=0) > 0) & near)
