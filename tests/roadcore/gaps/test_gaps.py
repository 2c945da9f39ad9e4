import numpy as np
import pytest

from roadcore.centerline.extract import extract_centerlines
from roadcore.gaps import geodesic
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.gaps.repair import repair_gaps
from roadcore.gaps.tensor_voting import saliency, stick_votes
from roadcore.segmentation.cover import classify_cover
from roadcore.segmentation.evidence import OPEN, ROOF, SHADOW, VEGETATION
from roadcore.settings import Centerline, Filters, Gaps
from roadcore.sources.imagery.scene import Pixels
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


def test_votes_are_sticks_along_a_line_and_a_ball_at_a_crossing():
    voters, here = np.array([[-10.0, 0], [0, -10]]), np.zeros((1, 2))
    stick, ball = saliency(stick_votes(voters[:1], np.array([[1.0, 0]]), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((np.exp(-1 / 9), 0))
    stick, ball = saliency(stick_votes(voters, np.eye(2), here, 30))
    assert (stick[0], ball[0]) == pytest.approx((0, np.exp(-1 / 9)))


def filtered(chance, cover=OPEN, has_infrared=False, **settings):
    evidence = evidence_of(chance, cover=cover, with_image=True)
    graph = extract_centerlines(evidence, Centerline())
    remove_false_roads(graph, evidence, Filters(**settings), has_infrared=has_infrared)
    return sum(graph.lengths.values())


def test_a_doubtful_spur_goes_on_a_roof_or_in_measured_vegetation():
    chance = np.maximum(WHOLE, 0.82 * drawn([line((150, 150), (150, 40))]))
    assert filtered(chance) == filtered(chance, VEGETATION) > 400
    assert filtered(chance, ROOF) == filtered(chance, VEGETATION, has_infrared=True) < 305


def test_a_car_park_mesh_is_thinned_and_the_road_stays():
    aisles = [line((x, 150), (x, 214)) for x in range(110, 191, 16)] + [
        line((110, y), (190, y)) for y in range(166, 215, 16)
    ]
    chance = np.maximum(WHOLE, 0.82 * drawn(aisles, 4))
    assert 300 <= filtered(chance) < filtered(chance, car_parks=False) - 100


def test_cover_comes_from_infrared_and_roofs_from_the_sun():
    rgb, nir = np.full((40, 60, 3), 150, np.uint8), np.full((40, 60), 140, np.uint8)
    rgb[5:15, :20], nir[5:15, :20] = 20, 10
    rgb[:, 40:], nir[:, 40:] = 70, 220
    cover = classify_cover(Pixels(rgb, np.ones((40, 60), bool), nir), sun_azimuth_deg=180)
    assert [cover[10, 10], cover[20, 10], cover[1, 10], cover[20, 50]] == [SHADOW, ROOF, OPEN, VEGETATION]
