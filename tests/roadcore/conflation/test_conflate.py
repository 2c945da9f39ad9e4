import pytest

from roadcore.conflation.joining import join_roads
from roadcore.graph.network import Graph
from tests.helpers import degrees, frame, line

MAIN = line((0, 150), (300, 150))


def test_a_new_road_joins_a_street_but_passes_under_a_bridge():
    streets = join_roads(
        frame([MAIN, line((0, 80), (300, 80))], bridge=[None, "yes"], name=["Main", "High"]),
        frame([line((150, 146), (150, 10))]),
    )
    assert degrees(Graph.of(streets.geometry)) == [1, 1, 1, 1, 1, 3]
    assert streets["name"].value_counts().to_dict() == {"Main": 2, "High": 1}


@pytest.mark.parametrize(("bridge", "expected"), [(None, [1, 1, 1, 1, 4]), ("yes", [1, 1, 1, 1])])
def test_a_new_road_that_crosses_a_street_makes_a_crossroads_unless_it_is_a_bridge(bridge, expected):
    streets = join_roads(frame([MAIN], bridge=bridge), frame([line((150, 50), (150, 250))]))
    assert degrees(Graph.of(streets.geometry)) == expected


def test_a_dead_end_is_not_turned_back_to_the_street_that_it_left():
    streets = join_roads(frame([MAIN]), frame([line((150, 147), (150, 137))]))
    assert sorted(streets.length) == pytest.approx([13, 150, 150])
