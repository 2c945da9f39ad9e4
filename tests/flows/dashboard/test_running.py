"""Run again: which job it is, how it ends, and what Monitor then leads with."""

import shutil

import psutil
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

import flows
from flows.cli import app
from flows.dashboard.access import Access
from flows.dashboard.app import create_app
from flows.dashboard.repeating import job_of
from flows.dashboard.running import job_routers
from roadcore.errors import InputError
from roadcore.review import edits
from roadcore.review.history import record
from roadcore.store.runs import latest_run, list_runs
from tests.helpers import frame, grid_lines, wait_for


@pytest.fixture
def place(tmp_path):
    folder = tmp_path / "place"
    folder.mkdir()
    frame(grid_lines(), highway="residential").to_file(folder / "map.gpkg")
    (folder / "job.toml").write_text('osm = "map.gpkg"\nout = "."\ntitle = "Elm"\n')
    flows.run(folder / "job.toml")
    return folder


def dashboard_of(out):
    return TestClient(create_app(out, routers=job_routers(Access())), base_url="http://localhost")


def ending(client):
    return wait_for(lambda: client.get("/api/job").json()["ended"])


def test_a_config_is_read_afresh_also_after_its_folder_has_moved(place, tmp_path):
    moved = shutil.copytree(place, tmp_path / "moved", symlinks=True)
    (moved / "job.toml").write_text((moved / "job.toml").read_text().replace("Elm", "Oak"))
    job = job_of(moved)
    assert (job.title, job.osm, job.out.resolve()) == ("Oak", str(moved / "map.gpkg"), moved)


def test_a_job_that_flags_changed_is_run_again_as_it_was_recorded(place):
    flows.run(place / "job.toml", indicators={"sidewalk_m": 3}, publishing={"drift": 0})
    assert job_of(place).indicators.sidewalk_m == 3


@pytest.mark.slow
def test_a_run_is_cancelled_with_nothing_lost_and_the_next_one_is_published(place):
    client, before = dashboard_of(place), latest_run(place)
    assert client.post("/api/job", json={}).json()["running"]
    assert client.post("/api/job", json={}).status_code == 409
    wait_for(lambda: len(list_runs(place)) == 2)
    assert client.post("/api/job/cancel", json={}).json()["ended"]["state"] == "cancelled"
    assert latest_run(place) == before
    assert client.get("/api/runs").json()["attention"] == []

    client.post("/api/job", json={})
    assert ending(client)["state"] == "published"
    assert latest_run(place).id > before.id


def test_a_failed_run_leads_monitor_until_a_later_one_is_published(place):
    sound = (place / "map.gpkg").read_bytes()
    (place / "map.gpkg").write_bytes(sound[:2000])
    with pytest.raises(InputError):
        flows.run(place / "job.toml")
    first = dashboard_of(place).get("/api/runs").json()["attention"][0]
    assert (first["level"], "map.gpkg" in first["detail"]) == ("alarm", True)

    (place / "map.gpkg").write_bytes(sound)
    flows.run(place / "job.toml")
    assert dashboard_of(place).get("/api/runs").json()["attention"] == []


def test_the_terminal_says_what_was_understood_first_and_once_and_ends_with_the_verdict(tmp_path):
    frame(grid_lines(), highway="residential").to_file(tmp_path / "map.gpkg")
    arguments = ["indicators", "--roads", str(tmp_path / "map.gpkg"), "--out", str(tmp_path / "out")]
    first, second = (CliRunner().invoke(app, arguments).stdout for _ in range(2))
    understood = latest_run(tmp_path / "out").manifest["understood"][0]["text"]
    assert first.index(understood) < first.index("Score") < first.index("Reliability") < first.index("report.html")
    assert understood not in second

    difference = CliRunner().invoke(app, ["diff", str(tmp_path / "out")]).stdout
    assert ("Streets gained, km" in difference, "_" in difference) == (True, False)


@pytest.mark.slow
def test_a_process_waits_once_there_is_work_to_count_and_counts_what_comes_later_too(place):
    client, run = dashboard_of(place), latest_run(place)

    def workers():
        client.get("/api/job")
        children = [child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE]
        return [child.pid for child in children if "flows.dashboard.worker" in child.cmdline()]

    assert workers() == []
    streets = run.layer("streets")
    record(place, [edits.remove(streets.iloc[[0]])])
    waiting = wait_for(workers)
    record(place, [edits.remove(streets.iloc[[5]])])
    client.post("/api/job", json={})
    assert workers() == waiting
    ending(client)
    assert len(list_runs(place)[0].layer("removed")) == 2
