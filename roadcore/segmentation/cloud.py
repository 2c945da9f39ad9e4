"""Finds thick cloud, which hides the ground, from colour alone.

Cloud is white and without detail, and it thins out at its rim. Other white ground fails one of these tests. Roofs,
concrete and snow end at sharp edges: a wall, a kerb, a tree, a cleared road. Pale sand is tinted, and has tracks and
ripples on much of it. Each white region is therefore judged as a whole, which means that cloud over white ground is
missed. Haze and thin cloud, through which the ground shows, are left to the model, whose sureness falls there.

The limits were set by hand, on generated cloud and the training pictures. `python -m benchmarks trust` measures them
on real, clear imagery.
"""

import cv2
import numpy as np
import shapely
from scipy import ndimage

from roadcore.arrays import Array, Mask, distance_to
from roadcore.geo import Window
from roadcore.parallel import in_threads
from roadcore.segmentation.evidence import Evidence
from roadcore.segmentation.footprint import mask_outline

_BRIGHT = 170
"""The darkest band of white ground is at least this, of 255."""
_PALE, _COLOURLESS = 0.15, 0.06
"""The share of the brightest band by which the bands may differ: in any white region, and in cloud."""
_DETAIL = 2.0
"""Grey levels by which cloud may differ, on average, from its blur over a few metres."""
_MOSTLY_BLANK = 0.85
_NARROWEST_M = 40
_SMALLEST_M2 = 5000
_RIM_M = 10
_SHARP_STEP = 26
"""A change of this many grey levels from one metre to the next is an edge. Cloud fades over ten metres or more."""
_FRINGE_M = 4
"""The ground this near thick cloud is veiled too."""
_CONTEXT_PX = 256


def cloud_mask(rgb: Array, valid: Mask) -> Mask:
    """Mark thick cloud in RGB at 1 m a pixel.

    >>> rows, cols = np.indices((300, 300))
    >>> veil = np.clip((110 - np.hypot(rows - 150, cols - 150)) / 20, 0, 1)
    >>> def covered(alpha):
    ...     rgb = np.dstack([80 + 160 * alpha] * 3).astype(np.uint8)
    ...     return bool(cloud_mask(rgb, np.ones((300, 300), bool))[150, 150])
    >>> covered(veil), covered(veil > 0.5)  # a cloud, and a round white roof
    (True, False)
    """
    white = _white(rgb, _PALE) & valid
    # The edge of the imagery ends no cloud, so what lies beyond it does not wear a region away.
    cores = (distance_to(~white & valid) > _NARROWEST_M / 2) & white
    cloud = np.zeros(valid.shape, bool)
    if not cores.any():
        return cloud
    regions, _ = ndimage.label((distance_to(cores) <= _NARROWEST_M / 2) & white)

    grey = cv2.GaussianBlur(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32), (0, 0), 0.8)
    detail = cv2.blur(np.abs(grey - cv2.GaussianBlur(grey, (0, 0), 2.5)), (7, 7))
    blank = (detail < _DETAIL) & _white(rgb, _COLOURLESS)
    steepest = cv2.dilate(np.hypot(*np.gradient(grey)), np.ones((3, 3), np.uint8))
    inland = distance_to(~valid) > _RIM_M
    for label in np.flatnonzero(np.bincount(regions.ravel())[1:] >= _SMALLEST_M2) + 1:
        region = regions == label
        inside = distance_to(~region) > _RIM_M
        if not inside.any() or blank[inside].mean() < _MOSTLY_BLANK:
            continue
        from_region = distance_to(region)
        rim = (from_region < 2) & ~white & inland
        if not rim.any() or np.median(steepest[rim]) < _SHARP_STEP:
            cloud |= from_region <= _FRINGE_M
    return cloud & valid


def _white(rgb: Array, tint: float) -> Mask:
    red, green, blue = cv2.split(cv2.blur(rgb, (3, 3)))
    darkest, brightest = cv2.min(cv2.min(red, green), blue), cv2.max(cv2.max(red, green), blue)
    return np.asarray((darkest >= _BRIGHT) & (brightest - darkest <= tint * brightest))


def find_cloud(evidence: Evidence) -> shapely.Geometry:
    """Return the outline of the thick cloud over a scene. Each tile is judged with some of its neighbours' ground."""
    grid = evidence.grid

    def over(tile: Window) -> shapely.Geometry:
        window = tile.grown(_CONTEXT_PX).meet(grid.whole)
        patch = evidence.read(window, colour=True)
        rgb = np.asarray(patch.rgb)
        # A quick look at every fourth pixel spares most tiles the rest.
        if not cv2.erode(_white(rgb[::4, ::4].copy(), _PALE).astype(np.uint8), np.ones((5, 5), np.uint8)).any():
            return shapely.Polygon()
        return mask_outline(cloud_mask(rgb, patch.valid)[tile.within(window)], grid.transform(tile))

    return shapely.union_all([] if evidence.is_mask else in_threads(over, evidence.tiles))
