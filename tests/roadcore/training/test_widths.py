import numpy as np
import pytest
import torch

from roadcore.training.widths import StripSet, _varied, _widened, fit_width_model
from roadcore.width.distance_field import row_edges
from roadcore.width.ring_descriptor import ring_network
from roadcore.width.strips import COLUMNS, OFFSETS, ROWS

KERBS = np.array([3.0, 5.0])
STRIP = np.zeros((ROWS, COLUMNS, 3), np.uint8)
STRIP[:, (OFFSETS > -3) & (OFFSETS < 5)] = 255


def test_kerbs_move_with_a_varied_strip():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rgb, kerbs = _varied(STRIP, KERBS, rng)
        assert np.array(row_edges(rgb[0, :, 0])) == pytest.approx(kerbs, abs=0.2)


def test_kerbs_move_with_a_widened_strip():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rgb, kerbs = _widened(STRIP, KERBS, rng)
        assert (kerbs > KERBS + 1).all()
        assert np.array(row_edges(rgb[0, :, 0])) == pytest.approx(kerbs, abs=0.45)


def test_a_width_model_learns():
    torch.manual_seed(0)
    strips, losses = StripSet(STRIP[None], KERBS[None], np.zeros(1, int)), []
    fit_width_model(ring_network(), [strips], [1], 8, lambda _, loss: losses.append(loss))
    assert losses[-1] < 0.8 * losses[0]
