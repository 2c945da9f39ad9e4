import numpy as np
import pytest

from roadcore.conflation.centering import local_slant, ransac_parabola
from roadcore.width.strips import OFFSETS, ROWS


@pytest.mark.parametrize("slant", [-0.25, 0.0, 0.25])
def test_the_slant_of_a_road_in_its_strip_is_found(slant):
    middle = np.tan(slant) * (np.arange(ROWS)[:, None] - ROWS / 2)
    grey = 60 + 100 * np.clip(4.5 - np.abs(OFFSETS - middle), 0, 1)
    assert local_slant(grey.astype(np.uint8)) == pytest.approx(slant, abs=0.04)


def test_a_parabola_ignores_strips_that_were_misled():
    along = np.arange(9) * 14.0
    true = ((along - 56) / 40) ** 2
    misled = true + np.array([0, 0, 4, 0, 0, 0, -3, 0, 0])
    assert ransac_parabola(along, misled) == pytest.approx(true, abs=0.01)
