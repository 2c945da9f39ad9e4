"""Makes a training crop harder in the ways that the training pictures lack, without moving any road.

The pictures are mostly leafy suburbs in even light. Elsewhere, towers cast long shadows over the streets, fields meet
in straight edges that are no roads, and the whole image may be dull or have been equalised by its provider. Each
function takes and returns float RGB in 0..255, (row, column, band), at 1 m. The ranges were set by hand.
"""

import cv2
import numpy as np

from roadcore.arrays import Array

_FIELD_ODDS, _SHADOW_ODDS, _DULL_ODDS, _EQUALISED_ODDS = 0.2, 0.2, 0.15, 0.08
_EARTH = np.array([1.12, 1.0, 0.8], np.float32)
"""How bare soil and stubble differ from grey."""
SKYLIGHT = np.array([0.9, 1.0, 1.2], np.float32)
"""Ground in shadow is lit by the sky alone, and so is bluish."""


def with_distractors(image: Array, rng: np.random.Generator, strength: float) -> Array:
    """Apply each distractor by chance. `strength` scales the odds, and is 1 at full."""
    steps = (
        (_FIELD_ODDS, with_field_edges),
        (_SHADOW_ODDS, with_long_shadows),
        (_DULL_ODDS, dulled),
        (_EQUALISED_ODDS, with_local_contrast),
    )
    for odds, distract in steps:
        if rng.random() < odds * strength:
            image = distract(image, rng)
    return np.clip(image, 0, 255).astype(np.float32)


def with_field_edges(image: Array, rng: np.random.Generator) -> Array:
    """Cut the ground into a grid of plots, and give each its own shade between crop and bare earth."""
    rows, columns = np.indices(image.shape[:2], np.float32)
    angle = rng.uniform(0, np.pi)
    along = columns * np.cos(angle) + rows * np.sin(angle)
    across = rows * np.cos(angle) - columns * np.sin(angle)
    plot_in_row, row_of_plots = (
        np.digitize(axis, np.sort(rng.uniform(axis.min(), axis.max(), rng.integers(1, 7)))) for axis in (along, across)
    )
    plots = (plot_in_row.max() + 1, row_of_plots.max() + 1, 1)
    shades = np.exp(rng.normal(0, 0.2, plots)) * _EARTH ** rng.normal(0.3, 0.8, plots)
    shade = shades.astype(np.float32)[plot_in_row, row_of_plots]
    return np.asarray(image * cv2.GaussianBlur(shade, (0, 0), 0.7))


def with_long_shadows(image: Array, rng: np.random.Generator) -> Array:
    """Lay the shadows of a few tall buildings over the ground, all from one sun."""
    sun = rng.uniform(0, 2 * np.pi)
    street_angle = rng.uniform(0, 90)
    shaded = np.zeros(image.shape[:2], np.float32)
    for _ in range(rng.integers(2, 9)):
        centre = rng.uniform(0, image.shape[1::-1])
        footprint = cv2.boxPoints((centre.tolist(), rng.uniform(10, 50, 2).tolist(), street_angle))
        tip = footprint + rng.uniform(10, 70) * np.array([np.cos(sun), np.sin(sun)])
        cv2.fillConvexPoly(shaded, cv2.convexHull(np.vstack([footprint, tip]).astype(np.int32)), 1.0)
    alpha = cv2.GaussianBlur(shaded, (0, 0), 0.9)[..., None]
    in_shadow = image * rng.uniform(0.2, 0.55) * SKYLIGHT + rng.uniform(0, 18)
    return np.asarray(image + alpha * (in_shadow - image), np.float32)


def dulled(image: Array, rng: np.random.Generator) -> Array:
    """Flatten the tones towards a dark or a hazy tint, as in a satellite image that nobody has stretched."""
    veil = rng.uniform(30, 170) * _EARTH ** rng.normal(0.2, 0.8)
    kept = rng.uniform(0.35, 0.7)
    return np.asarray(kept * image + (1 - kept) * veil, np.float32)


def with_local_contrast(image: Array, rng: np.random.Generator) -> Array:
    """Equalise the lightness locally (CLAHE), which brings out the texture of fields and roofs."""
    lightness, *hues = cv2.split(cv2.cvtColor(np.clip(image, 0, 255).astype(np.uint8), cv2.COLOR_RGB2LAB))
    even = cv2.createCLAHE(rng.uniform(1, 3), (2, 2)).apply(lightness)
    return cv2.cvtColor(cv2.merge([even, *hues]), cv2.COLOR_LAB2RGB).astype(np.float32)
