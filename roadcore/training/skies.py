"""Lays generated and real cloud, haze and smoke over clear ground, so that what is hidden is known exactly.

A pixel is the ground's light times the cloud's transmittance, plus the cloud's own light. Cloud is lit unevenly, so its
brightness says little about its thickness: thick cloud in shade is dull grey. Images are float RGB in 0..255 at 1 m.
The odds and the ranges were set by hand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from skimage.morphology import remove_small_objects

from roadcore.arrays import Array, distance_to
from roadcore.training.noise import fractal_noise

_REAL_ODDS, _OVERCAST_ODDS, _ROUND_ODDS, _HAZE_ODDS = 0.35, 0.12, 0.12, 0.25
_EVEN_LIGHT_ODDS, _SHADOW_ODDS = 0.15, 0.4
_DULLEST = 105
"""Cloud is hardly ever darker than this, whereas water often is."""
_SMOKE_ODDS = 0.08
_SMOKE = np.array([1.06, 1.0, 0.92], np.float32)
_DARK_GROUND_M = 13
"""Within this distance, wooded ground has some pixel that is almost black in the blue band."""
_LARGEST_ROOF_M2 = 2000
"""A bright patch no larger than this is taken for a roof, and left behind."""


class Veiled(NamedTuple):
    """An image, and the share of the ground's light that reaches each of its pixels."""

    image: Array
    transmittance: Array


def optical_depth_of(cloudy: Array) -> Array:
    """Lift the cloud off a real picture of dark, wooded ground, by the dark channel prior (He, Sun and Tang 2009).

    Whatever light the darkest pixel of a neighbourhood has must be the cloud's. The result is 0 where the sky is clear,
    and about 3 at the picture's brightest cloud.
    """
    nearby = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_DARK_GROUND_M, _DARK_GROUND_M))
    veil = cv2.GaussianBlur(cv2.morphologyEx(cloudy.min(2).astype(np.float32), cv2.MORPH_OPEN, nearby), (0, 0), 2)
    clear, brightest = np.percentile(veil, (30, 99.8))
    opacity = 0.95 * np.clip((veil - clear - 8) / (brightest - clear), 0, 1)
    roofs = remove_small_objects(opacity > 0.3, max_size=_LARGEST_ROOF_M2) ^ (opacity > 0.3)
    opacity *= np.clip(distance_to(roofs) / _DARK_GROUND_M - 0.5, 0, 1)
    return np.asarray(-np.log1p(-opacity), np.float32)


def under_cloud(ground: Array, real_depths: Sequence[Array], rng: np.random.Generator) -> Veiled:
    """Lay cloud over a square of ground. `real_depths` come from `optical_depth_of`, and may be none."""
    side = len(ground)
    is_real = bool(real_depths) and rng.random() < _REAL_ODDS
    depth = _real_depth(side, real_depths, rng) if is_real else _generated_depth(side, rng)
    if rng.random() < _SHADOW_ODDS:
        ground = in_cloud_shadow(ground, rng)
    if rng.random() < _HAZE_ODDS:
        depth = depth + rng.uniform(0.1, 1) * np.exp(0.35 * fractal_noise(side, rng, largest_px=200))
    transmittance = np.exp(-depth)
    image = cv2.blendLinear(ground, _light_of_cloud(depth, rng), transmittance, 1 - transmittance)
    return Veiled(image, transmittance)


def in_cloud_shadow(ground: Array, rng: np.random.Generator) -> Array:
    """Darken a part of the ground, with a soft rim. Such ground can still be seen."""
    shade = np.clip(rng.uniform(1, 4) * fractal_noise(len(ground), rng, largest_px=300) + rng.normal(0.5, 1), 0, 1)
    return np.asarray(ground * (1 - rng.uniform(0.3, 0.75) * shade)[..., None])


def _generated_depth(side: int, rng: np.random.Generator) -> Array:
    if rng.random() < _ROUND_ODDS:
        outside = np.ones((side, side), np.uint8)
        cv2.ellipse(outside, rng.integers(0, side, 2).tolist(), rng.integers(40, 200, 2).tolist(), 0, 0, 360, 0, -1)
        opacity = cv2.distanceTransform(1 - outside, cv2.DIST_L2, 5) / rng.uniform(10, 70)
        return np.asarray(-np.log1p(-np.minimum(opacity, 0.999)), np.float32)
    largest_px, stretch = _log_uniform(rng, 70, 450), _log_uniform(rng, 1, 3)
    billows = fractal_noise(side, rng, largest_px=largest_px, roughness=rng.uniform(0.4, 0.68), stretch=stretch)
    level = rng.uniform(1.5, 4) if rng.random() < _OVERCAST_ODDS else rng.uniform(-1.2, 1.2)
    return np.asarray(_log_uniform(rng, 1, 9) * np.maximum(billows + level, 0) ** rng.uniform(1, 1.6), np.float32)


def _real_depth(side: int, real_depths: Sequence[Array], rng: np.random.Generator) -> Array:
    """Cut a piece that has cloud out of a real picture's, at any turn and at another size and thickness."""
    depth = real_depths[int(rng.integers(len(real_depths)))]
    cloudy = np.argwhere(depth[::8, ::8] > 0.5) * 8
    centre = cloudy[rng.integers(len(cloudy))][::-1] + rng.uniform(-60, 60, 2)
    view = cv2.getRotationMatrix2D(centre.tolist(), rng.uniform(0, 360), _log_uniform(rng, 0.6, 2.5))
    view[:, 2] += side / 2 - centre
    piece = cv2.warpAffine(depth, view, (side, side), borderMode=cv2.BORDER_REFLECT)
    return np.asarray(_log_uniform(rng, 1, 6) * piece, np.float32)


def _light_of_cloud(depth: Array, rng: np.random.Generator) -> Array:
    """Return the cloud's own colour: brighter where thick, shaded in billows, and more tinted where dull."""
    brightness = np.full(depth.shape, 265 - 175 * rng.random() ** 1.3, np.float32)
    if rng.random() > _EVEN_LIGHT_ODDS:
        largest_px, stretch = _log_uniform(rng, 50, 300), _log_uniform(rng, 1, 3)
        billows = fractal_noise(
            len(depth), rng, largest_px=largest_px, roughness=rng.uniform(0.45, 0.72), stretch=stretch
        )
        brightness *= 1 + rng.uniform(0.02, 0.2) * billows - rng.uniform(0, 0.6) * np.exp(-depth / rng.uniform(2, 8))
    else:
        brightness = np.maximum(brightness, rng.uniform(200, 255))
    brightness = np.maximum(brightness, _DULLEST + 0.2 * (brightness - _DULLEST))
    cast = np.exp(rng.normal(0, 0.025, 3)) * (_SMOKE if rng.random() < _SMOKE_ODDS else 1)
    dull_cast = rng.normal((-10, 6, -5), 8)
    colour_by_brightness = np.column_stack([cast - dull_cast / 255, dull_cast]).astype(np.float32)
    return np.asarray(cv2.transform(cv2.merge([brightness, np.ones_like(brightness)]), colour_by_brightness))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
