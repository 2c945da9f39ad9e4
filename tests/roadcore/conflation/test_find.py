import numpy as np
import pandas as pd
import pytest

from roadcore.conflation.changes import find_changes
from roadcore.conflation.joining import join_roads
from roadcore.graph.network import Graph
from roadcore.probability import NO_DATA, OPEN, VEGETATION
from roadcore.settings import Changes
from roadcore.sources.maps.ways import TAG_COLUMNS
from tests.helpers import degrees, drawn, frame, graph_of, line, probability_of

MAIN, SIDE = line((0, 150), (300, 150)), line((150, 150), (150, 10))
LONG, SHORT = line((80, 150), (80, 10)), line((200, 150), (200, 110))


def ways(lines, **tags):
    return frame(
        lines,
        **dict.fromkeys(TAG_COLUMNS) | {"osm_id": pd.array(range(7, 7 + len(lines)), "Int64"), "width_m": 7.0} | tags,
    )


def changes(seen, streets, others=None, cover=OPEN):
    mask = drawn(seen)
    return find_changes(
        graph_of(mask).lines(),
        streets,
        ways([]) if others is None else others,
        probability_of(mask, cover=cover),
        Changes(),
    )


def test_an_unmapped_road_is_new():
    (change,) = changes([MAIN, SIDE], ways([MAIN]))
    assert (change.kind, change.line.length) == ("new", pytest.approx(140, abs=5))
    assert change.confidence > Changes().count_from


def test_a_wide_road_mapped_as_one_line_gets_no_proposal_alongside():
    assert changes([line((0, 140), (300, 140)), line((0, 160), (300, 160))], ways([MAIN], width_m=30.0)) == []


@pytest.mark.parametrize(
    "highway", ["service", "track", "path", None], ids=["service", "track", "path", "runway, railway or river"]
)
def test_a_way_of_any_class_is_not_new(highway):
    assert changes([MAIN, SIDE], ways([MAIN]), ways([SIDE], highway=highway)) == []


def test_mapped_sidewalks_do_not_hide_the_street_between_them():
    sidewalks = ways([line((x, 150), (x, 10)) for x in (145, 155)], highway="footway")
    assert [change.kind for change in changes([MAIN, SIDE], ways([MAIN]), sidewalks)] == ["new"]


def test_a_half_mapped_road_gives_one_simple_line_that_joins_the_mapped_half():
    mapped = ways([line((0, 150), (150, 150))], source="osm")
    (change,) = changes([MAIN], mapped)
    assert change.line.is_simple
    streets = join_roads(mapped, frame([change.line], source="detected"))
    assert (streets.length.sum(), degrees(Graph.of(streets.geometry))) == (pytest.approx(300, abs=2), [1, 1, 2])


def test_new_roads_that_meet_at_a_mapped_junction_both_join_it():
    mapped = ways([line((0, 150), (150, 150)), line((150, 150), (150, 300))])
    found = changes([MAIN, line((150, 0), (150, 300))], mapped)
    assert degrees(Graph.of(join_roads(mapped, frame([change.line for change in found])).geometry)) == [1, 1, 1, 1, 4]


def test_a_mapped_road_on_open_ground_is_not_seen():
    (change,) = changes([MAIN], ways([MAIN, SIDE]))
    assert (change.kind, change.osm_id) == ("not_seen", 8)


@pytest.mark.parametrize(("cover", "tunnel"), [(VEGETATION, None), (NO_DATA, None), (OPEN, "yes")])
def test_what_cannot_be_seen_is_not_missing(cover, tunnel):
    assert changes([MAIN], ways([MAIN, SIDE], tunnel=[None, tunnel]), cover=np.where(drawn([MAIN]), OPEN, cover)) == []


def test_a_road_beside_its_mapped_line_is_shifted_and_not_also_new():
    assert [change.kind for change in changes([MAIN], ways([line((0, 159), (300, 159))]))] == ["shifted"]


def new_lengths(detected, service=(), **settings):
    streets, others = ways([MAIN]), ways(service, highway="service")
    probability = probability_of(drawn([MAIN, *detected]))
    changes = find_changes(np.array([MAIN, *detected]), streets, others, probability, Changes(**settings))
    return [round(change.line.length, -1) for change in changes]


def test_proposals_come_surest_first_and_from_the_least_confidence():
    assert new_lengths([SHORT, LONG]) == [140, 40]
    assert new_lengths([SHORT, LONG], propose_from=0.6) == [140]


def test_ways_that_cross_a_road_do_not_explain_it():
    assert new_lengths([LONG], service=[line((0, y), (300, y)) for y in range(10, 150, 10)]) == [140]


def test_a_short_island_is_never_proposed():
    assert new_lengths([line((100, 60), (120, 60)), line((100, 30), (130, 30))], propose_from=0) == [30]


def new_roads(detected, streets=(MAIN,), others=None):
    probability = probability_of(drawn([*streets, *detected]))
    others = ways([]) if others is None else others
    found = find_changes(np.array([*streets, *detected]), ways(streets), others, probability, Changes(propose_from=0))
    return sorted(found, key=lambda change: -change.line.length)


def test_a_street_is_one_proposal_across_its_junctions():
    through = [line((80, 150), (80, 100)), line((80, 100), (82, 55)), line((82, 55), (80, 10))]
    found = new_roads([*through, line((80, 100), (160, 100)), line((82, 55), (20, 55))])
    assert [round(change.line.length, -1) for change in found] == [140, 80, 60]


def test_a_street_is_one_proposal_across_a_break():
    (change,) = new_roads([line((80, 150), (80, 90)), line((80, 72), (80, 10))])
    assert change.line.length == pytest.approx(140, abs=1)


@pytest.mark.parametrize("highway", ["service", "footway"])
def test_an_end_that_stops_short_is_led_to_the_way_that_it_meets(highway):
    met = line((0, 10), (300, 10))
    (change,) = new_roads([line((80, 141), (80, 19))], others=ways([met], highway=highway))
    assert [change.line.distance(way) for way in (MAIN, met)] == pytest.approx([0, 0], abs=1e-6)
    assert "joins" not in change.evidence


def test_an_end_that_joins_nothing_is_named():
    assert "one end joins nothing" in new_roads([LONG])[0].evidence
    assert "neither end" in new_roads([line((80, 110), (80, 10))])[0].evidence


def test_a_through_street_ranks_above_a_dead_end_and_that_above_an_island():
    streets = (MAIN, line((0, 10), (100, 10)))
    found = new_roads([LONG, line((170, 150), (170, 12)), line((240, 125), (280, 5))], streets)
    assert [change.confidence for change in found] == sorted({change.confidence for change in found}, reverse=True)
    assert len(found) == 3
