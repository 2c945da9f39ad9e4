import numpy as np
import pytest
import shapely

import flows
from roadcore.graph.network import Graph
from roadcore.review.current import accept_all_traced, current_changes
from roadcore.synthetic_town import generate_town, unmapped, write_map
from tests.helpers import CRS, decide


def test_the_run_recovers_the_streets_that_the_map_lacks(town_run):
    town, streets = generate_town(blocks=4), town_run.layer("streets")
    assert town_run.manifest["osm_offset_m"] == pytest.approx([-2, 1.5], abs=0.7)
    assert streets[streets["source"] == "detected"].length.sum() == pytest.approx(
        shapely.length(town.lines[unmapped(town)]).sum(), rel=0.05
    )
    assert streets.loc[streets["source"] == "osm", "osm_id"].nunique() == (~unmapped(town)).sum()
    assert len(Graph.of(streets.geometry).components()) == 1


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_traced_road_is_counted_until_the_map_has_it(town):
    config, generated = town / "inputs/demo.toml", generate_town(blocks=4)
    start = shapely.get_coordinates(generated.lines[0])[6]
    road = shapely.LineString([start - (0, 2), start - (0, 45)])
    first = flows.run(config)
    accept_all_traced(first, [(road, 5.0)], CRS)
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
