import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadcore.width.ring_descriptor import smoothed_labels

PAIRS = np.array([(one, other) for one in range(6) for other in range(one + 1, min(one + 3, 6))])


def energy(costs, labels):
    labels = np.array(labels)
    return costs[np.arange(6), labels].sum() + 0.2 * (labels[PAIRS[:, 0]] != labels[PAIRS[:, 1]]).sum()


@given(st.integers(0, 1000), st.integers(2, 4))
def test_no_set_of_sites_would_gain_by_taking_any_one_label(seed, count):
    costs = np.random.default_rng(seed).random((6, count)).round(2)
    labels = smoothed_labels(costs, PAIRS, 0.2)
    moves = (np.where(takes, label, labels) for label in range(count) for takes in itertools.product((0, 1), repeat=6))
    assert energy(costs, labels) == pytest.approx(min(energy(costs, move) for move in moves))
