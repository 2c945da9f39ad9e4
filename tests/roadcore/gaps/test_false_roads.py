import numpy as np
import pytest

from roadcore.centerline.stage import extract_centerlines
from roadcore.gaps.false_roads import remove_false_roads
from roadcore.graph.matching import distance_to_lines
from roadcore.probability import OPEN, ROOF, VEGETATION, RoadProbability
from roadcore.settings import Centerline, Filters
from tests.helpers import drawn, line, probability_of

WHOLE = drawn([line((0, 150), (300, 150))])
AISLES = [line((x, 150), (x, 214)) for x in range(110, 191, 16)]
AISLES += [line((110, y), (190, y)) for y in range(166, 215, 16)]


def filtered(chance, cover=OPEN, has_infrared=False, **settings):
    probability = probability_of(chance, cover=cover, with_image=True)
    graph = extract_centerlines(probability, Centerline())
    remove_false_roads(graph, probability, Filters(**settings), has_infrared=has_infrared)
    return sum(graph.lengths.values())


def roads_on(road, ground_grey):
    """Return the evidence of roads of grey 100, on ground of another grey."""
    plain = probability_of(road, with_image=True)
    rgb = np.where(road[..., None] > 0, 100, np.full(3, ground_grey)).astype(np.uint8)
    return RoadProbability.of_planes(plain.grid, plain.patch(plain.grid.whole).planes, rgb)


def test_a_doubtful_spur_goes_on_a_roof_or_in_measured_vegetation():
    chance = np.maximum(WHOLE, 0.82 * drawn([line((150, 150), (150, 40))]))
    assert filtered(chance) == filtered(chance, VEGETATION) > 400
    assert filtered(chance, ROOF) == filtered(chance, VEGETATION, has_infrared=True) < 305


def test_a_car_park_mesh_is_thinned_and_the_road_stays():
    chance = np.maximum(WHOLE, 0.82 * drawn(AISLES, 4))
    assert 300 <= filtered(chance) < filtered(chance, car_parks=False) - 100


def test_a_sure_mesh_between_roofs_is_left_whole():
    probability = roads_on(WHOLE | drawn(AISLES, 4), ground_grey=190)
    graph = extract_centerlines(probability, Centerline())
    before_m = sum(graph.lengths.values())
    remove_false_roads(graph, probability, Filters())
    assert sum(graph.lengths.values()) == pytest.approx(before_m)


def test_thinning_a_mesh_cuts_nothing_off():
    probability = roads_on(np.maximum(WHOLE, 0.82 * drawn(AISLES, 4)), ground_grey=190)
    graph = extract_centerlines(probability, Centerline())
    junctions = np.array([node for node in graph.nodes if graph.degree(node) > 2])
    remove_false_roads(graph, probability, Filters(island_m=0))
    assert len(graph.components()) == 1
    assert distance_to_lines(junctions, graph.lines(), 1).max() < 1


def test_a_faint_spur_goes_on_open_ground():
    assert filtered(np.maximum(WHOLE, 0.7 * drawn([line((150, 150), (150, 40))]))) < 305


@pytest.mark.parametrize(("length", "chance", "stays"), [(30, 1, False), (60, 1, True), (60, 0.82, False)])
def test_an_island_stays_if_it_is_long_and_sure(length, chance, stays):
    island = chance * drawn([line((100, 60), (100 + length, 60))])
    assert (filtered(np.maximum(WHOLE, island)) > 305) == stays


def metres_left_of_sure_lanes(spacing_m=18, length_m=80, between=110):
    """Lay six lanes side by side off a street, on ground of some grey."""
    xs = 100 + spacing_m * np.arange(6)
    lanes = [line((x, 20), (x, 20 + length_m)) for x in xs]
    chance = drawn([line((0, 20), (300, 20)), line((xs[0], 20 + length_m), (xs[-1], 20 + length_m)), *lanes], 6)
    probability = roads_on(chance, between)
    graph = extract_centerlines(probability, Centerline())
    remove_false_roads(graph, probability, Filters())
    assert len(graph.components()) == 1
    return sum(graph.lengths.values()) - 300 - 5 * spacing_m


def test_a_car_park_keeps_only_its_rim_however_sure_the_model_is():
    assert metres_left_of_sure_lanes() == pytest.approx(2 * 80, abs=20)


@pytest.mark.parametrize(
    "unlike", [{"between": 190}, {"spacing_m": 34}, {"length_m": 250}], ids=["roofs", "blocks", "carriageways"]
)
def test_lanes_that_are_unlike_a_car_park_in_one_way_all_stay(unlike):
    assert metres_left_of_sure_lanes(**unlike) == pytest.approx(6 * unlike.get("length_m", 80), abs=25)
