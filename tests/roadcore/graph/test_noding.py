from collections import Counter

import pytest

from roadcore.graph.noding import node_ways
from tests.helpers import frame, line
from tests.roadcore.sources.notes import listening

STREET = line((0, 0), (100, 0), (200, 0), (300, 0))


def noded(lines, **tags):
    """The length of the lines once noded, and how many meet at each junction."""
    streets = node_ways(frame(lines, **tags))
    ends = Counter(point for shape in streets.geometry for point in (shape.coords[0], shape.coords[-1]))
    return pytest.approx(streets.length.sum(), abs=2), sorted(count for count in ends.values() if count > 2)


@pytest.mark.parametrize("tags", [{"layer": [None, "1"]}, {"layer": ["0", "-1"]}, {"bridge": [None, "yes"]}])
@pytest.mark.parametrize(
    "over",
    [
        [line((100, -50), (100, 50))],
        [line((100, -50), (100, 0), (100, 50))],
        [line((100, y), (100, 0)) for y in (-50, 50)],
    ],
    ids=["no vertex", "a vertex", "cut there"],
)
def test_roads_on_different_levels_do_not_meet(over, tags):
    levels = {key: [low, *[high] * len(over)] for key, (low, high) in tags.items()}
    assert noded([STREET, *over], **levels) == (400, [])
    assert noded([STREET, *over]) == (400, [4])


def test_a_bridge_meets_the_street_that_it_ends_on():
    assert noded([STREET, line((100, 0), (100, 50))], bridge=[None, "yes"]) == (350, [3])


@pytest.mark.parametrize("is_noded", [False, True])
@pytest.mark.parametrize(
    ("again", "extra_m", "junctions"),
    [
        (line((0, 0), (70, 0), (300, 0)), 0, []),
        (line((300, 1), (130, 0.8), (0, 1)), 0, []),
        (line((50, 80), (50, 0.3), (250, 0.3), (250, 80)), 160, [3, 3]),
        (line((150, 0), (400, 0)), 100, []),
    ],
    ids=["other vertices", "digitised again", "a route that joins and leaves", "overlapping ends"],
)
def test_a_street_drawn_twice_counts_once(again, extra_m, junctions, is_noded):
    for lines in ([STREET, again], [again, STREET]):
        with listening() as said:
            assert noded(lines, is_noded=is_noded) == (300 + extra_m, junctions)
        assert "drawn twice" in said.understood


def test_a_side_street_of_the_copy_joins_the_street_that_is_kept():
    lines = [STREET, line((0, 1.2), (150, 1.2), (300, 1.2)), line((150, 1.2), (150, 100))]
    assert noded(lines, name=["Elm", None, "Ash"], is_noded=True) == (400, [3])


def test_the_copy_that_says_more_is_kept():
    for names in (["Elm", None], [None, "Elm"]):
        assert set(node_ways(frame([STREET, line((0, 0), (300, 0))], name=names))["name"]) == {"Elm"}


def test_near_lines_that_are_not_copies_stay():
    assert noded([STREET, line((0, 4), (300, 4))]) == (600, [])
    assert noded([STREET, line((0, 0.5), (300, 0.5))], tunnel=[None, "yes"], is_noded=True) == (600, [])
    ramp = line((100, 0), (160, 1.2), (260, 30))
    assert noded([STREET, ramp], highway=["trunk", "trunk_link"], name=["A", None]) == (300 + ramp.length, [3])
