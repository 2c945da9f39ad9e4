"""Makes the ground that is most like cloud, and that the training pictures lack: snow, sand, water and white roofs.

Unlike cloud, these end at sharp edges, and whatever stands on them keeps its full contrast. Each function takes and
returns a square of float RGB in 0..255 at 1 m. The odds and the ranges were set by hand.
"""

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.training.noise import fractal_noise

_SAND = np.array([1.0, 0.89, 0.72], np.float32)
_SNOW_IN_SHADE = np.array([1.15, 1.0, 0.75], np.float32)
"""How much of each band snow loses in shade, which leaves it blue."""
_WATERS = ((25, 45, 50), (60, 120, 125), (135, 120, 90), (70, 90, 110), (100, 115, 100), (120, 175, 175))
"""A deep lake, a shallow sea, a muddy river, a sea that mirrors the sky, an estuary and a lagoon."""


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
