import numpy as np
import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.app import create_app
from roadcore import InputError, Settings, open_run
from roadcore.graph.network import Graph
from roadcore.review import edits
from roadcore.review.current import current_network
from roadcore.review.history import Undo, record
from roadcore.review.locating import View
from roadcore.review.network import corrected_streets
from roadcore.width.stage import with_widths
from tests.helpers import ORIGIN, box, degrees, frame, line

NO_CHANGES = frame([], kind="new", status="open", change_id="")


def network(*lines, source="detected", **columns):
    return with_widths(frame(lines, source=source, confidence=0.9, **columns), Settings().width)


def comb(shift=0.0, source="detected"):
    """A long road with two side roads."""
    spans = [
        ((0, 0), (300, 0)),
        ((300, 0), (500, 0)),
        ((500, 0), (900, 0)),
        ((300, 0), (300, 150)),
        ((500, 0), (500, 150)),
    ]
    return network(*(line(*(np.array(span) + shift)) for span in spans), source=source)


def corrected(streets, *corrections, covered=None, changes=NO_CHANGES):
    return corrected_streets(streets, corrections, changes, View(covered), Settings().indicators.street_classes)


def drawn(*points, highway="road"):
    return edits.draw(network(line(*points), highway=highway))


@pytest.mark.parametrize("shift", [0, 2.5])
def test_a_removal_takes_its_street_and_nothing_of_those_that_it_meets(shift):
    found = corrected(comb(shift), edits.remove(comb().iloc[[3]]))
    assert sorted(found.lines.length.round()) == [150, 200, 300, 400]
    assert found.removed["corrected"].tolist() == ["removed"]


def test_a_removal_spares_the_neighbour_of_a_false_twin_and_a_street_that_the_map_has_gained():
    def twins(shift):
        return network(line((0, shift), (200, shift)), line((0, 4 + shift), (200, 4 + shift)))

    removal = edits.remove(twins(0).iloc[[1]])
    assert corrected(twins(0.7), removal).lines.geometry.tolist() == [twins(0.7).geometry[0]]
    assert len(corrected(twins(0).assign(source="osm"), removal).lines) == 2


def test_a_removal_takes_only_its_own_stretch_of_a_street_that_has_grown():
    found = corrected(network(line((0, 1), (900, 1))), edits.remove(comb().iloc[[0]]))
    assert found.lines.length.tolist() == pytest.approx([600], abs=2)


def test_what_hung_on_a_removed_street_is_not_counted_unless_something_vouches_for_it():
    def streets(source="detected"):
        return network(*comb().geometry, line((300, 150), (380, 150))).assign(source=["detected"] * 5 + [source])

    removal = edits.remove(streets().iloc[[3]])
    assert corrected(streets(), removal).removed["corrected"].tolist() == ["removed", "stranded"]
    assert len(corrected(streets("osm"), removal).removed) == 1
    assert len(corrected(streets(), removal, covered=box(0, -50, 900, 155)).removed) == 1
    assert len(corrected(streets(), removal, drawn((380, 150), (500, 150))).removed) == 1
    rejected = frame([streets().geometry[3]], kind="new", status="rejected", change_id="a")
    assert corrected(streets().drop(3), changes=rejected).removed["corrected"].tolist() == ["stranded"]


@pytest.mark.parametrize("shift", [0, 2])
def test_a_drawn_street_joins_at_its_ends_where_it_crosses_and_where_others_end_on_it(shift):
    found = corrected(comb(shift), drawn((100, 0), (100, 150), (300, 150), (700, 150), (700, -60))).lines
    assert degrees(Graph.of(found.geometry)) == [1, 1, 1, 3, 3, 3, 3, 3, 4]
    assert found.loc[found["source"] == "drawn", "corrected"].unique().tolist() == ["drawn"]


def test_a_drawn_dead_end_stays_one():
    found = corrected(comb(), drawn((300, 80), (490, 80))).lines
    assert degrees(Graph.of(found.geometry)).count(1) == 5


@pytest.mark.parametrize(("source", "kept"), [("detected", "drawn"), ("osm", "osm")])
def test_a_drawn_street_that_a_later_run_has_too_counts_once(source, kept):
    found = corrected(comb(1.5, source), drawn((300, 0), (300, 150))).lines
    assert found.length.sum() == pytest.approx(1200, abs=5)
    assert found["source"][found.intersects(box(295, 60, 305, 90))].tolist() == [kept]


def test_moving_a_junction_moves_all_its_streets_and_keeps_their_tags():
    streets = comb(source="osm").assign(name=list("abcde"))
    found = corrected(streets, edits.move(streets, 3, ORIGIN + [(320, 12), (300, 150)])).lines
    graph = Graph.of(found.geometry)
    (junction,) = [node for node in graph.nodes if np.hypot(*(node - ORIGIN - (320, 12))) < 0.01]
    assert sorted(found["name"].iloc[graph.nodes[junction]]) == ["a", "b", "d"]
    assert degrees(graph) == [1, 1, 1, 1, 3, 3]


def test_a_moved_bridge_still_makes_no_junction():
    streets = network(line((0, 0), (200, 0)), line((100, -80), (100, 80)), source="osm", bridge=[None, "yes"])
    move = edits.move(streets, 1, ORIGIN + [(100, -80), (110, 10), (100, 80)])
    assert len(corrected(streets, move).lines) == 2


def test_the_parts_of_a_split_street_take_their_own_width_and_class():
    split = edits.split(comb().iloc[[2]], ORIGIN + (800, 3))
    parts = corrected(comb(), split).lines.query("corrected == 'split'")
    marks = edits.give_width(parts.iloc[[0]], 11), edits.give_class(parts.iloc[[1]], "track")
    for shift in (0, 2):
        found = corrected(comb(shift), split, *marks)
        lines, removed = found.lines, found.removed
        (wide,) = lines.query("width_source == 'reviewer'").itertuples()
        assert (wide.width_m, wide.corrected, wide.geometry.length) == (11, "split,width", pytest.approx(300, abs=3))
        assert removed[["corrected", "highway"]].to_numpy().tolist() == [["class", "track"]]


def test_a_chain_runs_straight_through_junctions_and_keeps_to_its_source():
    assert sorted(edits.chain(comb(), 1)) == [0, 1, 2]
    assert sorted(edits.chain(comb().assign(source=["osm", *["detected"] * 4]), 1)) == [1, 2]


def test_impossible_edits_are_refused():
    for edit, problem in [
        (lambda: edits.give_width(comb(), 200), "kerb to kerb"),
        (lambda: edits.give_class(comb(), "=cmd"), "no OSM class"),
        (lambda: edits.split(comb(), ORIGIN), "ends there"),
        (lambda: edits.move(comb(), 0, ORIGIN + [(0, 0), (0, 0)]), "at least"),
        (lambda: edits.picked(comb(), ORIGIN + [(5, 5)]), "has changed"),
    ]:
        with pytest.raises(InputError, match=problem):
            edit()


@pytest.mark.parametrize("sources", [{}, {"osm": None}, {"imagery": None}], ids=["both", "imagery", "map"])
@pytest.mark.slow
def test_corrections_last_through_later_runs_which_meet_their_contracts(town, whole_runs, sources):
    inputs = town / "inputs"
    job = {"imagery": inputs / "imagery.tif", "osm": inputs / "map.osm"} | sources
    job = {name: file for name, file in job.items() if file} | {"out": town, "adaptation": {"enabled": False}}
    job["publishing"] = {"drift": 0}
    first = flows.run(**job) if sources else open_run(town)
    client = TestClient(create_app(town), base_url="http://localhost")
    streets = first.layer("streets").query("length_m > 80 and change_id.isna()")
    lines, handles = streets.geometry.to_numpy(), edits.handles(streets.geometry.to_numpy()).tolist()
    corner = shapely.get_coordinates(lines[12])
    bent = [corner[0], np.array(lines[12].centroid.coords[0]) + 12, corner[-1]]
    spur = [np.array(lines[16].interpolate(40).coords[0]) + step for step in (0, 30)]
    for edit in (
        {"tool": "remove", "streets": handles[:3]},
        {"tool": "width", "streets": [handles[8]], "width_m": 19},
        {"tool": "move", "streets": [handles[12]], "points": np.array(bent).tolist()},
        {"tool": "draw", "points": np.array(spur).tolist(), "highway": "residential"},
        {"tool": "class", "streets": [handles[20]], "highway": "service"},
    ):
        assert client.post("/api/runs/latest/corrections", json=edit).status_code == 200
    stale = {"tool": "width", "streets": [handles[8]], "width_m": 5, "seen": 1}
    assert client.post("/api/runs/latest/corrections", json=stale).status_code == 409

    shown, second = current_network(first).lines, flows.run(**job)
    assert set(second.layer("streets")["corrected"].dropna()) == {"width", "moved", "drawn"}
    assert second.layer("streets").length.sum() == pytest.approx(shown.length.sum(), abs=0.1)
    assert second.layer("removed").query("corrected == 'removed'").length.sum() == pytest.approx(
        streets.length[:3].sum()
    )
    record(town, [Undo(of=number) for number in range(1, 6)])
    assert current_network(second).lines.length.sum() == pytest.approx(first.layer("streets").length.sum(), abs=0.1)
