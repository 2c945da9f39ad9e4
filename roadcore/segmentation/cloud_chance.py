"""Summarises an image for the `cloud_network`, and runs that."""

from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from roadcore.arrays import Array, Mask
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import CLOUD_MODEL

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

_CELL_PX = 4
"""The network reads a summary of each square of this many metres, which is what makes it cheap."""
_STRIDE_PX = 32
"""The sides of an image must be multiples of this."""
FEATURES = 7
_LEAST_DETAIL = 0.3
"""In grey levels. Less than this is rounding, and means no more than none at all."""


def cell_features(rgb: Array, valid: Mask) -> Array:
    """Summarise 8-bit RGB at 1 m as (row, column, feature), with a row and a column for every 4 m.

    The features are the three mean colours, the detail at about 2 m and at about 6 m, the strongest edge, and the share
    of valid pixels. Detail is on a logarithmic scale, as cloud weakens it by a factor.
    """
    size = (rgb.shape[1] // _CELL_PX, rgb.shape[0] // _CELL_PX)

    def by_cell(pixels: Array) -> Array:
        return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)

    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    smooth = cv2.GaussianBlur(grey, (3, 3), 0)
    fine = cv2.absdiff(grey, smooth)
    coarse = cv2.absdiff(smooth, cv2.blur(smooth, (5, 5)))
    strongest = cv2.dilate(coarse, np.ones((_CELL_PX, _CELL_PX), np.uint8))[2::_CELL_PX, 2::_CELL_PX]
    details = np.log(np.dstack([by_cell(fine), by_cell(coarse), strongest]) + np.float32(_LEAST_DETAIL))
    colours = (by_cell(rgb) - np.float32(128)) / 64
    return np.dstack([colours, details, by_cell(valid.astype(np.float32))])


def _build(weights: Path) -> "Blueprint":
    from roadcore.segmentation.cloud_network import cloud_blueprint

    return cloud_blueprint(weights)


def hidden_chance(rgb: Array, valid: Mask) -> Array:
    """Return the shipped network's chance that the ground is hidden, for every 8 m from an image's top left corner.

    It always runs on the processor and in full precision, so that the covered ground is the same on every machine.
    """
    padding = (0, -rgb.shape[0] % _STRIDE_PX, 0, -rgb.shape[1] % _STRIDE_PX)
    colours, is_valid = (
        cv2.copyMakeBorder(plane, *padding, cv2.BORDER_REFLECT) for plane in (rgb, valid.view(np.uint8))
    )
    forward = forward_pass(ModelFile(CLOUD_MODEL, _build), "float32", on_cpu=True)
    return np.asarray(forward(cell_features(colours, is_valid > 0)[None])[0])
