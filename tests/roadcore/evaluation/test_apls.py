import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadcore import evaluate
from roadcore.evaluation.scores import apls
from roadcore.synthetic_town import generate_town
from tests.helpers import line


def test_apls_gives_the_published_figure(data):
    assert evaluate(data / "eval/apls/proposal.geojson", data / "eval/apls/truth.geojson")["apls"] == pytest.approx(
        0.631, abs=0.001
    )


@given(st.integers(0, 1000))
def test_apls_is_one_for_the_same_lines_reversed_and_less_with_one_cut(seed):
    lines = generate_town(seed, blocks=2).lines
    assert apls(shapely.reverse(lines)[::-1], lines) == pytest.approx(1)
    assert 0 < apls(lines[1:], lines) < 0.99


def test_a_false_road_costs_as_much_as_a_missed_one():
    one = np.array([line((0, 0), (200, 0))])
    two = np.append(one, line((0, 90), (200, 90)))
    assert (apls(one, two), apls(two, one)) == pytest.approx((2 / 3, 2 / 3))
