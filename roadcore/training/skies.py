"""Draws cloud, haze and the pale ground that looks like them, to train the cloud network on.

A pixel is the ground's light times the cloud's transmittance, plus the cloud's own light. Cloud is lit unevenly, so its
brightness says little about its thickness: thick cloud in shade is dull grey. Snow, sand, water and white roofs, which
the training pictures lack, end at sharp edges, and whatever stands on them keeps its full contrast.

Images are squares of float RGB in 0..255 at 1 m. The odds and the ranges were set by hand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from skimage.morphology import remove_small_objects

from roadcore.arrays import Array, distance_to

_REAL_ODDS, _OVERCAST_ODDS, _ROUND_ODDS, _HAZE_ODDS = 0.35, 0.12, 0.12, 0.25
_EVEN_LIGHT_ODDS, _SHADOW_ODDS, _MOTTLED_ODDS = 0.15, 0.4, 0.45
_DULLEST = 105
"""Cloud is hardly ever darker than this, whereas water often is."""
_SMOKE_ODDS = 0.08
_SMOKE = np.array([1.06, 1.0, 0.92], np.float32)
_DARK_GROUND_M = 13
"""Within this distance, wooded ground has some pixel that is almost black in the blue band."""
_LARGEST_ROOF_M2 = 2000
"""A bright patch no larger than this is taken for a roof, and left behind."""
_SAND = np.array([1.0, 0.89, 0.72], np.float32)
_SNOW_IN_SHADE = np.array([1.15, 1.0, 0.75], np.float32)
"""How much of each band snow loses in shade, which leaves it blue."""
_WATERS = ((25, 45, 50), (60, 120, 125), (135, 120, 90), (70, 90, 110), (100, 115, 100), (120, 175, 175))
"""A deep lake, a shallow sea, a muddy river, a sea that mirrors the sky, an estuary and a lagoon."""
_DRAWN_EVERY_PX = 2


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
    light, opacity = _light_of_cloud(depth, rng), -np.expm1(-depth)
    transmittance = 1 - opacity
    if rng.random() < _MOTTLED_ODDS:
        opacity = np.clip(opacity * (1 + rng.uniform(0, 0.2) * _mottle(side, rng)), 0, 1)
        light = light * (1 + rng.uniform(0, 0.08) * _mottle(side, rng))[..., None]
        transmittance = 1 - cv2.GaussianBlur(opacity, (0, 0), 8)
    return Veiled(cv2.blendLinear(ground, light, 1 - opacity, opacity), transmittance)


def _mottle(side: int, rng: np.random.Generator) -> Array:
    """Return tufts of 5 to 40 m, which are as fine as the detail of the ground, but have no edges."""
    return fractal_noise(side, rng, largest_px=_log_uniform(rng, 5, 40), roughness=rng.uniform(0, 0.5))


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


def with_pale_ground(image: Array, rng: np.random.Generator) -> Array:
    """Turn some of the ground into one of the kinds, chosen by chance."""
    kinds = (with_snow, with_snow, with_sand, with_water, with_white_roofs, with_flat_tones)
    return np.clip(kinds[rng.integers(len(kinds))](image, rng), 0, 255).astype(np.float32)


def with_snow(image: Array, rng: np.random.Generator) -> Array:
    """Cover the open ground in snow, and leave what is dark or rough: trees, walls, shadows and cleared roads."""
    side, grey = len(image), image.mean(2)
    roughness = cv2.blur(cv2.absdiff(grey, cv2.blur(grey, (5, 5))), (3, 3))
    openness = rng.uniform(0, 0.15) * grey - roughness + rng.uniform(0, 3) * fractal_noise(side, rng, largest_px=200)
    covered = openness > np.percentile(openness[::4, ::4], rng.uniform(3, 50))
    shade = rng.uniform(0, 14) * (1 + fractal_noise(side, rng, largest_px=120, roughness=rng.uniform(0.5, 0.9)))
    beneath = rng.uniform(0, 0.25) * (grey - grey.mean())
    snow = (rng.uniform(185, 262) + beneath)[..., None] - shade[..., None] * _SNOW_IN_SHADE
    return _laid(image * rng.uniform(0.5, 1), _with_tracks(snow, rng), covered)


def with_sand(image: Array, rng: np.random.Generator) -> Array:
    """Lay a desert or a beach, perhaps with the sharp crests of dunes and with bushes. It may fade into the ground."""
    side = len(image)
    relief = fractal_noise(side, rng, largest_px=rng.uniform(30, 150), roughness=0.4, stretch=rng.uniform(1, 4))
    dunes = rng.uniform(0, 0.2) * (relief % 1 - 0.5) * (rng.random() < 0.5)
    patches = rng.uniform(0.01, 0.07) * fractal_noise(side, rng, largest_px=150, roughness=rng.uniform(0.5, 1))
    bushes = 0.5 * (rng.random((side, side), np.float32) < rng.uniform(0, 0.1) ** 2)
    light = rng.uniform(150, 250) * (1 + dunes + patches - cv2.blur(bushes, (2, 2)))
    tint = rng.uniform(0.35, 1.6)
    sand = _with_tracks(light[..., None] * _SAND**tint, rng)
    is_plainly_sand = tint > 0.9
    return _laid(image, sand, _region(side, rng), fade_px=rng.uniform(0.5, 10) if is_plainly_sand else 0.6)


def with_water(image: Array, rng: np.random.Generator) -> Array:
    """Flood the ground up to a sharp shore, with plumes of silt and perhaps with waves."""
    side = len(image)
    colour = np.array(_WATERS[rng.integers(len(_WATERS))]) * rng.uniform(0.6, 1.2) + rng.normal(0, 5, 3)
    silt = 1 + rng.uniform(0, 0.1) * fractal_noise(side, rng, largest_px=250)
    waves = rng.uniform(0, 2) ** 2 * fractal_noise(side, rng, largest_px=6, stretch=3)
    return _laid(image, silt[..., None] * colour.astype(np.float32) + waves[..., None], _region(side, rng))


def with_white_roofs(image: Array, rng: np.random.Generator) -> Array:
    """Put up warehouses, glasshouses and concrete aprons of up to 300 m."""
    side, angle = len(image), rng.uniform(0, 90)
    for _ in range(rng.integers(1, 6)):
        roof = np.zeros((side, side), np.uint8)
        corners = cv2.boxPoints((rng.uniform(0, side, 2).tolist(), (20 + 280 * rng.random(2) ** 2).tolist(), angle))
        cv2.fillConvexPoly(roof, corners.astype(np.int32), 1)
        light = rng.uniform(140, 265) + rng.uniform(0, 7) * fractal_noise(side, rng, largest_px=80, roughness=0.6)
        image = _laid(image, light[..., None] * np.exp(rng.normal(0, 0.02, 3)).astype(np.float32), roof)
    return image


def with_flat_tones(image: Array, rng: np.random.Generator) -> Array:
    """Leave a few flat tones with sharp edges, as in a drawn or a harshly compressed image."""
    step = rng.uniform(40, 200)
    grey = cv2.medianBlur(image.mean(2).astype(np.uint8), 2 * int(rng.integers(1, 8)) + 1)
    tones = rng.uniform(30, 190, (8, 1)) * np.exp(rng.normal(0, 0.15, (8, 3)) * rng.integers(2))
    return np.asarray(tones[(grey / step).astype(int)])


def _region(side: int, rng: np.random.Generator) -> Array:
    """Return an irregular part of the square, which is now and then all of it."""
    return fractal_noise(side, rng, largest_px=400, roughness=rng.uniform(0.3, 0.6)) < rng.uniform(-0.7, 2.2)


def _with_tracks(ground: Array, rng: np.random.Generator) -> Array:
    tracks = np.zeros(ground.shape[:2], np.uint8)
    for start, end in rng.integers(0, len(ground), (rng.integers(5), 2, 2)).tolist():
        cv2.line(tracks, start, end, 1, int(rng.integers(1, 8)))
    return _laid(ground, ground * rng.uniform(0.35, 0.95), tracks)


def _laid(image: Array, cover: Array, where: Array, fade_px: float = 0.6) -> Array:
    alpha = cv2.GaussianBlur(where.astype(np.float32), (0, 0), fade_px).clip(0, 1)
    return np.asarray(cv2.blendLinear(image.astype(np.float32), cover.astype(np.float32), 1 - alpha, alpha))


def fractal_noise(
    side: int, rng: np.random.Generator, *, largest_px: float, roughness: float = 0.5, stretch: float = 1.0
) -> Array:
    """Return a square of smooth noise whose values have a mean of about 0 and a spread of about 1.

    Args:
        side: The side of the square, in pixels.
        rng: The source of chance.
        largest_px: The size of its largest features. Each octave below is half as large, down to 4 pixels.
        roughness: The strength of each octave, as a share of the one before.
        stretch: How many times longer the features are from left to right than from top to bottom.

    >>> fractal_noise(64, np.random.default_rng(0), largest_px=32).shape
    (64, 64)
    """
    small = side // _DRAWN_EVERY_PX
    total, weights = np.zeros((small, small), np.float32), [1.0]
    size_px = largest_px
    while size_px >= 2 * _DRAWN_EVERY_PX:
        rows, columns = (int(side / length) + 2 for length in (size_px, size_px * stretch))
        octave = rng.standard_normal((rows, columns), np.float32)
        total += weights[-1] * cv2.resize(octave, (small, small), interpolation=cv2.INTER_CUBIC)
        weights.append(weights[-1] * roughness)
        size_px /= 2
    return np.asarray(cv2.resize(total / float(np.linalg.norm(weights)), (side, side)), np.float32)
