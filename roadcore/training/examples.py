"""Training examples: an image at 1 m with targets for the line head and the surface head."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask, distance_to

BAND_M = 7.0
"""Width of the band that the line head learns to draw."""
_WIDEST_ROAD_M = 30.0
_SURFACE_FROM_LINES = 0.25
"""The weight of what a line label teaches the surface head. This and the emphases were set by hand."""
_JUNCTION_M = 16
_JUNCTION_EMPHASIS, _ROAD_EMPHASIS = 255, 100
_PLACES_EVERY_PX = 16
_OFF_ROAD_M = 30
_BRIGHTEST_PERCENT = 25


class _Targets(NamedTuple):
    """The planes of `Example.targets`, in order, each from 0 to 1."""

    line: Array
    line_weight: Array
    surface: Array
    surface_weight: Array


@dataclass(frozen=True)
class Example:
    """One picture and its targets, all 8-bit at 1 m a pixel.

    `pixels` holds red, green, blue and the emphasis on centerlines (strongest near junctions).
    `targets` holds line, its weight, surface, its weight. A weight of 0 means unknown.
    The others are (row, column) lists from which crops are centred.
    """

    pixels: Array
    targets: Array
    on_road: Array
    at_junction: Array
    anywhere: Array
    on_open_ground: Array
    """Far from any road, and as bright as one: fields, bare earth, roofs and car parks, but not forest or water."""
    on_railway: Array = field(default_factory=lambda: np.empty((0, 2), int))
    on_car_park: Array = field(default_factory=lambda: np.empty((0, 2), int))
    """On the aisles of car parks, which are paved and lined with cars as a street is."""


def from_lines(image: Array, centre: Mask, known: Array, band: Mask | None = None) -> Example:
    """Build an example from one-pixel centerlines. `known` weighs each pixel from 0 to 1.

    The surface head learns only what a line can tell: its middle is road and far from it is not.
    """
    distance = distance_to(centre)
    middle, far_off = distance <= 1, distance > _WIDEST_ROAD_M / 2
    targets = _Targets(
        line=_band(distance) if band is None else band,
        line_weight=known,
        surface=middle,
        surface_weight=_SURFACE_FROM_LINES * known * (middle | far_off),
    )
    return _example(image, centre, targets)


def from_surface(image: Array, surface: Array, known: Array) -> Example:
    """Build an example from a surface label (0 to 1). Yards too wide to be roads teach the line head nothing."""
    solid = cv2.GaussianBlur(surface.astype(np.float32), (0, 0), 1.2) > 0.45
    yard_core = distance_to(~solid) > _WIDEST_ROAD_M / 2
    yard = distance_to(yard_core) < _WIDEST_ROAD_M * 0.75
    centre = skeletonize(solid) & ~yard
    targets = _Targets(
        line=_band(distance_to(centre)), line_weight=known * ~yard, surface=surface, surface_weight=known
    )
    return _example(image, centre, targets)


def _band(distance_m: Array) -> Array:
    """Return the line head's target, with a soft edge, from the distance to the centerline."""
    return np.asarray(np.clip(BAND_M / 2 + 0.3 - distance_m, 0, 1))


def _example(image: Array, centre: Mask, targets: _Targets) -> Example:
    known = targets.line_weight > 0
    centre = centre & known
    neighbours = cv2.boxFilter(centre.astype(np.uint8), -1, (3, 3), normalize=False)
    junction = centre & (neighbours > 3)
    thick_centre = cv2.dilate(centre.astype(np.uint8), np.ones((2, 2), np.uint8))
    emphasis = thick_centre * np.where(distance_to(junction) < _JUNCTION_M, _JUNCTION_EMPHASIS, _ROAD_EMPHASIS)
    return Example(
        pixels=np.dstack([image, emphasis.astype(np.uint8)]),
        targets=np.dstack([(np.asarray(plane, np.float32) * 255).round().astype(np.uint8) for plane in targets]),
        on_road=np.argwhere(centre)[::8],
        at_junction=np.argwhere(junction),
        anywhere=np.argwhere(known[::_PLACES_EVERY_PX, ::_PLACES_EVERY_PX]) * _PLACES_EVERY_PX,
        on_open_ground=_open_ground(image, centre, known),
    )


def _open_ground(image: Array, centre: Mask, known: Mask) -> Array:
    """Return the rows and columns of the brightest places that are known to have no road."""
    lattice = np.s_[::_PLACES_EVERY_PX, ::_PLACES_EVERY_PX]
    off_road = (known & (distance_to(centre) > _OFF_ROAD_M))[lattice]
    if not off_road.any():
        return np.empty((0, 2), int)
    brightness = cv2.blur(np.ascontiguousarray(image), (_PLACES_EVERY_PX,) * 2)[lattice].mean(-1)
    is_bright = brightness >= np.percentile(brightness[off_road], 100 - _BRIGHTEST_PERCENT)
    return np.argwhere(off_road & is_bright) * _PLACES_EVERY_PX
