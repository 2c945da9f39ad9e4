import numpy as np
import pytest

from roadcore.gaps.tensor_voting import saliency, stick_votes


def test_votes_are_sticks_along_a_line_and_a_ball_at_a_crossing():
    voters, here = np.array([[-10.0, 0], [0, -10]]), np.zeros((1, 2))
    stick, ball = saliency(stick_votes(voters[:1], np.array([[1.0, 0]]), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((np.exp(-1 / 9), 0))
    stick, ball = saliency(stick_votes(voters, np.eye(2), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((0, np.exp(-1 / 9)))
