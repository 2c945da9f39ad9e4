import numpy as np

from roadcore.probability import mask_outline
from tests.helpers import box, grid_of


def test_an_outline_has_no_specks_or_pinholes():
    valid = np.zeros((40, 60), bool)
    valid[:, :30] = True
    valid[10, 10], valid[10, 50] = False, True
    assert mask_outline(valid, grid_of(40, 60).transform()).equals(box(0, 0, 30, 40))
