import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadcore.graph.matching import distance_to_lines
from tests.helpers import ORIGIN, degrees, drawn, graph_of, grid_of, line

both_methods = pytest.mark.parametrize("method", ["fast_marching", "thinning"])


@both_methods
def test_a_road_that_splits_and_rejoins_keeps_both_branches(method):
    mask = drawn([line((10, 150), (290, 150)), line((70, 150), (110, 190), (190, 190), (230, 150))])
    graph = graph_of(mask, method)
    assert (len(graph.edges), degrees(graph)) == (4, [1, 1, 3, 3])


@both_methods
def test_a_small_hole_makes_no_junction(method):
    mask = np.zeros((60, 200), bool)
    mask[25:34] = True
    mask[29:31, 100:102] = False
    graph = graph_of(mask, method)
    assert list(graph.lengths.values()) == [pytest.approx(200, abs=1.5)]


@pytest.mark.parametrize("view", [np.asarray, np.flipud, np.fliplr, np.transpose, np.rot90])
def test_junctions_two_pixels_apart_are_one_whichever_way_the_mask_lies(view):
    mask = drawn([line((0, 150), (300, 150)), line((149, 150), (149, 300)), line((151, 150), (151, 0))])
    assert degrees(graph_of(view(mask))) == [1, 1, 1, 1, 4]


@pytest.mark.parametrize("tile_px", [64, 96, 160, 1024])
def test_a_diagonal_road_is_one_edge_whatever_the_tile_size(tile_px):
    graph = graph_of(drawn([line((15, 12), (280, 287))], side=301), tile_px=tile_px)
    assert list(graph.lengths.values()) == [pytest.approx(np.hypot(265, 275), rel=0.01)]


@both_methods
def test_a_roundabout_survives(method):
    ring = shapely.Point(ORIGIN + 150).buffer(14).exterior
    graph = graph_of(
        drawn([ring, line((0, 150), (136, 150)), line((164, 150), (300, 150)), line((150, 164), (150, 300))]), method
    )
    assert degrees(graph) == [1, 1, 1, 3, 3, 3]


def test_a_lone_ring_is_one_closed_line():
    (ring,) = graph_of(drawn([shapely.Point(ORIGIN + 150).buffer(60).exterior])).lines()
    assert ring.is_closed
    assert ring.length == pytest.approx(120 * np.pi, rel=0.02)


def test_a_wide_ragged_road_is_one_line():
    mask = drawn([line((-50, 140), (350, 160))], 30) | drawn([line((x, 150), (x, 168)) for x in (60, 130, 220)], 4)
    assert len(graph_of(mask).edges) == 1


@pytest.mark.parametrize("mask", [np.zeros((40, 40)), np.pad(np.ones((1, 1)), 20), np.ones((1, 1))])
def test_no_road_gives_no_lines(mask):
    assert not graph_of(mask).edges


@given(st.floats(0, np.pi), st.floats(0.9, np.pi / 2), st.integers(5, 14))
def test_a_crossroads_is_one_node_on_the_true_lines(angle, between, width):
    arms = [
        line(150 - 120 * d, 150 + 120 * d) for d in (np.array([np.cos(a), np.sin(a)]) for a in (angle, angle + between))
    ]
    graph = graph_of(drawn(arms, width), tile_px=128)
    assert degrees(graph) == [1, 1, 1, 1, 4]
    assert distance_to_lines(np.vstack(list(graph.edges.values())), np.array(arms), 9).mean() < 0.6


def test_fast_marching_keeps_nearer_the_middle_than_thinning():
    road = line((-20, 150.2), (320, 153.1))
    chance = np.clip(0.5 + (4 - distance_map(road)) / 3, 0, 1)
    marched, thinned = (mean_error(graph_of(chance, method), [road]) for method in ("fast_marching", "thinning"))
    assert marched < 0.8 * thinned


def distance_map(road):
    rows, cols = np.indices((300, 300)).reshape(2, -1)
    return distance_to_lines(grid_of(300, 300).to_map(np.column_stack([cols, rows])), np.array([road]), 9).reshape(
        300, 300
    )


def mean_error(graph, roads):
    return distance_to_lines(np.vstack(list(graph.edges.values())), np.array(roads), 9).mean()


def test_pixel_stairs_add_no_length():
    graph = graph_of(drawn([line((-50, 70), (350, 230))]), "thinning")
    assert list(graph.lengths.values()) == [pytest.approx(np.hypot(300, 120), rel=0.015)]


def test_a_street_does_not_bend_towards_a_side_road():
    graph = graph_of(drawn([line((0, 150.5), (300, 150.5)), line((150, 150), (230, 50))], 15))
    (junction,) = (node for node in graph.nodes if graph.degree(node) == 3)
    assert np.hypot(*(junction - ORIGIN - (150, 150.5))) < 2


@pytest.mark.parametrize("side", [70, 110, 150, 230])
def test_a_paved_square_on_the_corner_of_blocks_gives_the_same_crossroads_as_inside_one(side):
    mask = np.zeros((512, 512), bool)
    mask[246:254] = mask[:, 236:244] = True
    mask[250 - side // 2 : 250 + side // 2, 240 - side // 2 : 240 + side // 2] = True
    whole, cut = (graph_of(mask, tile_px=tile_px) for tile_px in (1024, 128))
    assert degrees(cut) == degrees(whole)
    assert np.array_equal(np.vstack(cut.in_standard_order()), np.vstack(whole.in_standard_order()))
    assert side > 150 or degrees(cut) == [1, 1, 1, 1, 4]
