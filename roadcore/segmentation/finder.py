"""Runs the road network, with test-time augmentation only where it is unsure, so that easy ground costs no more.

The network is sensitive to exposure, and errs differently on a turned image. So it is shown an unsure image once more,
turned and equalised, and the two results are averaged.
"""

from pathlib import Path

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.segmentation.predict import NetworkSegmenter
from roadcore.segmentation.sureness import sureness
from roadcore.settings import Segmentation

UNSURE = 0.4
"""An image of which the first look is less sure than this is looked at again. So is one in which it sees no road."""
_CELL_PX, _CLIP_LIMIT = 100, 2.0
_STRETCHED_PERCENTILES = (1, 99)
_LEAST_RANGE = 32
"""In grey levels. Still water and bare sand are not stretched into texture."""
_MEAN, _AS_ONE_LOOK = (0, 0.15, 0.45, 0.65, 0.9, 1), (0, 0.15, 0.55, 0.8, 0.9, 1)
"""Looks seldom peak on the same pixel, so their mean is flatter than any one. This puts it back on one look's scale,
on which the thresholds of the later stages were set."""


class RoadFinder:
    """Turns 8-bit RGB at 1 m into line and surface probability, with one look or with two."""

    def __init__(self, weights: Path, settings: Segmentation) -> None:
        self._look = NetworkSegmenter(weights, settings.passes, settings.precision)
        self._looks_again = settings.looks_again

    def __call__(self, rgb: Array) -> Array:
        chances = self._look(rgb)
        if not self._looks_again or sureness(chances[..., 0]) >= UNSURE:
            return chances
        mean = (chances + _turned(self._look(equalised(_turned(rgb))))) / 2
        mean[..., 0] = np.interp(mean[..., 0], _MEAN, _AS_ONE_LOOK)
        return np.asarray(mean)


def _turned(image: Array) -> Array:
    """Mirror an image about its other diagonal. Doing so twice gives it back."""
    return cv2.flip(cv2.transpose(np.ascontiguousarray(image)), -1)


def equalised(rgb: Array) -> Array:
    """Stretch each band, and even out the lightness in cells of 100 m (CLAHE). Black, for no data, stays black."""
    valid = np.asarray(cv2.inRange(rgb, np.zeros(3), np.zeros(3)) == 0)
    sample = rgb[::3, ::3][valid[::3, ::3]]
    if not len(sample):
        return rgb
    low, high = np.percentile(sample, _STRETCHED_PERCENTILES, axis=0)
    span = np.maximum(high - low, _LEAST_RANGE)
    tones = (255 * (0.5 + (np.arange(256)[:, None] - (low + high) / 2) / span)).clip(0, 255).astype(np.uint8)
    lightness, *hues = cv2.split(cv2.cvtColor(cv2.LUT(rgb, tones[None]), cv2.COLOR_RGB2LAB))
    cells = [max(side // _CELL_PX, 1) for side in rgb.shape[1::-1]]
    even = cv2.createCLAHE(_CLIP_LIMIT, cells).apply(lightness)
    return np.asarray(cv2.cvtColor(cv2.merge([even, *hues]), cv2.COLOR_LAB2RGB) * valid[..., None])
