"""Training examples: an image at 1 m with targets for the line head and the surface head."""

from dataclasses import dataclass

import cv2
import numpy as np
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask, distance_to

BAND_M = 7.0
"""Width of the band that the line head learns to draw."""
_WIDEST_ROAD_M = 30.0


@dataclass(frozen=True)
class Example:
    """One picture and its targets, all 8-bit at 1 m a pixel.

    `pixels` holds red, green, blue and the emphasis on centerlines (strongest near junctions).
    `targets` holds line, its weight, surface, its weight. A weight of 0 means unknown.
    The last three are (row, column) lists from which crops are centred.
    """

    pixels: Array
    targets: Array
    on_road: Array
    at_junction: Array
    anywhere: Array


def from_lines(image: Array, centre: Mask, known: Array, band: Mask | None = None) -> Example:
    """Build an example from one-pixel centerlines. `known` weighs each pixel from 0 to 1.

    The surface head learns only what a line can tell: its middle is road and far from it is not.
    """
    distance = distance_to(centre)
    line = np.clip(BAND_M / 2 + 0.3 - distance, 0, 1) if band is None else band
    certain = (distance <= 1) | (distance > _WIDEST_ROAD_M / 2)
    return _example(image, centre, [line, known, distance <= 1, 0.25 * known * certain])


def from_surface(image: Array, surface: Array, known: Array) -> Example:
    """Build an example from a surface label (0 to 1). Yards too wide to be roads teach the line head nothing."""
    solid = cv2.GaussianBlur(surface.astype(np.float32), (0, 0), 1.2) > 0.45
    yard = distance_to(distance_to(~solid) > _WIDEST_ROAD_M / 2) < _WIDEST_ROAD_M * 0.75
    centre = skeletonize(solid) & ~yard
    line = np.clip(BAND_M / 2 + 0.3 - distance_to(centre), 0, 1)
    return _example(image, centre, [line, known * ~yard, surface, known])


def _example(image: Array, centre: Mask, planes: list[Array]) -> Example:
    known = planes[1] > 0
    centre = centre & known
    neighbours = cv2.boxFilter(centre.astype(np.uint8), -1, (3, 3), normalize=False)
    junction = centre & (neighbours > 3)
    emphasis = cv2.dilate(centre.astype(np.uint8), np.ones((2, 2), np.uint8)) * np.where(
        distance_to(junction) < 16, 255, 100
    )
    return Example(
        pixels=np.dstack([image, emphasis.astype(np.uint8)]),
        targets=np.dstack([(np.asarray(plane, np.float32) * 255).round().astype(np.uint8) for plane in planes]),
        on_road=np.argwhere(centre)[::8],
        at_junction=np.argwhere(junction),
        anywhere=np.argwhere(known[::16, ::16]) * 16,
    )
