"""Statistical region merging, with an area and elongation filter (Zhou, Sun and Fu 2019). It needs no model."""

import cv2
import numba
import numpy as np

from roadcore.arrays import Array

_COMPLEXITY = 2048.0
_LEAST_AREA_PX = 150
_LEAST_ELONGATION = 6.0
_WIDTHS_PX = (3.0, 24.0)


def segment_by_regions(rgb: Array) -> Array:
    """Return 1 for the long, narrow, even regions of RGB at 1 m, as both line and surface: (row, column, 2).

    The paper's length-to-width ratio of a region's box would drop a street grid, whose box is square.
    Elongation is here length over width along the region itself, and green or black regions are left out.
    """
    smooth = cv2.bilateralFilter(rgb, 5, 25, 3)
    labels = merge_regions(smooth)
    flat, count = labels.ravel(), labels.max() + 1
    inner = (
        cv2.morphologyEx(
            labels.astype(np.float32), cv2.MORPH_GRADIENT, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        )
        == 0
    )
    depth = cv2.distanceTransform(inner.astype(np.uint8), cv2.DIST_L2, 3) + 0.5
    area = np.bincount(flat, minlength=count)
    width = 4 * np.bincount(flat, depth.ravel()) / area  # a strip's mean depth is a quarter of its width
    red, green, blue = (np.bincount(flat, smooth[..., band].ravel()) / area for band in range(3))
    brightness = (red + green + blue) / 3
    paved = (2 * green - red - blue < 0.12 * brightness) & (np.abs(red - blue) < 0.25 * brightness) & (brightness > 60)
    long = (area > _LEAST_AREA_PX) & (area / width**2 > _LEAST_ELONGATION)
    road = (paved & long & (width > _WIDTHS_PX[0]) & (width < _WIDTHS_PX[1]))[labels].astype(np.float32)
    return np.repeat(cv2.GaussianBlur(road, (0, 0), 1.5)[..., None], 2, 2)


def merge_regions(rgb: Array) -> Array:
    """Label regions from 0, merging neighbouring pixels in order of likeness (Nock and Nielsen's predicate)."""
    index = np.arange(rgb.shape[0] * rgb.shape[1]).reshape(rgb.shape[:2])
    first = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    second = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    colours = rgb.reshape(-1, 3)
    order = np.argsort(cv2.absdiff(colours[first], colours[second]).max(1), kind="stable")
    roots = _merge(colours.astype(np.float64), first[order], second[order], _COMPLEXITY)
    return np.unique(roots, return_inverse=True)[1].reshape(index.shape)


@numba.njit(cache=True, nogil=True)
def _root(parent: Array, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@numba.njit(cache=True, nogil=True)
def _merge(mean: Array, first: Array, second: Array, complexity: float) -> Array:
    parent, size = np.arange(len(mean)), np.ones(len(mean))
    log_delta = 2 * np.log(6.0 * 1024 * 1024)  # fixed, so that the result does not depend on the tile's size
    for pair in range(len(first)):
        a, b = _root(parent, first[pair]), _root(parent, second[pair])
        if a == b:
            continue
        bound = 0.0
        for n in (size[a], size[b]):
            bound += 256**2 * (min(256.0, n) * np.log(1 + n) + log_delta) / (2 * complexity * n)
        if max((mean[a, 0] - mean[b, 0]) ** 2, (mean[a, 1] - mean[b, 1]) ** 2, (mean[a, 2] - mean[b, 2]) ** 2) < bound:
            for band in range(3):
                mean[a, band] = (mean[a, band] * size[a] + mean[b, band] * size[b]) / (size[a] + size[b])
            size[a] += size[b]
            parent[b] = a
    for item in range(len(parent)):
        parent[item] = _root(parent, item)
    return parent
