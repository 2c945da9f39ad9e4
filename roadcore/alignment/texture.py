"""Moves a mapped line onto the road by the image's texture alone, and finds its width (Dai et al. 2020).

The paper's thresholds are for 8-bit grey. Its steps run here on straightened strips, in the road's own frame, where
a line's polar distance is its offset.
"""

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.width.self_similarity import commonest, similar_edges
from roadcore.width.strips import ACROSS_M, COLUMNS, OFFSETS, ROWS

_SEARCH_M = 3.5
_PEAK_RATIO = 1.5
_GREY_TOLERANCE = 20
_NEAR = np.flatnonzero(np.abs(OFFSETS) <= _SEARCH_M)


def local_slant(grey: Array) -> float:
    """Return the road's angle to the strip, in radians, from the histogram of line segments' orientations."""
    square = cv2.resize(grey[:, np.abs(OFFSETS) < 10], None, fx=1, fy=1 / ACROSS_M)
    segments = cv2.createLineSegmentDetector().detect(square)[0]
    if segments is None:
        return 0.0
    dx, dy = np.diff(segments.reshape(-1, 2, 2), axis=1)[:, 0].T
    angles, lengths = np.degrees(np.arctan(dx / np.where(dy == 0, 1e-6, dy))), np.hypot(dx, dy)
    bins = np.where(np.abs(angles) < 45, np.rint(angles / 15) + 3, 7).astype(int)
    totals = np.bincount(bins, lengths, 8)[:7]
    if totals.max() <= _PEAK_RATIO * np.sort(totals)[-2]:
        return 0.0
    peak = bins == totals.argmax()
    return float(np.radians(np.average(angles[peak], weights=lengths[peak])))


def _moved(strip: Array, slant: float, offset_m: float) -> Array:
    shear = np.tan(slant) / ACROSS_M
    matrix = np.array([[1, shear, offset_m / ACROSS_M - shear * (ROWS - 1) / 2], [0, 1, 0]])
    return cv2.warpAffine(
        strip, matrix, (COLUMNS, ROWS), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REPLICATE
    )


def _even_offsets(grey: Array) -> Array:
    """Return, for each strip, the offset of its evenest line that has the whole road's grey. NaN if none has."""
    mean, variance = grey[..., _NEAR].mean(1), grey[..., _NEAR].var(1)
    evenest = np.take_along_axis(mean, variance.argmin(1)[:, None], 1)[:, 0]
    road_grey = evenest[(np.abs(evenest[:, None] - evenest) < _GREY_TOLERANCE / 2).sum(1).argmax()]
    variance = np.where(np.abs(mean - road_grey) <= _GREY_TOLERANCE, variance, np.inf)
    offsets = np.where(np.isfinite(variance.min(1)), OFFSETS[_NEAR][variance.argmin(1)], np.nan)
    return np.where(np.abs(offsets - np.nanmedian(offsets)) > 2, np.nanmedian(offsets), offsets)  # polar constraint


def _fill_gaps(offsets: Array, grey: Array) -> Array:
    """Bisect each gap again and again, placing its middle where the grey is like its ends' and the line bends least."""
    offsets, profile = offsets.copy(), grey.mean(1)
    while len(missing := np.flatnonzero(np.isnan(offsets))):
        known = np.flatnonzero(np.isfinite(offsets))
        middle = missing[np.abs(missing[:, None] - known).min(1).argmax()]
        seed = known[np.abs(known - middle).argmin()]
        unlike = np.abs(profile[middle, _NEAR] - np.interp(offsets[seed], OFFSETS, profile[seed]))
        bend = np.abs(OFFSETS[_NEAR] - np.interp(middle, known, offsets[known]))
        offsets[middle] = OFFSETS[_NEAR][(unlike / max(unlike.max(), 1) + bend / _SEARCH_M).argmin()]
    return offsets


def _centred(grey: Array, offset_m: float, width_m: float) -> float:
    """Return the offset, near the given one, at which a disc as wide as the road holds the least gradient."""
    gradient = np.abs(np.gradient(grey.astype(float), axis=1)).mean(0)
    tries = offset_m + np.arange(-width_m / 2, width_m / 2, ACROSS_M / 2)
    chords = np.sqrt(np.maximum((width_m / 2) ** 2 - (OFFSETS - tries[:, None]) ** 2, 0))
    return float(tries[(chords @ gradient / chords.sum(1).clip(1e-9)).argmin()])


def ransac_parabola(along: Array, offsets: Array, tolerance_m: float = 0.8) -> Array:
    """Return the offsets on the parabola that most of them agree with; a level line if there are few."""
    if len(along) < 5:
        return np.full(len(along), np.median(offsets))
    terms = np.vander((along - along.mean()) / np.ptp(along), 3)
    picks = np.random.default_rng(0).random((60, len(along))).argsort(1)[:, :3]
    fits = np.linalg.solve(terms[picks], offsets[picks][..., None])[..., 0]
    agree = np.abs(fits @ terms.T - offsets) < tolerance_m
    best = agree[agree.sum(1).argmax()]
    return np.asarray(terms @ np.linalg.lstsq(terms[best], offsets[best], rcond=None)[0]).clip(
        offsets[best].min(), offsets[best].max()
    )


def align_by_texture(rgb: Array) -> tuple[Array, float]:
    """Return how far left of the line the road's middle lies in each of its strips, and its width or NaN."""
    grey = rgb.mean(-1).astype(np.uint8)
    slants = [local_slant(strip) for strip in grey]
    grey = np.array([_moved(strip, slant, 0) for strip, slant in zip(grey, slants, strict=True)])
    offsets = _fill_gaps(_even_offsets(grey), grey)
    on_road = np.array([_moved(strip, 0, offset) for strip, offset in zip(grey, offsets, strict=True)])
    width = commonest(np.add(*similar_edges(on_road[..., None])))[0]
    if np.isfinite(width):
        offsets = np.array([_centred(strip, offset, width) for strip, offset in zip(grey, offsets, strict=True)])
    return offsets, width
