import numpy as np
import pytest

from roadcore.metrics.apls import apls
from tests.helpers import line


def test_a_false_road_costs_as_much_as_a_missed_one():
    one = np.array([line((0, 0), (200, 0))])
    two = np.append(one, line((0, 90), (200, 90)))
    assert (apls(one, two), apls(two, one)) == pytest.approx((2 / 3, 2 / 3))
