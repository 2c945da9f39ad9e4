"""The command line on real Prefect servers and a real Dask cluster."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from itertools import pairwise

import httpx
import pytest

import flows
from roadcore import open_run
from roadcore.segmentation import tiles
from roadcore.store.runs import list_runs
from tests.flows.dashboard.test_running import dashboard_of, ending
from tests.helpers import cli, command, computed, frame, free_port, grid_lines, kill_with_children, wait_for, write_grid
from tests.servers import Server, as_json, overpass_answer

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("prefect")]

# Loaded by every Python process of a run. It records, and refuses, whatever would leave this machine.
WATCH = """
import os, sys

def watch(event, arguments):
    host = arguments[0] if event == "socket.getaddrinfo" else None
    if event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    if host:
        with open(os.environ["CONNECTIONS"], "a") as log:
            log.write(f"{host.decode() if isinstance(host, bytes) else host}\\n")
        if host not in ("127.0.0.1", b"127.0.0.1"):
            raise OSError("refused by the test")

sys.addaudithook(watch)
"""


def test_two_cold_runs_share_a_home_quietly_and_call_no_one(town_config, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WATCH)
    env = {
        "PYTHONPATH": str(tmp_path),
        "CONNECTIONS": str(tmp_path / "log"),
        "PREFECT_HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "CI": "",
    }
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda name: cli("run", town_config, "--out", tmp_path / name, env=env), "ab"))
    for answer in answers:
        assert (answer.returncode, "Published" in answer.stdout) == (0, True), answer.stderr
        assert all(line.endswith(" ...") for line in answer.stderr.splitlines()), answer.stderr
    assert set((tmp_path / "log").read_text().split()) == {"127.0.0.1"}


@pytest.fixture(scope="module")
def overpass(town_config):
    """An Overpass that is down for its first two requests."""
    with Server() as running:
        down = (504, {}, b"")
        running.reply_in_turn(down, down, as_json(overpass_answer(town_config.parent / "map.osm")))
        yield running


@pytest.fixture(scope="module")
def scheduled(town_config, overpass, tmp_path_factory):
    """`roadcore schedule`, firing every minute: its output folder, and its Prefect server's API."""
    folder, port = tmp_path_factory.mktemp("scheduled"), free_port()
    (folder / "job.toml").write_text(
        f"""osm = 'overpass'
        areas = '{town_config.parent / "districts.geojson"}'
        out = 'out'
        title = 'Elm {{x}}'
        [fetching]
        overpass_url = '{overpass.url}'
        retries = 0
        scheduled_waits_s = [0.1, 0.2]
        """
    )
    arguments = command("schedule", folder / "job.toml", "--cron", "* * * * *", "--port", port)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(arguments, stdout=log, stderr=log)
    try:
        wait_for(lambda: "Serving" in (folder / "log").read_text() or process.poll())
        yield folder / "out", f"http://127.0.0.1:{port}/api"
    finally:
        kill_with_children(process)


def ask(api, path, **body):
    """Prefect answers 503 while another request has its SQLite file locked, and expects to be asked again."""

    def answered():
        answer = httpx.post(f"{api}/{path}", json=body, timeout=60)
        return answer.status_code != 503 and answer

    return wait_for(answered).raise_for_status().json()


def task_runs(api, run):
    """The task runs of a run's flow, once the server has heard the end of them all."""
    flow_run = run.status["prefect_url"].rpartition("/")[2]

    def ended():
        found = ask(api, "task_runs/filter", flow_runs={"id": {"any_": [flow_run]}})
        states = {name_of(task): task["state_type"] for task in found}
        return "publish" in states and set(states.values()) <= {"COMPLETED", "FAILED"} and found

    return wait_for(ended)


def name_of(task_run):
    return task_run["name"].rpartition("-")[0]


def test_a_scheduled_run_outlasts_a_service_that_is_down_and_is_reported_on(scheduled, overpass):
    out, api = scheduled
    wait_for(lambda: list_runs(out), 300)
    deployments = {found["entrypoint"].rpartition(".")[2]: found["id"] for found in ask(api, "deployments/filter")}
    ask(api, f"deployments/{deployments['scheduled_update']}/pause_deployment")
    wait_for(lambda: (out / "latest").exists())
    run = list_runs(out)[-1]
    tries = {name_of(task): task["run_count"] for task in task_runs(api, run)}
    assert (tries["ask Overpass"], tries["fetch OSM"], len(overpass.asked)) == (3, 1, 3)
    flow_run = run.status["prefect_url"].rpartition("/")[2]
    artifacts = ask(api, "artifacts/filter", artifacts={"flow_run_id": {"any_": [flow_run]}})
    tables = {artifact["key"]: json.loads(artifact["data"]) for artifact in artifacts}
    assert set(tables) == {"indicators", "contracts"}
    assert [row["trust"] for row in tables["indicators"]][:1] == [run.manifest["totals"]["trust"]]
    wait_for(lambda: "Reliability: needs checking" in json.dumps(ask(api, "logs/filter", logs={"level": {"ge_": 30}})))
    assert {found["name"] for found in ask(api, "flow_runs/filter") if found["start_time"]} == {
        f"Elm {{x}}, {date.today()}"
    }
    assert httpx.get(api.removesuffix("api"), follow_redirects=True).status_code == 200
    ask(api, f"deployments/{deployments['cpi_report']}/create_flow_run")
    assert wait_for(lambda: list(out.glob("reports/*/indicators.xlsx")))


def test_prefect_shows_the_graph_and_what_was_cached_and_a_hold_exits_3_and_notifies(scheduled, town, server):
    api, env = scheduled[1], {"PREFECT_API_URL": scheduled[1]}
    server.reply_in_turn((200, {}, b""))
    fields = {"name": "n", "url": server.url, "json_data": {"text": "{{body}}"}}
    block = f"CustomWebhookNotificationBlock(**{fields}).save('gis')"
    subprocess.run(
        [sys.executable, "-c", f"from prefect.blocks.notifications import *; {block}"], env=os.environ | env, check=True
    )
    sets = [
        "indicators.sidewalk_m=8",
        "publishing.notify_block=custom-webhook/gis",
        f"fetching.overpass_url={server.url}/?key=sekret123",
    ]
    answer = cli("run", town / "inputs/demo.toml", *(f"--set={pair}" for pair in sets), env=env)
    assert (answer.returncode, "drift.plausible_change" in answer.stderr, "Traceback" in answer.stderr) == (
        3,
        True,
        False,
    )
    assert b"is held" in server.asked[0].body
    wait_for(lambda: ask(api, "events/filter", filter={"event": {"name": ["roadcore.run.held"]}})["events"])
    assert "sekret123" not in json.dumps([ask(api, "flow_runs/filter"), ask(api, "logs/filter")])

    tasks = task_runs(api, list_runs(town)[0])
    names = {task["id"]: name_of(task) for task in tasks}
    edges = {
        (names[given["id"]], name_of(task)) for task in tasks for way in task["task_inputs"].values() for given in way
    }
    for chain in (
        "fetch imagery > adapt model > cut tiles > segment > mosaic > centerline > repair gaps",
        "repair gaps > width of detected streets > conflate",
        "fetch OSM > align OSM > width of mapped streets > propose changes > apply decisions > conflate",
        "conflate > street land > reconstruct > indicators",
        "fetch areas > cover > built-up land > indicators > assemble > apply audit > validate > report > publish",
    ):
        assert set(pairwise(chain.split(" > "))) <= edges
    assert {before for before, after in edges if after == "align OSM"} == {"fetch OSM", "mosaic", "fetch settlement"}
    assert not any(task["task_inputs"].get("__parents__") for task in tasks)  # or the graph hides it in another
    states = {name_of(task): task["state_name"] for task in tasks}
    assert [states[name] for name in ("segment", "indicators", "publish")] == ["Cached", "Completed", "Failed"]


def test_the_dashboard_runs_a_place_through_the_prefect_server_that_is_named(scheduled, tmp_path, monkeypatch):
    frame(grid_lines(), highway="residential").to_file(tmp_path / "map.gpkg")
    (tmp_path / "job.toml").write_text('osm = "map.gpkg"\nout = "."\n')
    monkeypatch.setenv("PREFECT_API_URL", api := scheduled[1])
    client = dashboard_of(tmp_path)
    client.post("/api/job", json={})
    assert ending(client)["state"] == "published"
    assert "indicators" in map(name_of, task_runs(api, open_run(tmp_path)))


def test_two_configs_of_one_name_are_two_deployments_and_a_cancelled_run_is_recorded(scheduled, server, tmp_path):
    api = scheduled[1]
    server.answer = lambda request: (200 if request.path == "/hook" else 504, {}, b"")
    config = tmp_path / scheduled[0].parent.name / "job.toml"
    config.parent.mkdir()
    config.write_text(
        f"""osm = 'overpass'
        bbox = [3.0, 45.15, 3.01, 45.16]
        out = 'out'
        fetching = {{overpass_url = '{server.url}/api', retries = 0, scheduled_waits_s = [900]}}
        publishing.notify_url = '{server.url}/hook'
        """
    )

    def updates():
        found = [one for one in ask(api, "deployments/filter") if one["entrypoint"].endswith("scheduled_update")]
        return len(found) == 2 and {one["parameters"]["config"]: one["id"] for one in found}

    env = os.environ | {"PREFECT_API_URL": api, "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(command("schedule", config, "--cron", "0 3 1 1 *"), env=env, stdout=log, stderr=log)
    try:
        flow_run = ask(api, f"deployments/{wait_for(updates)[str(config.resolve())]}/create_flow_run")["id"]
        wait_for(lambda: server.asked)
        ask(api, f"flow_runs/{flow_run}/set_state", state={"type": "CANCELLING"})
        wait_for(lambda: server.asked[-1].path == "/hook", 120)
    finally:
        kill_with_children(process)
    status = json.loads((list_runs(config.parent / "out")[0].path / "status.json").read_bytes())
    assert (status["state"], "cancelled" in status["message"]) == ("failed", True)


# Loaded by every Python process of a run, after which roadcore finds none of the parts of Prefect that are not public.
UPGRADE = """
import builtins

PRIVATE = {"EventsWorker", "APILogWorker", "create_app", "provide_database_interface", "PrefectConcurrentFuture"}

def importing(name, globals=None, locals=None, fromlist=(), level=0, real=builtins.__import__):
    if PRIVATE & set(fromlist or ()) and "site-packages" not in (globals or {}).get("__file__", "site-packages"):
        raise ImportError(name)
    return real(name, globals, locals, fromlist, level)

builtins.__import__ = importing
"""
NO_SERVER = "import sys\nif 'flows.server' in sys.orig_argv: import os; os._exit(1)"


@pytest.mark.parametrize(("change", "goes_without"), [(UPGRADE, False), (NO_SERVER, True)], ids=["moved", "no server"])
def test_an_upgrade_of_prefect_cannot_fail_a_run(tmp_path, change, goes_without):
    (tmp_path / "sitecustomize.py").write_text(change)
    roads, env = write_grid(tmp_path / "roads.gpkg"), {"PYTHONPATH": str(tmp_path)}
    answer = cli("indicators", "--roads", roads, "--out", tmp_path / "out", "--prefect", env=env)
    assert (answer.returncode, "without Prefect" in answer.stderr) == (0, goes_without), answer.stderr


def test_dask_gives_the_local_result_also_when_a_worker_is_killed(scheduled, town_config, tmp_path, monkeypatch):
    env, address = os.environ | {"PREFECT_API_URL": scheduled[1]}, f"tcp://127.0.0.1:{free_port()}"
    dask = [sys.executable, "-m", "dask"]
    worker = [
        *dask,
        "worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    commands = [
        [*dask, "scheduler", "--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        worker,
        worker,
    ]
    commands.append(
        command("run", town_config, "--out", tmp_path / "dask", "--dask", address, "--set", "compute.tile_px=96")
    )
    with (tmp_path / "log").open("w") as log:
        processes = [subprocess.Popen(arguments, env=env, stdout=log, stderr=log) for arguments in commands]
    try:
        wait_for(lambda: len(list(tmp_path.glob("dask/cache/segment/[!.]*"))) >= 6 or processes[3].poll())
        assert list_runs(tmp_path / "dask")[0].status["stage"] == "segment", (tmp_path / "log").read_text()
        processes[1].kill()
        assert processes[3].wait(300) == 0, (tmp_path / "log").read_text()
        with monkeypatch.context() as patched:
            patched.setattr(tiles, "segment_tile", None)  # so only a worker can segment
            from_python = flows.run(
                town_config, out=tmp_path / "api", compute={"tile_px": 256, "dask_address": address}
            )
        assert computed(from_python)["segment"] == 9
    finally:
        for process in processes:
            process.kill()
            process.wait()
    local = flows.run(town_config, out=tmp_path / "local", compute={"tile_px": 96})
    assert sum(stage["blocks_computed"] for stage in open_run(tmp_path / "dask").manifest["stages"]) > 100
    assert open_run(tmp_path / "dask").table().equals(local.table())
    assert open_run(tmp_path / "dask").layer("streets").equals(local.layer("streets"))
