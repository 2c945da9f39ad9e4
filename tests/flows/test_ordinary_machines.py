"""What differs between machines must not fail a run that could publish. Windows's rules are imposed by stand-ins."""

import errno
import io
import mimetypes
import os
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import loky.backend.context
import osmium
import pytest
from fastapi.testclient import TestClient
from pyogrio.errors import DataLayerError

import flows
from flows import server as prefect_server
from flows.dashboard.app import create_app
from roadcore import InputError, RoadcoreError, open_run
from roadcore.parallel import cores
from roadcore.sources.maps.read import read_map
from roadcore.store import files as faults
from roadcore.store import records, runs
from tasks import count as indicators
from tests.helpers import box, cli, command, frame, refuse_links, write_grid

pytestmark = pytest.mark.slow


@pytest.fixture
def job(tmp_path):
    return {"roads": write_grid(tmp_path / "roads.gpkg"), "out": tmp_path / "out", "publishing": {"drift": 0}}


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_name_that_a_legacy_code_page_lacks_fails_nothing(job, tmp_path):
    frame([box(0, 0, 300, 300)], name="Łódź 東").to_file(tmp_path / "areas.gpkg")
    arguments = command("indicators", "--roads", job["roads"], "--areas", tmp_path / "areas.gpkg", "--out", job["out"])
    legacy = {"PYTHONIOENCODING": "cp1252", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "LC_ALL": "C"}
    answer = subprocess.run(arguments, env=os.environ | legacy, capture_output=True)
    assert (answer.returncode, b"Published" in answer.stdout) == (0, True), answer.stderr
    assert open_run(job["out"]).table()["name"].tolist() == ["Łódź 東"]


def test_our_own_server_is_not_asked_through_a_proxy(job, server):
    env = {"http_proxy": server.url, "no_proxy": "localhost,.office.example"}
    answer = cli("indicators", "--roads", job["roads"], "--out", job["out"], "--prefect", env=env)
    assert (answer.returncode, server.asked, "Note" in answer.stderr) == (0, [], False), answer.stderr


def test_the_systems_own_proxy_still_serves_all_other_requests(monkeypatch):
    monkeypatch.setattr(urllib.request, "getproxies_environment", dict)
    monkeypatch.setattr(urllib.request, "getproxies", dict)
    assert prefect_server._proxies_but_for_loopback() == {}
    monkeypatch.setattr(urllib.request, "getproxies", lambda: {"https": "http://127.0.0.1:3128"})
    assert prefect_server._proxies_but_for_loopback()["https_proxy"] == "http://127.0.0.1:3128"


def test_a_containers_quota_limits_the_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    quota = {"/sys/fs/cgroup/cpu.max": "250000 100000"}
    monkeypatch.setattr(os.path, "exists", quota.__contains__)
    monkeypatch.setattr(loky.backend.context, "open", lambda name, *_, **__: io.StringIO(quota[name]), raising=False)
    assert cores() == 3


@pytest.mark.parametrize(("number", "words"), [(errno.ENOSPC, "is full"), (errno.EROFS, "cannot be written to")])
def test_a_disk_that_refuses_is_named_however_the_fault_shows(job, monkeypatch, number, words):
    first, refusal = flows.indicators(**job), OSError(number, os.strerror(number))
    monkeypatch.setattr(tempfile, "TemporaryFile", raising(refusal))
    with monkeypatch.context() as patched:
        patched.setattr(indicators, "write_layers", raising(DataLayerError("no such table: gpkg_contents")))
        with pytest.raises(RoadcoreError, match=words):
            flows.indicators(**job, indicators={"sidewalk_m": 3})
    with monkeypatch.context() as patched:
        patched.setattr(Path, "write_bytes", raising(refusal))
        with pytest.raises(RoadcoreError, match=words):
            flows.indicators(**job)
    assert [(folder / "status.json").exists() for folder in (job["out"] / "runs").iterdir()] == [True, True]
    monkeypatch.setattr(records, "FileLock", raising(refusal))
    client = TestClient(create_app(job["out"]), base_url="http://localhost")
    answer = client.post(
        "/api/runs/latest/corrections", json={"tool": "draw", "points": [[500_050, 200_000], [500_050, 200_100]]}
    )
    assert (words in answer.json()["detail"], open_run(job["out"])) == (True, first)


@pytest.fixture
def held_open(monkeypatch):
    """The files that another program has open. As on Windows, none can be replaced, nor its folder renamed."""
    files = []

    def strict(real):
        def call(source, target, **options):
            if any(file == Path(target) or file.is_relative_to(source) for file in files):
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(source, target, **options)

        return call

    refuse_links(monkeypatch)
    monkeypatch.setattr(faults, "_WAITS_S", (0,))
    monkeypatch.setattr(os, "rename", strict(os.rename))
    monkeypatch.setattr(os, "replace", strict(os.replace))
    return files


def test_a_workbook_that_is_open_is_marked_as_old_and_all_else_is_published(reports, job, held_open):
    latest = job["out"] / "latest"
    flows.indicators(**job)
    held_open.append(latest / "indicators.xlsx")
    second = flows.indicators(**job, indicators={"sidewalk_m": 3})
    assert (open_run(job["out"]), "indicators.xlsx" in second.status["message"]) == (second, True)
    assert (latest / "indicators.csv").read_bytes() == (second.path / "indicators.csv").read_bytes()
    assert [note.name for note in latest.glob("*.txt")] == ["indicators.xlsx is out of date.txt"]
    held_open.clear()
    third = flows.indicators(**job)
    assert (latest / "indicators.xlsx").read_bytes() == (third.path / "indicators.xlsx").read_bytes()
    assert [*latest.glob("*.txt"), *job["out"].glob(".latest*"), *job["out"].glob(".replaced*")] == []


def test_a_run_that_cannot_become_the_latest_is_held_and_can_be_released(job, held_open):
    first = flows.indicators(**job)
    held_open.append(job["out"] / "latest/manifest.json")
    with pytest.raises(RoadcoreError, match=r"manifest.json is open.*roadcore release"):
        flows.indicators(**job)
    assert open_run(job["out"]) == first
    held_open.clear()
    runs.release(second := runs.list_runs(job["out"])[0])
    assert open_run(job["out"]) == second


def test_a_status_that_is_being_read_does_not_end_a_run(job, monkeypatch):
    writes = []

    def replace(source, target, real=os.replace):
        if Path(target).name == "status.json" and (writes.append(1) or len(writes) in (1, *range(5, 12))):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(source, target)

    monkeypatch.setattr(faults, "_WAITS_S", (0,))
    monkeypatch.setattr(os, "replace", replace)
    assert flows.indicators(**job).status["state"] == "published"


def test_a_pbf_file_is_read_from_a_path_that_osmium_cannot_open(town_config, tmp_path, monkeypatch):
    with osmium.SimpleWriter(str(tmp_path / "a.pbf")) as writer:
        for item in osmium.FileProcessor(osmium.io.FileBuffer((town_config.parent / "map.osm").read_bytes(), "osm")):
            writer.add(item)
    expected = len(read_map(tmp_path / "a.pbf").ways)
    monkeypatch.setattr(osmium.io, "File", lambda name, kind, real=osmium.io.File: real(ascii(name)[1:-1], kind))
    assert len(read_map((tmp_path / "a.pbf").rename(tmp_path / "São Tomé.pbf")).ways) == expected > 0


def test_scripts_are_served_as_scripts_whatever_the_registry_says(tmp_path, monkeypatch):
    client = TestClient(create_app(tmp_path), base_url="http://localhost")
    mimetypes.init()
    for suffix in (".js", ".css", ".html"):
        monkeypatch.setitem(mimetypes._db.types_map[True], suffix, "text/plain")
    paths = ("/static/main.js", "/leaflet/leaflet.js", "/static/style.css", "/")
    served = [client.get(path).headers["content-type"].partition(";")[0] for path in paths]
    assert served == ["text/javascript", "text/javascript", "text/css", "text/html"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such path")
def test_a_command_that_cannot_write_its_result_says_so(town_run):
    answer = cli("report", town_run.out, "--out", f"{os.devnull}/report")
    assert (answer.returncode, "cannot be written to" in answer.stderr) == (InputError.exit_code, True)
