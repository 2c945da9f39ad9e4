"""Every failure is recorded in the output folder and reported, with or without Prefect."""

import json
from types import SimpleNamespace

import pytest

import flows
from flows import launch as runners
from flows import map_update
from flows.faults import Contact
from roadcore import InputError, RoadcoreError, ServiceError
from roadcore.errors import RefusedError
from roadcore.settings import Fetching
from roadcore.sources.http import Service
from roadcore.store.runs import Run, list_runs, prune_runs, update_status
from tasks import publish
from tests.helpers import cli, free_port, write_grid


@pytest.fixture
def webhook(server):
    server.reply_in_turn((200, {}, b""))
    return f"{server.url}/hooks/sekret"


def told(server):
    return [json.loads(request.body) for request in server.asked]


def write_config(folder, webhook, text):
    (folder / "job.toml").write_text(f"{text}\nout = 'out'\n[publishing]\nnotify_url = '{webhook}'\n")
    return folder / "job.toml"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("osm = 'never closed", "not valid TOML"),
        ("osm = 'a.osm'\nimagry = 'a.tif'", "Did you mean imagery"),
        ("osm = '${NOT_SET_ANYWHERE}'", "not set"),
        ("osm = 'nowhere.osm'", "does not exist"),
        ("osm = 'job.toml'", "could not be read"),
    ],
)
def test_a_failure_before_or_in_the_run_is_recorded_and_reported_once(server, webhook, tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        flows.run(write_config(tmp_path, webhook, text))
    (run,), (message,) = list_runs(tmp_path / "out"), told(server)
    assert (run.status["state"], cause in run.status["message"]) == ("failed", True)
    assert (message["run_id"], message["state"], cause in message["text"]) == (run.id, "failed", True)


@pytest.mark.slow
def test_the_command_records_a_bad_flag_and_a_prefect_server_that_is_down(server, webhook, town_config, tmp_path):
    common = ["run", town_config, "--out", tmp_path, "--set", f"publishing.notify_url={webhook}"]
    assert cli(*common, "--set", "gaps.raech_m=1").returncode == 2
    assert cli(*common, env={"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}).returncode == 1
    assert [run.status["state"] for run in list_runs(tmp_path)] == ["failed"] * 2
    first, second = (message["message"] for message in told(server))
    assert ("no setting" in first, "No Prefect server" in second) == (True, True)


def test_the_python_api_uses_dask_and_says_when_it_is_down(server, webhook, town_config, tmp_path, monkeypatch):
    monkeypatch.setattr(runners, "_CONNECT_S", 0.2)
    options = {"compute": {"dask_address": f"tcp://127.0.0.1:{free_port()}"}, "publishing": {"notify_url": webhook}}
    with pytest.raises(ServiceError, match="No Dask scheduler"):
        flows.run(town_config, out=tmp_path, **options)
    assert "No Dask scheduler" in list_runs(tmp_path)[0].status["message"] == told(server)[0]["message"]


def test_a_folder_that_cannot_be_written_is_still_reported(server, webhook, tmp_path):
    (tmp_path / "out").write_text("a file")
    with pytest.raises(InputError, match="cannot be written"):
        flows.run(write_config(tmp_path, webhook, "osm = 'a.osm'"))
    assert [message["run_id"] for message in told(server)] == [None]


def killed_run(out):
    run = Run(out / "runs/20200101-000000-000abc")
    update_status(run, state="running", stages=[])
    return run


def test_a_killed_run_is_reported_once_by_the_next_run_and_the_webhook_stays_secret(server, webhook, town):
    killed = killed_run(town)
    for _ in range(2):
        run = flows.run(town / "inputs/demo.toml", publishing={"notify_url": webhook})
    assert [(message["run_id"], message["state"]) for message in told(server)] == [(killed.id, "failed")]
    assert json.loads((killed.path / "status.json").read_bytes())["state"] == "failed"
    assert "sekret" not in json.dumps(run.manifest)


def test_the_schedule_reports_a_killed_run_at_once(server, webhook, tmp_path):
    killed, config = killed_run(tmp_path / "out"), write_config(tmp_path, webhook, "osm = 'a.osm'")
    for hook in map_update.scheduled_update.on_crashed_hooks:
        hook(flow=None, flow_run=SimpleNamespace(parameters={"config": str(config), "known": None}), state=None)
    assert [message["run_id"] for message in told(server)] == [killed.id]


def test_the_schedule_reports_a_run_that_was_killed_on_being_cancelled(server, webhook, tmp_path):
    killed, config = killed_run(tmp_path / "out"), write_config(tmp_path, webhook, "osm = 'a.osm'")
    for hook in map_update.scheduled_update.on_cancellation_hooks:
        hook(flow=None, flow_run=SimpleNamespace(parameters={"config": str(config), "known": None}), state=None)
    assert [(message["run_id"], "cancelled" in message["text"]) for message in told(server)] == [(killed.id, True)]


def test_a_fault_after_publishing_does_not_fail_the_run(server, webhook, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "prune_cache", None)
    run = flows.indicators(roads=write_grid(tmp_path / "a.gpkg"), out=tmp_path, publishing={"notify_url": webhook})
    assert (run.status["state"], told(server)) == ("published", [])


def test_a_schedule_whose_config_has_gone_still_knows_where_to_record_it(tmp_path):
    with pytest.raises(InputError, match="could not be read"):
        map_update.scheduled_update.fn(str(tmp_path / "gone.toml"), {"out": str(tmp_path / "out")})
    assert list_runs(tmp_path / "out")[0].status["state"] == "failed"
    assert Contact.salvaged(None, known={"notify_block": "a/b"}).publishing.notify_block == "a/b"


def test_a_broken_webhook_does_not_hide_the_failure(server, tmp_path, caplog):
    with pytest.raises(InputError, match="does not exist"):
        flows.run(write_config(tmp_path, f"{server.url}/sekret", "osm = 'a.osm'"))
    assert ("did not take" in caplog.text, "sekret" in caplog.text) == (True, False)


def test_failures_do_not_pile_up(tmp_path):
    for _ in range(3):
        with pytest.raises(RoadcoreError):
            flows.indicators(roads=tmp_path / "a.osm", out=tmp_path, publishing={"keep_runs": 2})
    assert len(list_runs(tmp_path)) == 2


def test_old_reports_are_pruned_and_the_users_own_folders_are_not(tmp_path):
    for name in ("20250101-000000-000aaa", "20250201-000000-000aaa", "20250301-000000-000aaa", "for the mayor"):
        (tmp_path / "reports" / name).mkdir(parents=True)
    prune_runs(tmp_path, 2)
    assert sorted(folder.name[:6] for folder in (tmp_path / "reports").iterdir()) == ["202502", "202503", "for th"]


@pytest.mark.parametrize(("status", "refused"), [(504, False), (429, False), (403, True), (400, True)])
def test_only_a_fault_that_may_pass_is_waited_for(server, status, refused):
    server.reply_in_turn((status, {}, b""))
    with pytest.raises(ServiceError) as raised:
        Service("It", Fetching(retries=0)).request("GET", server.url)
    assert isinstance(raised.value, RefusedError) == refused
