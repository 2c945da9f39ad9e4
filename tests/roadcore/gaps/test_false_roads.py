import numpy as np

from roadcore.centerline.extract import extract_centerlines
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.segmentation.evidence import OPEN, ROOF, VEGETATION
from roadcore.settings import Centerline, Filters
from tests.helpers import drawn, evidence_of, line

WHOLE = drawn([line((0, 150), (300, 150))])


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
