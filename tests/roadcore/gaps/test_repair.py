import numpy as np
import pytest

from roadcore.centerline.extract import extract_centerlines
from roadcore.gaps import geodesic
from roadcore.gaps.repair import repair_gaps
from roadcore.segmentation.evidence import OPEN, VEGETATION
from roadcore.settings import Centerline, Gaps
from tests.helpers import degrees, drawn, evidence_of, line

BROKEN = drawn([line((0, 150), (135, 150)), line((162, 150), (300, 150))])
WHOLE = drawn([line((0, 150), (300, 150))])


def repaired(chance, method="geodesic", **options):
    evidence = evidence_of(chance, **{"with_image": True} | options)
    graph = extract_centerlines(evidence, Centerline())
    return graph, repair_gaps(graph, evidence, Gaps(method=method))


@pytest.mark.parametrize("method", ["geodesic", "tensor_voting", "completion"])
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
    graph, joins = repaired(np.maximum(BROKEN, 0.25 * WHOLE))
    assert (len(graph.edges), joins) == (2, [])
