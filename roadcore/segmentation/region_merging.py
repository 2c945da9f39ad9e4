"""Statistical region merging, with an area and elongation filter (Zhou, Sun and Fu 2019, section 2.1).

Neighbouring pixels are merged into regions of even colour. A road falls into many of them, cut by cars, trees and
repairs, and few of those are long. So the long, narrow, grey regions serve only to show what colour the roads are
here. All regions of that colour are then joined along straight lines, and the shape is tested on what they make
together. It needs no model. The thresholds were set on held-out training pictures.
"""

import cv2
import numpy as np
from numba import njit

from roadcore.arrays import Array, Mask

_COMPLEXITY = 2048.0
"""Nock and Nielsen's Q: the higher it is, the smaller the regions."""
_LEVELS = 256
_LEAST_AREA_PX = 150
_LEAST_ELONGATION = 6.0
_NARROWEST_PX, _WIDEST_PX = 3.0, 24.0
_MOST_GREEN, _MOST_TINT = 0.12, 0.25
"""Paving's excess of green, and the difference of its red and blue, as shares of its brightness."""
_DARKEST = 60
_COLOUR_SPREAD = np.array([0.45, 0.08, 0.08])
"""How far a road's regions stray from its usual colour: in the logarithm of brightness, in green, and in tint."""
_JOIN_PX, _FLANK_PX, _DIRECTIONS = 52, 11, 12
_COLOUR_ROUNDS = 2
_SUREST_SHARE = 0.6
_FAINT, _CLEAR = 0.25, 0.35
"""A joined road is kept where it stands out from its flanks by the first, if somewhere it does by the second."""
_LEAST_CLEAR_PX, _LEAST_ROAD_PX = 20, 250


def segment_by_regions(rgb: Array) -> Array:
    """Return 1 for the roads in RGB at 1 m, as both line and surface: (row, column, 2).

    The paper's length-to-width ratio of a region's box would drop a street grid, whose box is square.
    Elongation is here length over width along the region itself, and green or black regions are left out.
    """
    smooth = cv2.bilateralFilter(rgb, 5, 25, 3)
    labels = merge_regions(smooth)
    colours = _colours(labels, smooth)
    joined = _joined((_is_paved(colours) & _is_long_and_narrow(labels))[labels])
    for _ in range(_COLOUR_ROUNDS if joined.max() > _FAINT else 0):
        usual = np.median(colours[labels[joined >= _SUREST_SHARE * joined.max()]], axis=0)
        likeness = np.exp(-0.5 * (((colours - usual) / _COLOUR_SPREAD) ** 2).sum(1))
        joined = _joined(likeness[labels])
    road = cv2.GaussianBlur(_long_roads(joined).astype(np.float32), (0, 0), 1.0)
    return np.repeat(road[..., None], 2, 2)


def _joined(likeness: Array) -> Array:
    """Return by how much the best straight line through each pixel is more like road than the ground on both sides."""
    likeness, reach = likeness.astype(np.float32), _JOIN_PX // 2 + 4
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    best = np.zeros_like(likeness)
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        cosine, sine = np.cos(angle), np.sin(angle)
        along, across = columns * cosine + rows * sine, rows * cosine - columns * sine
        line = np.exp(-0.5 * (across / 1.5) ** 2) * (np.abs(along) <= _JOIN_PX / 2)
        on_line = cv2.filter2D(likeness, -1, (line / line.sum()).astype(np.float32))
        shifts = (np.array([[1, 0, -side * sine], [0, 1, side * cosine]]) for side in (-_FLANK_PX, _FLANK_PX))
        left, right = (
            cv2.warpAffine(on_line, shift, best.shape[::-1], borderMode=cv2.BORDER_REPLICATE) for shift in shifts
        )
        best = np.maximum(best, on_line - np.maximum(left, right))
    return cv2.GaussianBlur(best, (0, 0), 1)


def _long_roads(joined: Array) -> Mask:
    _, roads = cv2.connectedComponents((joined > _FAINT).astype(np.uint8))
    area_px, clear_px = np.bincount(roads.ravel()), np.bincount(roads.ravel(), (joined > _CLEAR).ravel())
    return np.asarray(((area_px > _LEAST_ROAD_PX) & (clear_px > _LEAST_CLEAR_PX))[roads] & (roads > 0))


def _region_means(labels: Array, plane: Array) -> Array:
    return np.asarray(np.bincount(labels.ravel(), plane.ravel()) / np.bincount(labels.ravel()))


def _colours(labels: Array, rgb: Array) -> Array:
    """Return each region's log brightness, and its excess of green and its tint as shares of its brightness."""
    red, green, blue = (_region_means(labels, rgb[..., band]) for band in range(3))
    brightness = (red + green + blue) / 3 + 1
    return np.column_stack([np.log(brightness), (2 * green - red - blue) / brightness, (red - blue) / brightness])


def _is_paved(colours: Array) -> Mask:
    """Tell, for each region, whether it is greyish and not dark."""
    log_brightness, green, tint = colours.T
    return np.asarray((green < _MOST_GREEN) & (np.abs(tint) < _MOST_TINT) & (log_brightness > np.log(_DARKEST)))


def _is_long_and_narrow(labels: Array) -> Mask:
    """Tell, for each region, whether it is as wide as a road and many times as long."""
    neighbours = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    inner = cv2.morphologyEx(labels.astype(np.float32), cv2.MORPH_GRADIENT, neighbours) == 0
    depth = cv2.distanceTransform(inner.astype(np.uint8), cv2.DIST_L2, 3) + 0.5
    width = 4 * _region_means(labels, depth)  # a strip's mean depth is a quarter of its width
    area = np.bincount(labels.ravel())
    is_long = (area > _LEAST_AREA_PX) & (area / width**2 > _LEAST_ELONGATION)
    return np.asarray(is_long & (width > _NARROWEST_PX) & (width < _WIDEST_PX))


def merge_regions(rgb: Array) -> Array:
    """Label the regions of 8-bit RGB from 0, merging neighbouring pixels in order of likeness.

    Two regions merge if, in every band, their means differ by less than chance allows for their sizes. This is Nock
    and Nielsen's predicate.

    >>> grey = np.array([[10, 12, 200, 201]] * 2, np.uint8)
    >>> merge_regions(np.dstack([grey] * 3)).tolist()
    [[0, 0, 1, 1], [0, 0, 1, 1]]
    """
    index = np.arange(rgb.shape[0] * rgb.shape[1]).reshape(rgb.shape[:2])
    first = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    second = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    colours = rgb.reshape(-1, 3)
    order = np.argsort(cv2.absdiff(colours[first], colours[second]).max(1), kind="stable")
    roots = _merge(colours.astype(np.float64), first[order], second[order], _COMPLEXITY)
    return np.unique(roots, return_inverse=True)[1].reshape(index.shape)


@njit(cache=True, nogil=True)
def _root(parent: Array, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@njit(cache=True, nogil=True)
def _merge(mean: Array, first: Array, second: Array, complexity: float) -> Array:
    """Return each pixel's root in a union-find. It runs for millions of pairs, so it is compiled."""
    parent, size = np.arange(len(mean)), np.ones(len(mean))
    log_delta = 2 * np.log(6.0 * 1024 * 1024)  # fixed, so that the result does not depend on the tile's size
    for pair in range(len(first)):
        a, b = _root(parent, first[pair]), _root(parent, second[pair])
        if a == b:
            continue
        bound = 0.0
        for n in (size[a], size[b]):
            bound += _LEVELS**2 * (min(_LEVELS, n) * np.log(1 + n) + log_delta) / (2 * complexity * n)
        if max((mean[a, 0] - mean[b, 0]) ** 2, (mean[a, 1] - mean[b, 1]) ** 2, (mean[a, 2] - mean[b, 2]) ** 2) < bound:
            for band in range(3):
                mean[a, band] = (mean[a, band] * size[a] + mean[b, band] * size[b]) / (size[a] + size[b])
            size[a] += size[b]
            parent[b] = a
    for item in range(len(parent)):
        parent[item] = _root(parent, item)
    return parent
