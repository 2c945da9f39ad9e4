"""Runs the road network on an image."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import read_weights

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

_STRIDE = 16
"""The sides of the network's input must be multiples of this."""
_ROWS, _COLUMNS = 0, 1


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


def _build(weights: Path) -> "Blueprint":
    from roadcore.segmentation.road_blueprint import road_blueprint

    return road_blueprint(weights)


class NetworkSegmenter:
    """Turns 8-bit RGB at 1 m, of any size, into line and surface probability, (row, column, 2).

    With `passes` over 1, it averages over that many turns and flips of the image, and takes that many times as long.

    >>> from roadcore.segmentation.weights import SHIPPED_MODEL
    >>> NetworkSegmenter(SHIPPED_MODEL, passes=2)(np.zeros((20, 30, 3), np.uint8)).shape
    (20, 30, 2)
    """

    def __init__(self, weights: Path, passes: int = 1, precision: str = "auto") -> None:
        read_weights(weights, "roadnet")  # so that any other file is refused
        self._network, self._views, self._precision = ModelFile(weights, _build), _VIEWS[:passes], precision

    def __call__(self, rgb: Array) -> Array:
        height, width = rgb.shape[:2]
        forward = forward_pass(self._network, self._precision)
        padded = np.pad(rgb, ((0, -height % _STRIDE), (0, -width % _STRIDE), (0, 0)), mode="symmetric")

        def seen_from(view: _View) -> Array:
            line, surface = forward(np.ascontiguousarray(view.of(padded))[None])[0]
            return view.undone(cv2.merge([line, surface]))[:height, :width]

        total = seen_from(self._views[0])
        for view in self._views[1:]:
            total += seen_from(view)
        return total / len(self._views) if len(self._views) > 1 else total
