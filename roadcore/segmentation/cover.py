"""Vegetation, shadow and roofs: what hides a road, or passes for one (Manandhar et al. 2019)."""

import cv2
import numpy as np

from roadcore.arrays import Array
from roadcore.segmentation.evidence import NO_DATA, OPEN, ROOF, SHADOW, VEGETATION
from roadcore.sources.imagery.scene import Pixels

_DARK = 48
_NDVI_VEGETATION = 0.3


def classify_cover(pixels: Pixels, sun_azimuth_deg: float | None) -> Array:
    """Classify pixels at 1 m. Vegetation comes from NDVI where there is infrared, else from excess green.

    The paper takes any NDVI below 0 for shadow, which is also true of sunlit asphalt: here shadow must be dark too.
    """
    red, green, blue = (band.astype(np.float32) for band in cv2.split(cv2.blur(pixels.rgb, (3, 3))))
    brightness = (red + green + blue) / 3
    vegetation, shadow = 2 * green - red - blue > 0.2 * brightness + 4, brightness < _DARK
    if pixels.nir is not None:
        nir = cv2.blur(pixels.nir, (3, 3)).astype(np.float32)
        ndvi, measured = (nir - red) / (nir + red + 1), pixels.nir > 0
        vegetation = np.where(measured, ndvi > _NDVI_VEGETATION, vegetation)
        shadow &= ~measured | (ndvi < 0)
    cover = np.full(pixels.valid.shape, OPEN, np.uint8)
    if sun_azimuth_deg is not None:
        cover[_casts_shadow(brightness, shadow & pixels.valid, sun_azimuth_deg)] = ROOF
    cover[shadow] = SHADOW
    cover[vegetation] = VEGETATION
    cover[~pixels.valid] = NO_DATA
    return cover


def _casts_shadow(brightness: Array, shadow: Array, sun_azimuth_deg: float) -> Array:
    """Mark bright ground with a solid shadow just behind it, as seen from the sun."""
    solid = cv2.morphologyEx(shadow.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    sun, reach = np.radians(sun_azimuth_deg), 10
    ray = np.zeros((2 * reach + 1, 2 * reach + 1), np.uint8)
    cv2.line(ray, (reach, reach), (round(reach - reach * np.sin(sun)), round(reach + reach * np.cos(sun))), 1)
    return np.asarray((cv2.dilate(solid, ray) > 0) & (brightness > 2 * _DARK))
