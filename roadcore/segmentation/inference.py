"""Runs the road network, with test-time augmentation only where it is unsure, so that easy ground costs no more.

Two networks that were trained apart err differently, and so does one on a turned or an equalised image. So an unsure
image is shown to two networks, each as it is and equalised, half of the time turned, and the results are averaged.
"""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.probability import LINE, Patch
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import SECOND_MODEL, SHIPPED_MODEL, read_weights
from roadcore.settings import Segmentation

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

UNSURE = 0.5
"""An image of which the first look is less sure than this is looked at again. So is one in which it sees no road. On
the training pictures, further looks gain below this, and lose above it."""
_CELL_PX, _CLIP_LIMIT = 100, 2.0
_STRETCHED_PERCENTILES = (1, 99)
_LEAST_RANGE = 32
"""In grey levels. Still water and bare sand are not stretched into texture."""
_MEAN, _AS_ONE_LOOK = (0, 0.1, 0.2, 0.45, 0.65, 0.9, 1), (0, 0.03, 0.15, 0.55, 0.8, 0.9, 1)
"""Looks seldom peak on the same pixel, so their mean is flatter than any one. This puts it back on one look's scale,
on which the thresholds of the later stages were set."""
_STRIDE = 16
"""The sides of the network's input must be multiples of this."""
_ROWS, _COLUMNS = 0, 1
_SURE, _FAINT = 0.9, 0.15
"""The road probabilities between which the model is in doubt."""
_COUNTED_PX = 16


class RoadFinder:
    """Turns 8-bit RGB at 1 m into line and surface probability. A model of the user's own is its own second network."""

    def __init__(self, settings: Segmentation, *, blind: bool = False) -> None:
        self._look, self._second_look = (
            NetworkSegmenter(settings.model or shipped, settings.passes, settings.precision, blind=blind)
            for shipped in (SHIPPED_MODEL, SECOND_MODEL)
        )
        self._looks_again = settings.looks_again

    def __call__(self, rgb: Array) -> Array:
        probabilities = self._look(rgb)
        if not self._looks_again or confidence(probabilities[..., 0]) >= UNSURE:
            return probabilities
        even = equalised(rgb)
        turned = self._look(_turned(even)) + self._second_look(_turned(rgb))
        mean = (probabilities + self._second_look(even) + _turned(turned)) / 4
        mean[..., 0] = np.interp(mean[..., 0], _MEAN, _AS_ONE_LOOK)
        return np.asarray(mean)


class _View(NamedTuple):
    """One of the eight ways to turn and flip an image."""

    transposed: bool
    flipped: tuple[int, ...]

    def of(self, image: Array) -> Array:
        return np.flip(image.swapaxes(_ROWS, _COLUMNS) if self.transposed else image, self.flipped)

    def undone(self, image: Array) -> Array:
        image = np.flip(image, self.flipped)
        return image.swapaxes(_ROWS, _COLUMNS) if self.transposed else image


_VIEWS = (
    _View(transposed=False, flipped=()),
    _View(transposed=True, flipped=(_ROWS, _COLUMNS)),
    _View(transposed=False, flipped=(_ROWS, _COLUMNS)),
    _View(transposed=True, flipped=()),
    _View(transposed=False, flipped=(_COLUMNS,)),
    _View(transposed=True, flipped=(_ROWS,)),
    _View(transposed=False, flipped=(_ROWS,)),
    _View(transposed=True, flipped=(_COLUMNS,)),
)
"""In an order in which the first 2, and the first 4, differ the most."""


class NetworkSegmenter:
    """Turns 8-bit RGB at 1 m, of any size, into line and surface probability, (row, column, 2).

    With `passes` over 1, it averages over that many turns and flips of the image, and takes that many times as long.

    >>> NetworkSegmenter(SHIPPED_MODEL, passes=2)(np.zeros((20, 30, 3), np.uint8)).shape
    (20, 30, 2)
    """

    def __init__(self, weights: Path, passes: int = 1, precision: str = "auto", *, blind: bool = False) -> None:
        read_weights(weights, "roadnet")  # so that any other file is refused
        self._network, self._views, self._precision = (
            ModelFile(weights, _build_blind if blind else _build),
            _VIEWS[:passes],
            precision,
        )

    def __call__(self, rgb: Array) -> Array:
        height, width = rgb.shape[:2]
        forward = forward_pass(self._network, self._precision)
        padded = padded_for_network(rgb)

        def seen_from(view: _View) -> Array:
            line, surface = forward(np.ascontiguousarray(view.of(padded))[None])[0]
            return view.undone(cv2.merge([line, surface]))[:height, :width]

        total = seen_from(self._views[0])
        for view in self._views[1:]:
            total += seen_from(view)
        return total / len(self._views) if len(self._views) > 1 else total


def padded_for_network(rgb: Array) -> Array:
    """Mirror an image at its bottom and right, up to a size that the road network takes."""
    height, width = rgb.shape[:2]
    return np.pad(rgb, ((0, -height % _STRIDE), (0, -width % _STRIDE), (0, 0)), mode="symmetric")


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


def _build(weights: Path) -> "Blueprint":
    from roadcore.segmentation.network import road_blueprint

    return road_blueprint(weights)


def _build_blind(weights: Path) -> "Blueprint":
    from roadcore.segmentation.network import load_network, road_blueprint

    return road_blueprint(load_network(weights, blind=True))


def confidence(probability: Array) -> float:
    """Return the pixels that are surely road, as a share of those that may be. It is 0 if none may be.

    >>> confidence(np.array([0.0, 0.2, 0.95, 0.5, 0.99]))
    0.5
    """
    sure = int(np.count_nonzero(probability > _SURE))
    faint = int(np.count_nonzero(probability > _FAINT))
    return sure / max(faint, 1)


def road_pixels(patch: Patch) -> Array:
    """Return a row for each small cell that may hold road: x, y, and its counts of faint and of sure road pixels."""
    line = np.ascontiguousarray(patch.planes[..., LINE])
    height, width = line.shape
    across = -(-width // _COUNTED_PX)
    on_road = np.flatnonzero(line > int(255 * _FAINT))
    cell = on_road // width // _COUNTED_PX * across + on_road % width // _COUNTED_PX
    faint, sure = np.bincount(cell), np.bincount(cell, line.flat[on_road] > 255 * _SURE)
    used = np.flatnonzero(faint)
    corners = _COUNTED_PX * np.column_stack([used % across, used // across])
    places = patch.to_map(np.minimum(corners + _COUNTED_PX / 2, (width - 1, height - 1)))
    return np.column_stack([places, faint[used], sure[used]])
