"""Finds where cloud, thick haze or smoke hides the ground.

The `cloud_network` judges every 8 m. A region is set aside if it is large enough to hide a street, and if the network
is sure of some part of it. Cloud shadow and thin haze, through which the ground shows, stay covered ground.
`python -m benchmarks cloud` measures this on real cloud and on clear pictures.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry
from skimage.morphology import remove_small_holes

from roadcore.arrays import Array, Mask, distance_to
from roadcore.geo import Window
from roadcore.parallel import in_threads
from roadcore.probability import RoadProbability, joined_outlines, mask_outline
from roadcore.segmentation.runtime import ModelFile, forward_pass
from roadcore.segmentation.weights import CLOUD_MODEL
from roadcore.sources.imagery.scene import Scene

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

CONTEXT_PX = 256
"""Each block is judged with this much of its neighbours' ground."""
_JUDGED_PX = 8
_SURE, _LIKELY, _POSSIBLE = 0.93, 0.7, 0.2
"""On the clear training pictures the network is `_SURE` of one beach. Cloud comes in fields, so near a sure place a
`_LIKELY` one is believed too. From either, cloud reaches as far as it is `_POSSIBLE`, which takes in its rim."""
_NEAR_M = 200
_SMALLEST_M2 = 2500
_CELL_PX = 4
"""The network reads a summary of each square of this many metres, which is what makes it cheap."""
_STRIDE_PX = 32
"""The sides of an image must be multiples of this."""
FEATURES = 7
_LEAST_DETAIL = 0.3
"""In grey levels. Less than this is rounding, and means no more than none at all."""


def cloud_mask(rgb: Array, valid: Mask) -> Mask:
    """Mark the hidden ground in 8-bit RGB at 1 m a pixel, whose invalid pixels are black.

    >>> rows, cols = np.indices((300, 300))
    >>> veil = np.clip((110 - np.hypot(rows - 150, cols - 150)) / 30, 0, 1)
    >>> ground = np.random.default_rng(0).normal(80, 15, veil.shape)
    >>> def covered(alpha):
    ...     rgb = np.dstack([ground + alpha * (240 - ground)] * 3).astype(np.uint8)
    ...     return bool(cloud_mask(rgb, np.ones((300, 300), bool))[150, 150])
    >>> covered(veil), covered(veil > 0.5)  # a cloud, and a round white roof
    (True, False)
    """
    probability = hidden_probability(rgb, valid)
    if probability.max() < _SURE:
        return np.zeros(valid.shape, bool)
    rows, columns = np.nonzero((probability > _LIKELY) & (distance_to(probability >= _SURE) * _JUDGED_PX < _NEAR_M))
    by_pixel = cv2.resize(probability, None, fx=_JUDGED_PX, fy=_JUDGED_PX)
    possible = remove_small_holes(by_pixel > _POSSIBLE, max_size=_SMALLEST_M2)
    count, regions, sizes, _ = cv2.connectedComponentsWithStats(possible.view(np.uint8))
    cores = regions[rows * _JUDGED_PX + _JUDGED_PX // 2, columns * _JUDGED_PX + _JUDGED_PX // 2]
    is_cloud = (np.bincount(cores[cores > 0], minlength=count) > 0) & (sizes[:, cv2.CC_STAT_AREA] >= _SMALLEST_M2)
    return np.asarray(is_cloud[regions[: valid.shape[0], : valid.shape[1]]] & valid)


def cloud_over(probability: RoadProbability, block: Window) -> BaseGeometry:
    """Return the outline of the cloud over a block."""
    window = block.grown(CONTEXT_PX).meet(probability.grid.whole)
    patch = probability.patch(window, colour=True)
    own = cloud_mask(np.asarray(patch.rgb), patch.valid)[block.within(window)]
    return mask_outline(own, probability.grid.transform(block)) if own.any() else shapely.Polygon()


def valid_and_cloudy(scene: Scene, *, find_cloud: bool) -> list[BaseGeometry]:
    """Outline the valid pixels of a scene that has not been segmented, and then its cloud."""
    grid = scene.grid

    def of_tile(tile: Window) -> list[BaseGeometry]:
        window = tile.grown(CONTEXT_PX if find_cloud else 0).meet(grid.whole)
        pixels = scene.read(window)
        cloud = cloud_mask(pixels.rgb, pixels.valid) if find_cloud else np.zeros_like(pixels.valid)
        return [mask_outline(mask[tile.within(window)], grid.transform(tile)) for mask in (pixels.valid, cloud)]

    return [joined_outlines(parts, grid) for parts in zip(*in_threads(of_tile, scene.tiles()), strict=True)]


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


def hidden_probability(rgb: Array, valid: Mask) -> Array:
    """Return the shipped network's chance that the ground is hidden, for every 8 m from an image's top left corner.

    It always runs on the processor and in full precision, so that the covered ground is the same on every machine.
    """
    padding = (0, -rgb.shape[0] % _STRIDE_PX, 0, -rgb.shape[1] % _STRIDE_PX)
    colours, is_valid = (
        cv2.copyMakeBorder(plane, *padding, cv2.BORDER_REFLECT) for plane in (rgb, valid.view(np.uint8))
    )
    forward = forward_pass(ModelFile(CLOUD_MODEL, _build), "float32", on_cpu=True)
    return np.asarray(forward(cell_features(colours, is_valid > 0)[None])[0])
