"""Starts the `worker`, follows it and cancels it."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import psutil

from flows.dashboard.monitor import run_summary
from flows.dashboard.repeating import job_of
from flows.preflight import check_runnable
from roadcore.audit import audits
from roadcore.errors import InputError, StaleError
from roadcore.review import history
from roadcore.store import runs

_MOST_AT_ONCE = 2
_LONGEST_ANSWER_S = 900
_GRACE_S = 3


def _command(action: str) -> dict[str, Any]:
    """With -P, a `flows.py` in the working directory is not taken for ours."""
    environment = {name: value for name, value in os.environ.items() if name != "ROADCORE_TOKEN"}
    return {
        "args": [sys.executable, "-P", "-m", "flows.dashboard.worker", action],
        "env": environment | {"PYTHONIOENCODING": "utf-8"},
    }


def _as_input(path: Path) -> bytes:
    return f"{json.dumps(str(path))}\n".encode()


def _last_words(errors: bytes) -> str:
    with suppress(ValueError):
        return str(json.loads(errors.rpartition(b"\n")[2]))
    return "The work ended without a word, as it does when memory runs out."


def answer(action: str, config: Path) -> dict[str, Any]:
    """Have the worker check or sketch a job, and wait for what it finds."""
    try:
        done = subprocess.run(
            **_command(action), input=_as_input(config), capture_output=True, timeout=_LONGEST_ANSWER_S, check=False
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"The files could not be read in {_LONGEST_ANSWER_S // 60} minutes. Cut them down.") from None
    if done.returncode:
        raise InputError(_last_words(done.stderr))
    return dict(json.loads(done.stdout))


@dataclass
class _Started:
    """A run's process, what it writes to standard error, and the newest run of its folder before it."""

    process: "subprocess.Popen[bytes]"
    errors: IO[bytes]
    after: str = ""
    is_cancelled: bool = False

    @classmethod
    def waiting(cls) -> "_Started":
        """Start a process that loads its libraries, and then waits to be told its folder."""
        errors = tempfile.TemporaryFile()  # noqa: SIM115
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": errors}
        return cls(subprocess.Popen(**_command("run"), **pipes, start_new_session=True), errors)


def _has_uncounted_work(out: Path) -> bool:
    """Tell whether reviewers have stored anything since the latest run began."""
    stored = [file.stat().st_mtime for file in (out / history.FILE, out / audits.FILE) if file.exists()]
    with suppress(InputError, KeyError):
        latest = runs.latest_run(out)
        return bool(latest and stored and max(stored) > datetime.fromisoformat(latest.manifest["started"]).timestamp())
    return False


class Runner:
    """The runs that this dashboard has started, at most one for each folder. They outlive it."""

    def __init__(self) -> None:
        self._started: dict[Path, _Started] = {}
        self._spare: _Started | None = None
        self._lock = threading.Lock()

    def get_ready(self, out: Path) -> None:
        """Have one process wait with its libraries loaded, once there is work to count. That is half of a short run."""
        with self._lock:
            if self._spare is None and not self._running() and _has_uncounted_work(out):
                self._spare = _Started.waiting()

    def _running(self) -> int:
        return sum(started.process.poll() is None for started in self._started.values())

    def check_room(self) -> None:
        """Refuse to start more runs than a machine can carry."""
        if self._running() >= _MOST_AT_ONCE:
            raise StaleError(f"{_MOST_AT_ONCE} places are being run already. Wait for one of them to end.")

    def start(self, out: Path) -> None:
        """Run a folder's job again, having refused what could only fail."""
        check_runnable(job_of(out))
        with self._lock:
            if self.state(out)["running"]:
                raise StaleError("This place is being run already. Wait for that run to end, or cancel it.")
            self.check_room()
            if earlier := self._started.get(out):
                earlier.errors.close()
            spare, self._spare = self._spare, None
            started = spare if spare and spare.process.poll() is None else _Started.waiting()
            started.after = next((run.id for run in runs.list_runs(out)), "")
            self._started[out] = started
            assert started.process.stdin  # noqa: S101
            with suppress(OSError), started.process.stdin as pipe:  # if it has just died, `state` says so
                pipe.write(_as_input(out))

    def cancel(self, out: Path) -> None:
        """End a run with all its processes. What it had finished stays in the cache, and `latest` stays as it was."""
        started = self._started.get(out)
        if started is None or started.process.poll() is not None:
            raise StaleError("This dashboard has no run of this place under way. A schedule's is cancelled in Prefect.")
        started.is_cancelled = True
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(started.process.pid).children(recursive=True)
            started.process.terminate()  # so that Prefect, if it is there, hears of it
            with suppress(subprocess.TimeoutExpired):
                started.process.wait(_GRACE_S)
            started.process.kill()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
        started.process.wait()
        runs.claim_killed_runs(out, runs.CANCELLED)
        for run in runs.list_runs(out)[:1]:
            if run.id > started.after and run.status["state"] == "failed":
                runs.update_status(run, message=runs.CANCELLED)

    def state(self, out: Path) -> dict[str, Any]:
        """Say whether a folder is being run, by anybody, and how far that has come, or how our last run of it ended."""
        started, every = self._started.get(out), runs.list_runs(out)
        is_ours = bool(started and started.process.poll() is None)
        newest = [run_summary(run) for run in every[:_MOST_AT_ONCE]]
        running = next((run for run in newest if run["state"] == "running"), {})
        before = next((run for run in newest if run["state"] == "published"), {})
        state = {
            "running": is_ours or bool(running),
            "can_cancel": is_ours,
            "stage": running.get("stage"),
            "step": running.get("step"),
            "stages_done": len(running.get("stages", [])),
            "stages_before": len(before.get("stages", [])),
            "ended": None,
        }
        if started is None or is_ours:
            return state
        if newest and newest[0]["id"] > started.after:
            outcome, message = newest[0]["state"], newest[0].get("message")
        else:
            started.errors.seek(0)
            outcome, message = "failed", _last_words(started.errors.read())
        if started.is_cancelled and outcome == "failed":
            outcome, message = "cancelled", runs.CANCELLED
        return state | {"ended": {"state": outcome, "message": message}}
