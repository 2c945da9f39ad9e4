"""Slip lanes, wide medians and side lanes."""

import pytest

from roadcore.graph.noding import node_ways
from roadcore.indicators.divided import divided_share
from roadcore.indicators.intersections import find_intersections
from roadcore.settings import Indicators
from tests.helpers import frame, line

CORNERS = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
EAST, NORTH = (line((-250, 0), (250, 0)), "primary", "no", "A"), (line((0, -250), (0, 250)), "primary", "no", "B")


def count(roads, **rules):
    """The km of street, and the number of streets at each intersection."""
    lines, highway, oneway, name = map(list, zip(*roads, strict=True))
    streets, rules = node_ways(frame(lines, highway=highway, oneway=oneway, name=name)), Indicators(**rules)
    divided = divided_share(streets, rules.divided_m)
    km = (streets.length * (1 - divided / 2)).sum() / 1000
    return pytest.approx(km, abs=0.005), sorted(find_intersections(streets, divided, rules)["streets"])


def slip(x, y, kind="primary_link", reach=25):
    return line((x * reach, 0), (x * reach * 0.3, y * reach * 0.3), (0, y * reach)), kind, "yes", None


def carriageway(y, kind="primary", name="Avenue"):
    """One-way, as where traffic keeps to the right."""
    return line((-250, y), (250, y)), kind, "yes" if y < 0 else "-1", name


@pytest.mark.parametrize("kind", ["primary_link", "primary"])
@pytest.mark.parametrize("lanes", [1, 4])
def test_a_crossroads_with_turning_lanes_is_one_intersection(kind, lanes):
    assert count([EAST, NORTH, *(slip(*corner, kind) for corner in CORNERS[:lanes])])[1] == [4]


def test_turning_lanes_count_when_the_rule_is_off_or_they_are_long():
    assert len(count([EAST, NORTH, slip(1, 1)], slip_m=0)[1]) == 3
    assert len(count([EAST, NORTH, slip(1, 1, reach=80)])[1]) == 3


def test_a_road_that_forks_into_two_links_still_meets_the_main_road():
    assert count([EAST, (line((0, 25), (0, 200)), "primary", "no", "B"), slip(1, 1), slip(-1, 1)])[1] == [3]


def test_a_one_way_lane_across_a_small_block_is_a_street():
    others = [
        (line((-250, 40), (250, 40)), "primary", "no", "C"),
        (line((40, 0), (40, 40)), "residential", "yes", None),
    ]
    assert count([EAST, NORTH, *others])[1] == [3, 3, 4, 4]


@pytest.mark.parametrize(("median_m", "kind"), [(36, "primary"), (56, "primary"), (40, "residential")])
def test_carriageways_of_one_name_are_one_road_across_a_wide_median(median_m, kind):
    assert count([carriageway(-median_m / 2, kind), carriageway(median_m / 2, kind), NORTH]) == (1, [4])


@pytest.mark.parametrize(
    "pair",
    [
        [carriageway(-18, name="Ash"), carriageway(18, name="Elm")],
        [carriageway(-18, name=None), carriageway(18, name=None)],
        [carriageway(-28, "residential"), carriageway(28, "residential")],
    ],
    ids=["two names", "no names", "a crescent"],
)
def test_one_way_streets_with_a_block_between_them_are_two(pair):
    assert count([*pair, NORTH]) == (1.5, [4, 4])


@pytest.mark.parametrize(
    "boulevard",
    [
        [carriageway(y) for y in (-24, -8, 8, 24)],
        [carriageway(-8), carriageway(8), *(carriageway(y, "residential", None) for y in (-24, 24))],
        [(*EAST[:3], "Avenue"), carriageway(-16, "residential"), carriageway(16, "residential")],
    ],
    ids=["four alike", "unnamed lanes", "two-way middle"],
)
def test_a_boulevard_with_side_lanes_is_one_street(boulevard):
    assert count([*boulevard, NORTH]) == (1, [4])


def test_a_street_that_ends_on_a_side_lane_makes_an_intersection():
    side_street = (line((0, 24), (0, 124)), "residential", "no", "B")
    assert count([*(carriageway(y) for y in (-24, -8, 8, 24)), side_street]) == (0.6, [3])


def test_a_motorways_frontage_road_is_a_street():
    assert count([carriageway(-8, "motorway"), carriageway(8, "motorway"), carriageway(24, "tertiary", None)])[0] == 1


def test_a_fork_of_two_named_streets_is_an_intersection():
    def fork(name):
        stem = (line((-200, 0), (0, 0)), "primary", "no", "A")
        return [stem, (line((0, 0), (35, -6)), "primary", "yes", "A"), (line((35, 6), (0, 0)), "primary", "yes", name)]

    assert (count(fork("A"))[1], count(fork("B"))[1]) == ([], [3])
