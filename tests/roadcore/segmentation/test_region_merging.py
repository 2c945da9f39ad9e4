import numpy as np

from roadcore.segmentation.region_merging import segment_by_regions


def test_a_grey_strip_is_road_and_a_hedge_or_a_yard_is_not():
    rgb = np.full((140, 160, 3), (110, 140, 60), np.uint8)
    rgb[20:28] = 130
    rgb[50:58] = 40, 90, 30
    rgb[80:120, 60:100] = 130
    assert segment_by_regions(rgb)[[24, 54, 100], 80, 0].round().tolist() == [1, 0, 0]
