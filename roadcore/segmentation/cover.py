"""Vegetation, shadow and roofs: what hides a road, or passes for one (Manandhar et al. 2019, section 3.2.2)."""

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.probability import NO_DATA, OPEN, ROOF, SHADOW, VEGETATION
from roadcore.sources.imagery.scene import Pixels

_NDVI_VEGETATION, _NDVI_SHADOW = 0.3, 0
"""The paper's thresholds. The others were set by hand, for 8-bit colour."""
_DARK = 48
_BRIGHT = 96
_GREEN_SHARE, _GREEN_NOISE = 0.2, 4
"""Without infrared, vegetation has an excess of green over this share of its brightness, plus this many levels."""
_ROOF_PX = 10
"""How far towards the sun from its shadow a roof is taken to reach."""


def classify_cover(pixels: Pixels, sun_azimuth_deg: float | None) -> Array:
    """Class each pixel at 1 m as `OPEN`, `VEGETATION`, `SHADOW`, `ROOF` or `NO_DATA`, in a (row, column) array.

    Vegetation comes from NDVI where there is infrared, and otherwise from excess green. The paper takes any NDVI
    below 0 for shadow, which is also true of sunlit asphalt: here shadow must be dark too. Roofs are found by the
    shadows that they cast, and so only if the sun's direction, clockwise from north, is given.

    >>> lawn = Pixels(np.full((4, 4, 3), (70, 120, 60), np.uint8), np.ones((4, 4), bool), None)
    >>> bool((classify_cover(lawn, None) == VEGETATION).all())
    True
    """
    red, green, blue = (band.astype(np.int16) for band in cv2.split(cv2.blur(pixels.rgb, (3, 3))))
    total = red + green + blue
    brightness = total // 3
    vegetation = (3 * green - total - _GREEN_NOISE) * round(3 / _GREEN_SHARE) > total  # integers are quicker
    shadow = brightness < _DARK
    if pixels.nir is not None:
        nir = cv2.blur(pixels.nir, (3, 3)).astype(np.float32)
        ndvi = (nir - red) / (nir + red + 1)
        measured = pixels.nir > 0  # in a mosaic, some images may have no infrared
        vegetation = np.where(measured, ndvi > _NDVI_VEGETATION, vegetation)
        shadow &= ~measured | (ndvi < _NDVI_SHADOW)
    cover = np.full(pixels.valid.shape, OPEN, np.uint8)
    if sun_azimuth_deg is not None:
        cover[_casts_shadow(brightness, shadow & pixels.valid, sun_azimuth_deg)] = ROOF
    for kind, where in ((SHADOW, shadow), (VEGETATION, vegetation), (NO_DATA, ~pixels.valid)):
        cv2.copyTo(np.full_like(cover, kind), where.view(np.uint8), cover)
    return cover


def _casts_shadow(brightness: Array, shadow: Array, sun_azimuth_deg: float) -> Array:
    """Mark bright ground with a solid shadow just behind it, as seen from the sun."""
    solid = cv2.morphologyEx(shadow.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    sun, reach = np.radians(sun_azimuth_deg), _ROOF_PX
    away_from_sun = (round(reach - reach * np.sin(sun)), round(reach + reach * np.cos(sun)))
    ray = np.zeros((2 * reach + 1, 2 * reach + 1), np.uint8)
    cv2.line(ray, (reach, reach), away_from_sun, 1)
    return np.asarray((cv2.dilate(solid, ray) > 0) & (brightness > _BRIGHT))
