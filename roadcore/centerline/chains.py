"""Follows a skeleton's pixels from junction to junction."""

import numpy as np
from numba import njit

from roadcore.arrays import Array, Mask


def trace_skeleton(skeleton: Mask, margin: int = 1) -> list[Array]:
    """Return the chains of (column, row) whose links start inside the margin. A corner is not also cut diagonally.

    A chain ends at every junction, also where one of the junction's links belongs to the next tile.

    >>> [chain.tolist() for chain in trace_skeleton(np.pad(np.eye(3, dtype=bool), 1))]
    [[[1, 1], [2, 2], [3, 3]]]
    """
    height, width = skeleton.shape
    pixels = np.flatnonzero(skeleton)
    rows, cols = np.divmod(pixels, width)
    padded, links = np.pad(skeleton, 1), []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        linked = padded[rows + 1 + down, cols + 1 + right]
        if down and right:
            linked &= ~padded[rows + 1 + down, cols + 1] & ~padded[rows + 1, cols + 1 + right]
        partners = np.searchsorted(pixels, pixels[linked] + down * width + right)
        links.append(np.column_stack([np.flatnonzero(linked), partners]))
    every_link = np.concatenate(links)
    is_inside = (rows >= margin) & (rows < height - margin) & (cols >= margin) & (cols < width - margin)
    own = every_link[is_inside[every_link[:, 0]]]
    if not len(own):
        return []
    degree, own_degree = (np.bincount(some.ravel(), minlength=len(pixels)) for some in (every_link, own))
    walked, stops = _walk(own.ravel(), (degree != 2) | (own_degree != 2))
    return np.split(np.column_stack([cols[walked], rows[walked]]), stops[:-1])


@njit(cache=True, nogil=True)
def _walk(ends: Array, is_stop: Mask) -> tuple[Array, Array]:
    """Return the pixels of all chains, one after another, and where each chain stops.

    Link `n` runs between the pixels `ends[2n]` and `ends[2n + 1]`. Every pixel that is no stop has two link ends.
    """
    both_ends = np.zeros(len(is_stop), np.int64)  # their sum, so that either gives the other
    for end, pixel in enumerate(ends):
        both_ends[pixel] += end
    walked, stops = np.empty(len(ends), np.int64), np.empty(len(ends) // 2, np.int64)
    is_used = np.zeros(len(ends) // 2, np.bool_)
    count = chains = 0
    for rings_too in (False, True):  # a ring has no stop, and is begun anywhere once all else is done
        for first in range(len(ends)):
            if is_used[first // 2] or not (rings_too or is_stop[ends[first]]):
                continue
            end, walked[count] = first, ends[first]
            count += 1
            while not is_used[end // 2]:
                is_used[end // 2] = True
                far_end = end ^ 1
                pixel = walked[count] = ends[far_end]
                count += 1
                if is_stop[pixel]:
                    break
                end = both_ends[pixel] - far_end
            stops[chains] = count
            chains += 1
    return walked[:count], stops[:chains]
