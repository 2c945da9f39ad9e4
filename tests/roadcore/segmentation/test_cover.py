import numpy as np

from roadcore.probability import OPEN, ROOF, SHADOW, VEGETATION
from roadcore.segmentation.tiles import classify_cover
from roadcore.sources.imagery.scene import Pixels


def test_cover_comes_from_infrared_and_roofs_from_the_sun():
    rgb, nir = np.full((40, 60, 3), 150, np.uint8), np.full((40, 60), 140, np.uint8)
    rgb[5:15, :20], nir[5:15, :20] = 20, 10
    rgb[:, 40:], nir[:, 40:] = 70, 220
    cover = classify_cover(Pixels(rgb, np.ones((40, 60), bool), nir), sun_azimuth_deg=180)
    assert [cover[10, 10], cover[20, 10], cover[1, 10], cover[20, 50]] == [SHADOW, ROOF, OPEN, VEGETATION]


def test_without_infrared_green_is_vegetation():
    rgb = np.full((10, 20, 3), 150, np.uint8)
    rgb[:, 10:] = 70, 110, 50
    cover = classify_cover(Pixels(rgb, np.ones((10, 20), bool)), sun_azimuth_deg=None)
    assert [cover[5, 3], cover[5, 16]] == [OPEN, VEGETATION]
