import numpy as np
import pytest
import shapely

from roadcore.centerline.stage import extract_centerlines
from roadcore.gaps import geodesic
from roadcore.gaps import stage as repair
from roadcore.gaps.candidates import NetworkPoints
from roadcore.gaps.stage import bridge_gaps, possible_joins
from roadcore.graph.network import Graph
from roadcore.graph.polylines import resample
from roadcore.probability import OPEN, VEGETATION
from roadcore.settings import Centerline, Gaps
from tests.helpers import ORIGIN, degrees, drawn, line, probability_of

BROKEN = drawn([line((0, 150), (135, 150)), line((162, 150), (300, 150))])
WHOLE = drawn([line((0, 150), (300, 150))])


def repaired(chance, method="auto", **options):
    probability = probability_of(chance, **{"with_image": True} | options)
    graph = extract_centerlines(probability, Centerline())
    return graph, bridge_gaps(graph, probability, Gaps(method=method))


@pytest.mark.parametrize("method", ["auto", "geodesic", "tensor_voting", "completion"])
def test_a_gap_under_trees_is_joined_and_marked(method):
    graph, joins = repaired(np.maximum(BROKEN, 0.25 * WHOLE), method, cover=np.where(BROKEN, OPEN, VEGETATION))
    assert list(graph.lengths.values()) == [pytest.approx(300, abs=3)]
    assert [join.length for join in joins] == [pytest.approx(27, abs=4)]


def test_a_dead_end_is_joined_to_the_side_of_a_road():
    chance = np.maximum(WHOLE | drawn([line((150, 0), (150, 132))]), 0.3 * drawn([line((150, 0), (150, 150))]))
    assert degrees(repaired(chance)[0]) == [1, 1, 1, 3]


@pytest.mark.parametrize("with_image", [True, False])
def test_dead_ends_that_face_across_a_building_are_not_joined(with_image):
    assert repaired(BROKEN, with_image=with_image)[1] == []


def test_a_cul_de_sac_stays_one():
    assert repaired(WHOLE | drawn([line((150, 0), (150, 128))]))[1] == []


def test_a_hairline_break_in_a_mask_is_closed():
    mask = WHOLE.copy()
    mask[:, 150:154] = False
    assert len(repaired(mask, with_image=False)[0].edges) == 1


def test_a_gap_with_no_path_does_not_end_the_repair(monkeypatch):
    monkeypatch.setattr(geodesic, "least_time_path", lambda *_: None)
    graph, joins = repaired(np.maximum(BROKEN, 0.25 * WHOLE), "geodesic")
    assert (len(graph.edges), joins) == (2, [])


def test_a_join_needs_the_support_that_is_asked_for():
    probability = probability_of(np.maximum(BROKEN, 0.25 * WHOLE), with_image=True)
    counts = [
        len(
            bridge_gaps(
                extract_centerlines(probability, Centerline()), probability, Gaps(method="geodesic", evidence=least)
            )
        )
        for least in (0.5, 0.99)
    ]
    assert counts == [1, 0]


def test_a_geodesic_join_follows_the_faint_road_round_a_bend():
    bend = line((135, 150), (148.5, 157), (162, 150))
    _, (join,) = repaired(np.maximum(BROKEN, 0.45 * drawn([bend], 4)), "geodesic")
    assert join.distance(shapely.Point(ORIGIN + (148.5, 157))) < 3


@pytest.mark.parametrize(("cover", "count"), [(VEGETATION, 1), (OPEN, 0)])
def test_a_few_metres_with_no_sign_of_road_are_crossed_only_if_hidden(cover, count):
    chance = np.maximum(BROKEN, 0.5 * WHOLE)
    chance[:, 144:153] = 0
    probability = probability_of(chance, cover=cover, with_image=True)
    assert len(bridge_gaps(extract_centerlines(probability, Centerline()), probability, Gaps())) == count


def graph_along(lines):
    return Graph(resample(shapely.get_coordinates(each), 1.0) for each in lines)


def joins_between(lines, method, cover=VEGETATION, with_image=True):
    probability = probability_of(drawn(lines), cover=cover, with_image=with_image)
    joins = bridge_gaps(graph_along(lines), probability, Gaps(method=method))
    return [sorted((shapely.get_coordinates(join)[[0, -1]] - ORIGIN).round().tolist()) for join in joins]


WEST = line((0, 150), (135, 150))


def test_a_dead_end_is_joined_once_and_to_the_best():
    near, far = line((155, 146), (300, 100)), line((175, 165), (300, 210))
    joins = joins_between([WEST, near, far], "completion")
    assert [join for join in joins if [135, 150] in join] == [[[135, 150], [155, 146]]]


def test_a_path_stops_at_a_road_that_it_meets():
    lines = [WEST, line((165, 150), (300, 150)), line((155, 0), (155, 300))]
    probability = probability_of(drawn(lines), with_image=True)
    joins = possible_joins(NetworkPoints(graph_along(lines)), probability, Gaps(method="completion"))
    assert {round(join.path[-1, 0] - ORIGIN[0]) for join in joins} == {155}


def test_a_join_must_save_a_way_round():
    hook = line((0, 150), (141, 150), (141, 176), (135, 176), (135, 164))
    assert joins_between([hook], "completion") == []


def test_completion_refuses_open_ground_and_sharp_turns():
    assert joins_between([WEST, line((162, 150), (300, 150))], "completion", cover=OPEN) == []
    assert joins_between([WEST, line((155, 175), (300, 175))], "completion") == []


def test_a_mask_is_not_closed_round_a_corner():
    assert joins_between([WEST, line((143, 158), (143, 300))], "geodesic", with_image=False) == []


def test_completion_reaches_a_loose_segment_before_it_closes_a_cheaper_loop():
    ring = line((135, 150), (0, 150), (0, 20), (280, 20), (280, 146), (155, 146))
    loose = line((165, 162), (260, 200))
    assert joins_between([ring, loose], "completion")[0] == [[135, 150], [165, 162]]


def test_completion_goes_round_again_until_no_join_is_made(monkeypatch):
    searches, search = [], repair.possible_joins
    monkeypatch.setattr(
        repair, "possible_joins", lambda *given: searches.append(len(given[0].graph.edges)) or search(*given)
    )
    joins_between([WEST, line((155, 150), (300, 150))], "completion")
    assert list(dict.fromkeys(searches)) == [2, 1]  # each block searches in each round
