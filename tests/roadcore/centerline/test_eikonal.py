from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from skimage.graph import MCP

from roadcore.centerline.fast_marching import arrival_times, depths
from roadcore.centerline.skeleton import trace_skeleton


def test_an_even_front_is_a_circle_and_a_slower_one_takes_longer():
    rows, cols = np.indices((121, 121)) - 60
    radius, times = np.hypot(rows, cols), arrival_times(np.full((121, 121), 0.5), (60, 60))
    assert times[radius > 40] == pytest.approx(2 * radius[radius > 40], rel=0.03)  # a walk on the grid errs by 8%


@given(st.integers(0, 10_000), st.sampled_from([1e-20, 1.0, 1e6]))
def test_at_uneven_speeds_in_any_unit_a_front_reaches_what_a_walk_on_the_grid_does_and_no_later(seed, unit):
    rng = np.random.default_rng(seed)
    speed = unit * 10 ** rng.uniform(-4, 0, (20, 20)) * (rng.random((20, 20)) > 0.2)
    speed[3, 3] = unit
    costs = np.divide(1, speed, where=speed > 0, out=np.full(speed.shape, -1.0))
    walked = MCP(costs, fully_connected=False).find_costs([(3, 3)])[0]
    times = arrival_times(speed, (3, 3))
    assert np.array_equal(np.isfinite(times), np.isfinite(walked))
    assert (times <= walked * 1.001).all()
    assert (times[np.isfinite(times)] >= (walked[np.isfinite(times)] - costs[3, 3]) / 2).all()


def test_ground_that_is_all_road_has_no_depth():
    assert not depths(np.ones((5, 5)), np.ones((5, 5), bool)).any()


def test_depth_is_measured_from_between_the_pixels_and_not_from_a_wall():
    rows, cols = np.indices((41, 41)) - 20
    level = 15.3 - np.hypot(rows, cols)
    found = depths(level, cols >= 0)
    rim = (level > 0) & (level < 6) & (cols >= 0)
    assert found[rim] == pytest.approx(level[rim], abs=0.3)
    assert found[20, 20] > 14
    assert not found[(level <= 0) | (cols < 0)].any()


@given(arrays(bool, (9, 9), elements=st.booleans(), fill=st.nothing()))
def test_chains_take_each_link_once_and_pass_through_no_junction(pixels):
    chains = [list(map(tuple, chain.tolist())) for chain in trace_skeleton(np.pad(pixels, 1))]
    links = [frozenset(pair) for chain in chains for pair in pairwise(chain)]
    straight = (pixels[1:] & pixels[:-1]).sum() + (pixels[:, 1:] & pixels[:, :-1]).sum()
    assert len(set(links)) == len(links) >= straight
    assert all(sum(pixel in link for link in links) == 2 for chain in chains for pixel in chain[1:-1])


def test_a_junction_on_a_tiles_first_row_still_ends_its_chains():
    skeleton = np.zeros((7, 9), bool)
    skeleton[2, 2:7] = skeleton[:2, 4] = True
    assert sorted(len(chain) for chain in trace_skeleton(skeleton, margin=2)) == [3, 3]
