import numpy as np
import pytest

from roadcore.gaps.tensor_voting import saliency, stick_votes


def test_votes_are_sticks_along_a_line_and_a_ball_at_a_crossing():
    voters, here = np.array([[-10.0, 0], [0, -10]]), np.zeros((1, 2))
    stick, ball = saliency(stick_votes(voters[:1], np.array([[1.0, 0]]), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((np.exp(-1 / 9), 0))
    stick, ball = saliency(stick_votes(voters, np.eye(2), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((0, np.exp(-1 / 9)))


def vote_at(x, y):
    return stick_votes(np.zeros((1, 2)), np.array([[1.0, 0]]), np.array([[x, y]]), 30)[0]


def test_a_vote_points_along_the_circle_through_the_receiver():
    xx, xy, yy = vote_at(10 * np.cos(0.3), 10 * np.sin(0.3))
    assert np.arctan2(2 * xy, xx - yy) / 2 == pytest.approx(0.6)


def test_no_vote_falls_outside_the_cone():
    assert vote_at(5.0, 8.0) == pytest.approx([0, 0, 0])
