"""Review, Correct, the next run and the exports agree, whatever two reviewers do."""

import json
import shutil
import subprocess
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.app import create_app
from roadcore.store.runs import latest_run
from roadcore.synthetic_town import write_map
from tests.helpers import CRS, ORIGIN, frame, line
from tests.roadcore.export.test_merging import JOSM, loose_ends, objects, tags

STEPS = range(0, 501, 100)
BLOCKS = [((a, b)[::turn], (a, b + 100)[::turn]) for a in STEPS for b in STEPS[:-1] for turn in (1, -1)]
LACKING = [((100, 100), (100, 200)), ((300, 300), (400, 300)), ((400, 100), (400, 200))]
DOUBTFUL = ((250, 400), (250, 435))
VIEW = dict(zip(("left", "bottom", "right", "top"), (*(ORIGIN - 100), *(ORIGIN + 600)), strict=True))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A map with names and versions, beside a second one that has three sure streets more, and a doubtful one."""
    folder, mapped = tmp_path_factory.mktemp("one_state"), [own for own in BLOCKS if own not in LACKING]
    about = [
        {"highway": "residential", "name": f"Rua São João {number}", "lanes": "2"} for number in range(len(mapped))
    ]
    write_map(folder / "map.osm", np.array([line(*own) for own in mapped]), about)
    errors = np.random.default_rng(1).normal(0, 0.7, (6, 6, 2))
    second = [line(*(np.add(end, errors[end[0] // 100, end[1] // 100]) for end in own)) for own in BLOCKS]
    frame([*second, line(*DOUBTFUL)]).to_file(folder / "second.gpkg")
    (folder / "job.toml").write_text('osm = "map.osm"\nsecond_map = "second.gpkg"\nout = "."\npublishing.drift = 0\n')
    flows.run(folder / "job.toml")
    return folder


@pytest.fixture
def out(made, tmp_path):
    return Path(shutil.copytree(made, tmp_path / "out", symlinks=True))


class Page:
    """One reviewer's page. It sees others' steps only when it looks again."""

    def __init__(self, out, who="Amal"):
        self.client, self.who = TestClient(create_app(out), base_url="http://localhost/api/"), who
        self.done, self.undone = [], []
        self.look()

    def look(self):
        self.lines = self.client.get("runs/latest/network", params=VIEW).json()
        self.changes, self.seen = self.client.get("runs/latest/review").json()["changes"], self.lines["seen"]
        return self

    def post(self, path, **body):
        answer = self.client.post(path, json={"who": self.who, "seen": self.seen, **body})
        assert answer.status_code in (200, 400, 409), answer.text
        self.look()
        return answer

    def step(self, path, **body):
        if (answer := self.post(f"runs/latest/{path}", **body)).status_code == 200:
            self.done.append(answer.json()["entries"])
            self.undone.clear()
        return answer

    def at(self, *point, group="streets"):
        place = shapely.Point(ORIGIN + point)
        return next((own for own in self.lines[group] if shapely.LineString(own["points"]).distance(place) < 2), None)

    def change_at(self, *point):
        return min(
            self.changes, key=lambda own: shapely.LineString(own["points"]).distance(shapely.Point(ORIGIN + point))
        )

    def edit(self, street, tool, **more):
        return self.step("corrections", tool=tool, streets=[street["handle"]], **more)

    def decide(self, change, status):
        return self.step(f"changes/{change['change_id']}", status=status)

    def undo(self):
        if (answer := self.post("history/undo", of=self.done[-1], seen=self.done[-1][-1])).status_code == 200:
            self.undone.append(self.done.pop())
        return answer

    def redo(self):
        if (answer := self.post("history/redo", of=self.undone[-1], seen=None)).status_code == 200:
            self.done.append(answer.json()["entries"])
            self.undone.pop()
        return answer

    def exported(self):
        return gpd.GeoDataFrame.from_features(
            self.client.get("runs/latest/export/geojson").json(), columns=["kind", "geometry"], crs=4326
        ).to_crs(CRS)


def test_a_street_that_was_reclassed_or_removed_comes_back_as_it_was(out):
    page = Page(out)
    before = page.at(50, 200)
    for away in ({"tool": "class", "highway": "service"}, {"tool": "remove"}):
        page.edit(page.at(50, 200), **away)
        assert page.at(50, 200) is None
        page.edit(page.at(50, 200, group="removed"), "class", highway="residential")
        assert page.at(50, 200) | {"corrected": None} == before
    assert page.exported().empty
    streets = flows.run(out / "job.toml").layer("streets")
    assert streets.loc[streets["name"] == before["name"], "osm_id"].notna().tolist() == [True]


def test_a_right_of_way_that_was_mistyped_leaves_no_trace(out):
    page = Page(out)
    width_m = page.at(50, 200)["width_m"]
    page.edit(page.at(50, 200), "right_of_way", width_m=5)
    assert page.at(50, 200)["width_m"] == 5 < width_m
    page.edit(page.at(50, 200), "right_of_way", width_m=15)
    assert (page.at(50, 200)["width_m"], page.at(50, 200)["right_of_way_m"]) == (width_m, 15)


def test_a_proposal_has_one_state_in_review_and_in_correct(out):
    page = Page(out)
    order = [own["change_id"] for own in page.changes]
    page.edit(page.at(100, 150), "remove")
    assert (page.change_at(100, 150)["status"], page.change_at(100, 150)["is_counted"]) == ("rejected", False)
    page.decide(page.change_at(100, 150), "accepted")
    assert (page.change_at(100, 150)["status"], page.at(100, 150) is not None) == ("accepted", True)
    page.edit(page.at(250, 420, group="others"), "class", highway="living_street")
    assert (page.change_at(250, 420)["status"], page.at(250, 420)["highway"]) == ("accepted", "living_street")
    assert [own["change_id"] for own in page.changes] == order
    assert len(page.exported()) == 2


def test_neither_undo_nor_redo_overrules_a_colleague(out):
    amal, bo = Page(out), Page(out, "Bo")
    amal.edit(amal.at(50, 200), "width", width_m=9)
    amal.undo()
    bo.look().edit(bo.at(50, 200), "width", width_m=11)
    refusal = amal.look().redo()
    assert (refusal.status_code, "Bo changed" in refusal.text, amal.at(50, 200)["width_m"]) == (409, True, 11)
    amal.edit(amal.at(50, 200), "class", highway="tertiary")
    assert bo.look().undo().status_code == 409


def test_a_junction_that_is_moved_onto_the_next_leaves_no_sliver(out):
    page = Page(out)
    street = page.at(250, 200)
    target = page.at(300, 250)["points"][0 if page.at(300, 250)["points"][0][1] > ORIGIN[1] + 250 else -1]
    points = [target if abs(x - ORIGIN[0] - 300) < 1 else [x, y] for x, y in street["points"]]
    assert page.edit(street, "move", points=points).status_code == 200
    assert min(shapely.LineString(own["points"]).length for own in page.lines["streets"]) > 1


def test_the_history_names_streets_and_goes_back_to_its_start(out):
    page = Page(out)
    name = page.at(50, 200)["name"]
    for width_m in (6, 7, 8):
        page.edit(page.at(50, 200), "width", width_m=width_m)
    short, whole = (page.client.get("history", params={"run": "latest", "count": n}).json()["entries"] for n in (2, 99))
    assert ([own["number"] for own in short], len(whole), whole[-1]["street"]) == ([3, 2], 3, name)
    assert shapely.LineString(whole[-1]["lines"][0]).distance(shapely.Point(ORIGIN + (50, 200))) < 0.1
    said = page.client.get("history", headers={"X-Language": "pt"}).json()["entries"][0]["what"]
    assert said == "deu a 1 rua uma largura de 8,0 m"
    assert len(page.client.get("runs/latest/search", params={"text": "rua sao joao 3"}).json()) == 1
    assert page.client.get("runs/latest/search", params={"text": "joao"}).json()


def test_a_step_that_is_made_during_a_run_is_not_said_to_be_counted(out, monkeypatch):
    from tasks import count

    page, measure = Page(out), count.street_land

    def meanwhile(*arguments):
        page.edit(page.at(50, 200), "remove")
        return measure(*arguments)

    def tasks():
        return " ".join(matter["title"] for matter in page.client.get("runs").json()["attention"])

    page.edit(page.at(50, 300), "remove")
    with monkeypatch.context() as patch:
        patch.setattr(count, "street_land", meanwhile)
        flows.run(out / "job.toml")
    assert "newer than the latest run" in tasks()
    flows.run(out / "job.toml")
    assert "newer than the latest run" not in tasks()


def random_step(page, rng):
    def near_a_proposal(group):
        places = shapely.MultiLineString([line(*own) for own in (*LACKING, DOUBTFUL)])
        near = [own for own in page.lines[group] if shapely.LineString(own["points"]).distance(places) < 3]
        return near[rng.integers(len(near))] if near else None

    kind = rng.choice(
        ["decide", "decide", "remove", "class", "back", "width", "right_of_way", "move", "draw", "undo", "undo", "redo"]
    )
    street = near_a_proposal("streets")
    if kind == "decide":
        page.decide(page.changes[rng.integers(len(page.changes))], str(rng.choice(["accepted", "rejected", "open"])))
    elif kind == "back" and (gone := near_a_proposal(str(rng.choice(["removed", "removed", "others"])))):
        page.edit(gone, "class", highway="residential")
    elif kind == "move":
        page.edit(
            street,
            kind,
            points=[*street["points"][:-1], np.add(street["points"][-1], rng.normal(0, 3, 2)).round(2).tolist()],
        )
    elif kind == "draw":
        x = float(rng.choice([40, 140, 440]))
        page.step("corrections", tool="draw", highway="residential", points=(ORIGIN + [(x, 400), (x, 500)]).tolist())
    elif kind in ("remove", "class", "width", "right_of_way"):
        page.edit(street, kind, highway=str(rng.choice(["service", "tertiary"])), width_m=float(rng.integers(5, 16)))
    elif kind in ("undo", "redo") and (page.done if kind == "undo" else page.undone):
        getattr(page, kind)()


def described(points, row):
    shape = shapely.LineString(points)
    return (
        *np.round(shape.centroid.coords[0]),
        round(shape.length),
        row["highway"],
        row["name"],
        round(row["width_m"], 1),
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_what_the_page_says_is_what_the_next_run_counts_and_the_exports_hold(out, contracts, seed):
    rng, pages = np.random.default_rng(seed), [Page(out), Page(out, "Bo")]
    for _ in range(24):
        page = pages[rng.integers(2)]
        random_step(page.look() if rng.random() < 0.6 else page, rng)
    page = pages[0].look()
    shown, changes, exported = page.lines["streets"], page.changes, page.exported()
    assert page.seen > 8
    assert min(shapely.LineString(own["points"]).length for own in shown) > 0.05

    streets = flows.run(out / "job.toml").layer("streets")
    rows = json.loads(streets.drop(columns="geometry").to_json(orient="records"))
    counted = [described(shape.coords, row) for shape, row in zip(streets.geometry, rows, strict=True)]
    assert sorted(counted, key=str) == sorted((described(own["points"], own) for own in shown), key=str)
    assert {own["change_id"]: own["status"] for own in page.look().changes} == {
        own["change_id"]: own["status"] for own in changes
    }
    for change in changes:
        middle = shapely.LineString(change["points"]).interpolate(0.5, normalized=True)
        assert change["is_counted"] == (change["change_id"] in set(streets["change_id"]))
        assert not (change["status"] == "rejected" and change["is_counted"])
        assert exported.dwithin(middle, 8).any() == (change["status"] == "accepted")
    drawn = streets[streets["source"] == "drawn"]
    assert all(exported.dwithin(middle, 1).any() for middle in drawn.centroid)


@pytest.mark.slow
def test_josm_merges_a_road_that_was_edited_in_review_into_the_versioned_ways(out, tmp_path):
    if not (JOSM.exists() and shutil.which("javac")):
        pytest.skip("JOSM and a JDK are not installed")
    page = Page(out)
    bent = (ORIGIN + [(130, 100), (140, 150), (130, 200)]).tolist()
    assert page.step(f"changes/{page.change_at(100, 150)['change_id']}/line", points=bent).status_code == 200
    (tmp_path / "new.osm").write_bytes(page.client.get("runs/latest/export/josm").content)
    java = ["java", "-Djava.awt.headless=true", f"-Djosm.home={tmp_path}", "-XX:TieredStopAtLevel=1", "-cp", JOSM]
    merge = Path(__file__).parents[2] / "roadcore/export/Merge.java"
    files = [out / "map.osm", tmp_path / "new.osm", merged := tmp_path / "merged.osm"]
    said = subprocess.run([*java, merge, *files], capture_output=True, text=True)
    assert "merged with 0 incomplete and 0 in conflict" in said.stdout, said.stdout + said.stderr
    assert loose_ends(merged) == []
    edited = [
        way for (kind, number), way in objects(merged).items() if kind == "way" and number > 0 and way.get("action")
    ]
    assert [(way.get("version"), tags(way)["lanes"], len(list(way.iter("nd")))) for way in edited] == [
        ("1", "2", 3)
    ] * 2
    assert latest_run(out).layer("changes")["status"].eq("open").all()
