import numpy as np
import pandas as pd
import pytest
import shapely

import flows
from roadcore.changes.conflate import conflate
from roadcore.changes.find import find_changes
from roadcore.changes.review import accept_traced, current_changes, decide
from roadcore.graph.network import Graph
from roadcore.segmentation.evidence import NO_DATA, OPEN, VEGETATION
from roadcore.settings import Changes
from roadcore.sources.maps.ways import TAG_COLUMNS
from roadcore.synthetic.demo import unmapped, write_map
from roadcore.synthetic.town import generate_town
from tests.helpers import CRS, degrees, drawn, evidence_of, frame, graph_of, line

MAIN, SIDE = line((0, 150), (300, 150)), line((150, 150), (150, 10))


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
        evidence_of(mask, cover=cover),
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
    streets = conflate(mapped, frame([change.line], source="detected"))
    assert (streets.length.sum(), degrees(Graph.of(streets.geometry))) == (pytest.approx(300, abs=2), [1, 1, 2])


def test_new_roads_that_meet_at_a_mapped_junction_both_join_it():
    mapped = ways([line((0, 150), (150, 150)), line((150, 150), (150, 300))])
    found = changes([MAIN, line((150, 0), (150, 300))], mapped)
    assert degrees(Graph.of(conflate(mapped, frame([change.line for change in found])).geometry)) == [1, 1, 1, 1, 4]


def test_a_new_road_joins_a_street_but_passes_under_a_bridge():
    streets = conflate(
        ways([MAIN, line((0, 80), (300, 80))], bridge=[None, "yes"], name=["Main", "High"]),
        frame([line((150, 146), (150, 10))]),
    )
    assert degrees(Graph.of(streets.geometry)) == [1, 1, 1, 1, 1, 3]
    assert streets["name"].value_counts().to_dict() == {"Main": 2, "High": 1}


def test_a_mapped_road_on_open_ground_is_not_seen():
    (change,) = changes([MAIN], ways([MAIN, SIDE]))
    assert (change.kind, change.osm_id) == ("not_seen", 8)


@pytest.mark.parametrize(("cover", "tunnel"), [(VEGETATION, None), (NO_DATA, None), (OPEN, "yes")])
def test_what_cannot_be_seen_is_not_missing(cover, tunnel):
    assert changes([MAIN], ways([MAIN, SIDE], tunnel=[None, tunnel]), cover=np.where(drawn([MAIN]), OPEN, cover)) == []


def test_a_road_beside_its_mapped_line_is_shifted_and_not_also_new():
    assert [change.kind for change in changes([MAIN], ways([line((0, 159), (300, 159))]))] == ["shifted"]


def test_the_run_recovers_the_streets_that_the_map_lacks(town_run):
    town, streets = generate_town(blocks=4), town_run.layer("streets")
    assert town_run.manifest["osm_offset_m"] == pytest.approx([-2, 1.5], abs=0.7)
    assert streets[streets["source"] == "detected"].length.sum() == pytest.approx(
        shapely.length(town.lines[unmapped(town)]).sum(), rel=0.05
    )
    assert streets.loc[streets["source"] == "osm", "osm_id"].nunique() == (~unmapped(town)).sum()
    assert len(Graph.of(streets.geometry).components()) == 1


def test_ids_and_decisions_last_when_the_lines_move_a_little(town):
    config = town / "inputs/demo.toml"
    first = flows.run(config)
    rejected, accepted, *rest = current_changes(first)["change_id"]
    decide(first, rejected, "rejected")
    decide(first, accepted, "accepted")
    second = flows.run(config, centerline={"method": "thinning"}, changes={"count_from": 1})
    assert dict(second.layer("changes")[["change_id", "status"]].to_numpy()) == {
        rejected: "rejected",
        accepted: "accepted",
    } | dict.fromkeys(rest, "open")
    assert set(second.layer("streets")["change_id"].dropna()) == {accepted}
    decide(second, rejected, "open")
    assert rejected in set(flows.run(config).layer("streets")["change_id"])


def test_a_traced_road_is_counted_until_the_map_has_it(town):
    config, generated = town / "inputs/demo.toml", generate_town(blocks=4)
    start = shapely.get_coordinates(generated.lines[0])[6]
    road = shapely.LineString([start - (0, 2), start - (0, 45)])
    first = flows.run(config)
    accept_traced(first, road, CRS, 5.0)
    second = flows.run(config)
    assert (second.layer("streets")["source"] == "traced").sum() == 1
    assert second.layer("streets").length.sum() == pytest.approx(first.layer("streets").length.sum() + 45, abs=4)
    assert len(second.layer("intersections")) == len(first.layer("intersections")) + 1
    lines = np.append(generated.lines, road)
    third = flows.run(config, osm=write_map(town / "newer.osm", lines, [{"highway": "residential"}] * len(lines)))
    assert set(third.layer("streets")["source"]) == {"osm"}


def test_imagery_older_than_the_map_is_warned_of(town):
    old = town / "inputs/map.osm"
    old.write_text(old.read_text().replace('<way id="1"', '<way timestamp="2025-03-01T00:00:00Z" id="1"'))
    assert (
        "older than the map" in flows.run(town / "inputs/demo.toml", rasters={"date": "2019"}).manifest["warnings"][0]
    )
