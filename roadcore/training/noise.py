"""Fractal noise, from which cloud, snow and dunes are made."""

import cv2
import numpy as np

from roadcore.arrays import Array

_DRAWN_EVERY_PX = 2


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
