"""A correction follows its street as the sources change, and says what became of it."""

import json

import numpy as np
import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.app import create_app
from roadcore.evaluation.diff import compare_runs
from roadcore.graph.network import Graph
from roadcore.graph.noding import node_ways
from roadcore.review import corrections, edits
from roadcore.review.corrections import apply_corrections
from roadcore.review.history import read_history, record, signed
from roadcore.review.locating import View
from roadcore.settings import Width
from roadcore.width.stage import with_widths
from tests.helpers import ORIGIN, box, degrees, drawn, frame, grid_of, line, write_tif
from tests.release.record import invoke

STOPS = (0, 200, 400, 600)
WAYS = {10 + n: line((0, y), (600, y)) for n, y in enumerate(STOPS)} | {
    20 + n: line((x, 0), (x, 600)) for n, x in enumerate(STOPS)
}


def town(ways=WAYS, shift=0, **columns):
    lines = shapely.transform(np.array(list(ways.values())), lambda xy: xy + shift)
    tags = {"source": "osm", "highway": "residential", "osm_id": list(ways), "is_noded": False} | columns
    return with_widths(node_ways(frame(lines, **tags)), Width())


def row_at(streets, x, y):
    return int(streets.distance(shapely.Point(ORIGIN + (x, y))).argmin())


FIRST = town()
REMOVAL = edits.remove(FIRST.iloc[[row_at(FIRST, 200, 300)]])
BEND = edits.move(FIRST, row_at(FIRST, 300, 200), ORIGIN + [(200, 200), (300, 180), (400, 200)])
JUNCTION = edits.move(FIRST, row_at(FIRST, 300, 400), ORIGIN + [(200, 400), (404, 403)])
SHORT_CUT = edits.draw(with_widths(frame([line((500, 0), (500, 200))], highway="road"), Width()), FIRST)


def result(streets, *made, view=None):
    found = apply_corrections(streets, made, view)
    return round(found.lines.length.sum()), found.outcomes


@pytest.mark.parametrize("shift", [(0, 0), (7, 7), (-3, 11)])
def test_corrections_follow_their_ways_when_the_map_shifts(shift):
    then, now = (
        apply_corrections(streets, [REMOVAL, BEND, JUNCTION, SHORT_CUT]) for streets in (FIRST, town(shift=shift))
    )
    assert now.outcomes == ["applied"] * 4
    assert now.lines.length.sum() == pytest.approx(then.lines.length.sum(), abs=12)
    assert degrees(Graph.of(now.lines.geometry)) == degrees(Graph.of(then.lines.geometry))


def test_with_no_ids_a_shifted_street_is_unmatched_and_nothing_counts_twice():
    plain, later = (streets.assign(source="file", osm_id=None) for streets in (FIRST, town(shift=7)))
    made = [
        edits.remove(plain.iloc[[row_at(plain, 200, 300)]]),
        edits.move(plain, row_at(plain, 300, 200), ORIGIN + [(200, 200), (300, 198), (400, 200)]),
    ]
    assert result(later, *made) == (4800, ["unmatched"] * 2)


@pytest.mark.parametrize("version", [2, 3])
def test_a_moved_street_takes_the_maps_new_tags_and_goes_when_the_map_deletes_it(tmp_path, version):
    record(tmp_path, [JUNCTION])
    stored = json.loads((tmp_path / "decisions.json").read_bytes())
    if version == 2:
        for stretch in stored["history"][0]["action"]["removed"]:
            del stretch["osm_id"]
    (tmp_path / "decisions.json").write_text(json.dumps(stored | {"format_version": version}))
    later = town(WAYS | {22: line((400, 0), (400, 400))}, shift=7, name="New Street")
    found = apply_corrections(later, read_history(tmp_path).corrections())
    assert (found.lines.length.sum(), found.outcomes) == (pytest.approx(4600, abs=5), ["applied"])
    assert found.lines.query("corrected == 'moved'")["name"].tolist() == ["New Street"] * 3


def test_a_way_that_is_split_or_gains_a_side_street_keeps_its_corrections():
    ways = WAYS | {11: line((0, 200), (260, 200)), 31: line((260, 200), (600, 200)), 32: line((330, 200), (330, 100))}
    found = apply_corrections(town(ways), [BEND])
    assert degrees(Graph.of(found.lines.geometry)) == degrees(Graph.of(town(ways).geometry))
    assert found.lines.distance(shapely.Point(ORIGIN + (300, 180))).min() < 0.1
    assert result(town(WAYS | {21: line((200, 0), (200, 290)), 33: line((200, 290), (200, 600))}), REMOVAL)[0] == 4600


def test_what_the_map_has_since_mended_itself_is_no_longer_needed():
    mended = {
        21: line((200, 0), (200, 200)),
        40: line((505, 0), (505, 200)),
        11: line((0, 200), (200, 200), (300, 180), (400, 200), (600, 200)),
    }
    later = town(WAYS | mended)
    assert result(later, REMOVAL, BEND, SHORT_CUT) == (round(later.length.sum()), ["no longer needed"] * 3)


def test_the_removal_of_a_twin_does_not_jump_to_the_true_street_once_the_map_deletes_the_twin():
    doubled = town(WAYS | {50: line((204, 200), (204, 400))})
    assert result(FIRST, edits.remove(doubled.iloc[[row_at(doubled, 204, 300)]])) == (4800, ["unmatched"])


def test_a_correction_is_applied_whole_or_not_at_all():
    both = edits.remove(FIRST.iloc[[row_at(FIRST, 200, 300), row_at(FIRST, 400, 100)]])
    redrawn = {key: way for key, way in WAYS.items() if key != 22} | {60: line((409, 0), (409, 600))}
    assert result(town(redrawn), both) == (4800, ["unmatched"])


def test_a_street_drawn_beside_another_stays_and_one_beyond_the_ground_is_out_of_view():
    frontage = edits.draw(with_widths(frame([line((9, 0), (9, 200))], highway="road"), Width()), FIRST)
    assert result(FIRST, frontage) == (5000, ["applied"])
    assert result(FIRST, SHORT_CUT, REMOVAL, view=View(box(0, 0, 150, 600))) == (4800, ["out of view"] * 2)


def test_a_correction_whose_geometry_fails_stops_nothing_else(monkeypatch):
    monkeypatch.setattr(corrections, "relaid", lambda *_: shapely.LineString([(0, 0)]))
    assert result(FIRST, SHORT_CUT, JUNCTION) == (5000, ["applied", "unmatched"])


def write_mask(path, east_m=300):
    lines = [line((0, y), (300, y)) for y in (50, 150, 250)] + [line((x, 0), (x, 300)) for x in (50, 150, 250)]
    return write_tif(path, drawn(lines).astype(np.uint8)[:, :east_m] * 255, transform=grid_of(300, 300).transform())


def test_diff_sees_a_removed_street_and_a_correction_beyond_a_new_image_fails_nothing(tmp_path):
    job = {"out": tmp_path, "publishing": {"drift": 0}}
    first = flows.vectorize(write_mask(tmp_path / "whole.tif"), **job)
    streets = first.layer("streets")
    east = row_at(streets, 250, 200)
    ends = shapely.get_coordinates(streets.geometry[east])[[0, -1]]
    record(
        tmp_path,
        [
            edits.remove(streets.iloc[[row_at(streets, 100, 150)]]),
            edits.move(streets, east, np.array([ends[0], ends.mean(0) + 2, ends[1]])),
        ],
    )
    second = flows.vectorize(tmp_path / "whole.tif", **job)
    assert compare_runs(first, second).summary["lost_km"] == pytest.approx(0.1, abs=0.003)
    assert compare_runs(second, first).summary["gained_km"] == pytest.approx(0.1, abs=0.003)
    west = flows.vectorize(write_mask(tmp_path / "west.tif", 190), **job)
    assert west.layer("corrections")["outcome"].tolist() == ["applied", "out of view"]


def test_a_run_warns_of_an_unmatched_correction_which_can_then_be_mended(tmp_path):
    def count(shift):
        frame(shapely.transform(np.array(list(WAYS.values())), lambda xy: xy + shift)).to_file(tmp_path / "roads.gpkg")
        return flows.indicators(roads=tmp_path / "roads.gpkg", out=tmp_path / "out")

    streets = count(0).layer("streets")
    record(
        tmp_path / "out",
        [edits.move(streets, row_at(streets, 300, 200), ORIGIN + [(200, 200), (300, 160), (400, 200)])],
    )
    later = count(8)
    assert any("history entry 1" in warning for warning in later.manifest["warnings"])
    client, streets = TestClient(create_app(later.out), base_url="http://localhost"), later.layer("streets")
    assert [own["entry"] for own in client.get("/api/runs/latest/corrections").json()["unmatched"]] == [1]
    handles = edits.handles(streets.geometry.to_numpy()[[row_at(streets, 300, 208)]]).tolist()
    assert client.post("/api/runs/latest/corrections/1/mend", json={"streets": handles}).status_code == 200
    mended = count(8)
    assert (mended.manifest["corrections"], mended.manifest["totals"]["street_km"]) == (
        {"applied": 1},
        pytest.approx(4.815, abs=0.002),
    )


def test_a_name_that_is_not_utf8_can_be_shown_also_where_it_was_stored(tmp_path):
    frame(WAYS.values()).to_file(tmp_path / "roads.gpkg")
    flows.indicators(roads=tmp_path / "roads.gpkg", out=tmp_path)
    record(tmp_path, [REMOVAL], signed("Jos\udce9"))
    file = tmp_path / "decisions.json"
    file.write_text(file.read_text().replace('"comment": ""', '"comment": "d\\udce9j\\udce0"'))
    assert {"Jos?", "d?j?"} <= set(invoke("review", tmp_path, "--history").split())
