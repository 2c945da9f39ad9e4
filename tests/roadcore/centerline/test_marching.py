import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from roadcore.centerline.fast_marching import least_time_path


@given(st.integers(0, 10_000))
def test_marching_ends_at_very_uneven_speeds(seed):
    speed = 10 ** np.random.default_rng(seed).uniform(-9, 3, (30, 40))
    path = least_time_path(speed, np.array([1, 2]), np.array([38, 27]))
    assert path[[0, -1]].tolist() == [[1, 2], [38, 27]]
    assert np.hypot(*np.diff(path, axis=0).T).max() < 3


def test_marching_gives_no_path_to_what_it_cannot_reach():
    speed = np.ones((20, 20))
    speed[:, 10] = 0
    assert least_time_path(speed, np.array([2, 2]), np.array([18, 18])) is None
    assert least_time_path(speed, np.array([-5, 2]), np.array([5, 5])) is None
    assert least_time_path(speed, np.array([2, 2]), np.array([8, 18])) is not None
