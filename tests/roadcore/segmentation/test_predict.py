import numpy as np
import pytest

from roadcore.segmentation.inference import NetworkSegmenter
from roadcore.segmentation.weights import SHIPPED_MODEL


def test_with_eight_passes_a_turned_image_gives_the_turned_result():
    rgb = np.full((64, 64, 3), (70, 110, 50), np.uint8)
    rgb[14:21] = 140
    segment = NetworkSegmenter(SHIPPED_MODEL, passes=8)
    chance = segment(rgb)
    assert chance[17, 32, 0] > 0.5 > chance[46, 32, 0]
    assert segment(np.rot90(rgb)) == pytest.approx(np.rot90(chance), abs=1e-4)
