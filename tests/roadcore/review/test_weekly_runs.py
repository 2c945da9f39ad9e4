"""Weekly runs, while the map, the imagery and the corrections all change."""

from random import Random

import numpy as np
import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.app import create_app
from roadcore.geo import WGS84, project_xy
from roadcore.graph.matching import alongside
from roadcore.review import edits
from roadcore.review.current import current_network
from roadcore.review.history import read_history
from roadcore.review.locating import Outcome
from tests.helpers import CRS, ORIGIN, drawn, grid_of, write_tif

WEEKS = 20
STOPS = (30, 150, 270, 390)
SIDE = 420
TRUE_LINES = shapely.linestrings(
    [ORIGIN + ends for at in STOPS for ends in ([(30, at), (390, at)], [(at, 30), (at, 390)])]
)
FOOTPRINTS = (None, None, None, None, SIDE, 300, 200)
"""How far east the week's image reaches. In most weeks there is none."""


class Map:
    """A grid of OSM ways that mappers work on."""

    def __init__(self):
        self.nodes = {(x, y): ORIGIN + (x, y) for x in STOPS for y in STOPS}
        self.ways = {n: [(x, y) for x in STOPS] for n, y in enumerate(STOPS, 1)} | {
            n: [(x, y) for y in STOPS] for n, x in enumerate(STOPS, 5)
        }
        self.classes, self.deleted, self.last_id = dict.fromkeys(self.ways, "residential"), [], 8

    def add(self, nodes, highway="residential"):
        self.last_id += 1
        self.ways[self.last_id], self.classes[self.last_id] = nodes, highway

    def change(self, kind, random):
        way = random.choice(sorted(self.ways))
        nodes, step = self.ways[way], np.array([random.uniform(-7, 7), random.uniform(-7, 7)])
        if kind == "shift":
            self.nodes = {place: ORIGIN + place + step for place in self.nodes}
        elif kind == "move":
            self.nodes[random.choice(nodes)] += step / 2
        elif kind == "split" and len(nodes) > 2:
            at = random.randrange(1, len(nodes) - 1)
            self.ways[way] = nodes[: at + 1]
            self.add(nodes[at:], self.classes[way])
        elif kind == "retag":
            self.classes[way] = random.choice(["residential", "primary", "tertiary", "residential", "footway"])
        elif kind == "delete" and len(self.deleted) < 2:
            self.deleted.append(self.ways.pop(way))
        elif kind == "delete":
            self.add(self.deleted.pop(0))

    def write(self, path):
        ids = {place: number for number, place in enumerate(self.nodes, 1)}
        places = project_xy(np.array(list(self.nodes.values())), CRS, WGS84)
        nodes = [f'<node id="{n}" lon="{lon:.7f}" lat="{lat:.7f}"/>' for n, (lon, lat) in enumerate(places, 1)]
        ways = [
            f'<way id="{way}">'
            + "".join(f'<nd ref="{ids[node]}"/>' for node in own)
            + f'<tag k="highway" v="{self.classes[way]}"/></way>'
            for way, own in self.ways.items()
        ]
        path.write_text(f'<osm version="0.6">{"".join(nodes + ways)}</osm>')
        return path


class Weeks:
    """A state machine whose step is a week: a reviewer does something, the map changes, and the job runs."""

    def __init__(self, folder):
        self.folder, self.map, self.seen = folder, Map(), set()
        self.client = TestClient(create_app(folder), base_url="http://localhost")
        self.run_job(None)

    def week(self, random):
        self.review(
            random.choice(["remove", "move", "junction", "draw", "class", "width", "split", "undo", "undo"]), random
        )
        self.map.change(random.choice(["shift", "move", "split", "retag", "delete"]), random)
        self.run_job(random.choice(FOOTPRINTS))

    def run_job(self, east_m):
        job = {
            "osm": self.map.write(self.folder / "map.osm"),
            "out": self.folder,
            "publishing": {"drift": 0, "keep_runs": 2},
        }
        if east_m:
            mask = drawn(TRUE_LINES, side=SIDE).astype(np.uint8)[:, :east_m] * 255
            job["mask"] = write_tif(self.folder / "mask.tif", mask, transform=grid_of(SIDE, SIDE).transform())
        self.run = flows.run(**job, indicators={"grid_m": 0})

    def review(self, tool, random):
        if tool == "undo":
            for entry in random.sample(standing := read_history(self.folder).standing(), len(standing) > 0):
                self.client.post("/api/history/undo", json={"of": entry.number}).raise_for_status()
            return
        lines = current_network(self.run).lines.geometry.to_numpy()
        street = random.choice(list(lines[shapely.length(lines) > 40]))
        ends, step = shapely.get_coordinates(street)[[0, -1]], np.array([random.uniform(-9, 9), random.uniform(-9, 9)])
        corner = ORIGIN + (random.choice(STOPS[:-1]) + 60, random.choice(STOPS[:-1]))
        if tool == "draw" and shapely.dwithin(lines, shapely.Point(corner + (0, 60)), 25).any():
            return  # they can see that it is there
        edit = {
            "move": {"points": [ends[0], ends.mean(0) + step, ends[1]]},
            "junction": {"tool": "move", "points": [ends[0], ends[1] + step]},
            "draw": {"points": [corner, corner + (0, 120)]},
            "split": {"points": [ends.mean(0)]},
        }.get(tool, {"highway": random.choice(["service", "tertiary"]), "width_m": random.uniform(5, 14)})
        body = {"tool": tool, "streets": edits.handles(np.array([street])).tolist()} | edit
        body["points"] = np.array(body.get("points", [])).tolist()
        answer = self.client.post("/api/runs/latest/corrections", json=body)
        assert answer.status_code == 200 or "far outside the area" in answer.text

    def every_correction_is_accounted_for(self):
        found = self.run.layer("corrections")
        assert found["entry"].tolist() == [entry.number for entry in read_history(self.folder).correcting_entries()]
        assert (
            any("Not applied" in text for text in self.run.manifest["warnings"])
            == (found["outcome"] == "unmatched").any()
        )
        self.seen.update(found["outcome"])

    def no_street_counts_twice(self):
        """No two true streets run within 60 m of each other."""
        streets = self.run.layer("streets")
        lines = streets.geometry.to_numpy()
        beside = alongside(lines, lines, 14)
        is_corrected = streets["corrected"].str.contains("moved|drawn", na=False).to_numpy()
        twins = beside.only((beside.lines != beside.guides) & is_corrected[beside.lines])
        assert np.bincount(beside.own.line[np.unique(twins.pairs.one)], minlength=1).max() < 30


@pytest.mark.slow
def test_no_run_fails_no_street_counts_twice_and_every_correction_is_accounted_for(contracts, tmp_path):
    weeks, random = Weeks(tmp_path), Random(0)
    for _ in range(WEEKS):
        weeks.week(random)
        weeks.every_correction_is_accounted_for()
        weeks.no_street_counts_twice()
    assert weeks.seen == set(Outcome)
