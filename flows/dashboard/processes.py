"""Starts the `worker`, follows it and cancels it."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil

from flows.dashboard.monitor import has_uncounted_work, run_summary
from flows.dashboard.repeating import job_of
from flows.faults import Contact, recording_failure
from flows.preflight import check_runnable
from roadcore.errors import InputError, StaleError
from roadcore.settings import Publishing
from roadcore.store import runs
from roadcore.store.files import write_json
from roadcore.translation import _

_MOST_AT_ONCE = 2
_LONGEST_ANSWER_S = 900
_GRACE_S = 3
_PROCESS_FILE = ".process.json"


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


def _process_of(out: Path) -> psutil.Process | None:
    """Return the process that a dashboard started for a folder, if it lives. Its number may have been used again."""
    with suppress(OSError, ValueError, psutil.Error):
        number, born = json.loads((out / _PROCESS_FILE).read_bytes())
        process = psutil.Process(number)
        is_ours = abs(process.create_time() - born) < 1 and "flows.dashboard.worker" in process.cmdline()
        return process if is_ours and process.status() != psutil.STATUS_ZOMBIE else None
    return None


class Runner:
    """The runs that this dashboard has started, at most one for each folder. They outlive it."""

    def __init__(self) -> None:
        self._started: dict[Path, _Started] = {}
        self._spare: _Started | None = None
        self._lock = threading.Lock()

    def get_ready(self, out: Path) -> None:
        """Have one process wait with its libraries loaded, once there is work to count. That is half of a short run."""
        with self._lock:
            if self._spare is None and not self._running() and has_uncounted_work(out):
                self._spare = _Started.waiting()

    def _running(self) -> int:
        return sum(started.process.poll() is None for started in self._started.values())

    def check_room(self) -> None:
        """Refuse to start more runs than a machine can carry."""
        if self._running() >= _MOST_AT_ONCE:
            raise StaleError(f"{_MOST_AT_ONCE} places are being run already. Wait for one of them to end.")

    @contextmanager
    def idle(self, out: Path) -> Iterator[None]:
        """Refuse a folder that is being run, and start no run of it inside the block."""
        with self._lock:
            if self.state(out)["running"]:
                raise StaleError(_("This place is being run already. Wait for that run to end, or cancel it."))
            yield

    def start(self, out: Path) -> None:
        """Run a folder's job again, having refused what could only fail."""
        with self.idle(out):
            with recording_failure(lambda: Contact(out, Publishing(keep_runs=0))):
                check_runnable(job_of(out))
            self.check_room()
            if earlier := self._started.get(out):
                earlier.errors.close()
            spare, self._spare = self._spare, None
            started = spare if spare and spare.process.poll() is None else _Started.waiting()
            started.after = next((run.id for run in runs.list_runs(out)), "")
            self._started[out] = started
            with suppress(psutil.Error):
                born = psutil.Process(started.process.pid).create_time()
                write_json(out / _PROCESS_FILE, [started.process.pid, born])
            assert started.process.stdin  # noqa: S101
            with suppress(OSError), started.process.stdin as pipe:  # if it has just died, `state` says so
                pipe.write(_as_input(out))

    def cancel(self, out: Path) -> None:
        """End a run with all its processes. What it had finished stays in the cache, and `latest` stays as it was."""
        if (process := _process_of(out)) is None:
            raise StaleError(_("No dashboard has a run of this place under way. A schedule's is cancelled in Prefect."))
        under_way = [run for run in runs.list_runs(out) if run_summary(run)["state"] == "running"]
        if started := self._started.get(out):
            started.is_cancelled = True
        with suppress(psutil.NoSuchProcess):
            children = process.children(recursive=True)
            process.terminate()  # so that Prefect, if it is there, hears of it
            psutil.wait_procs([process], _GRACE_S)
            for own in (process, *children):
                with suppress(psutil.NoSuchProcess):
                    own.kill()
            psutil.wait_procs([process], _GRACE_S)
        runs.claim_killed_runs(out, runs.CANCELLED)
        for run in runs.list_runs(out)[:1]:
            if (run in under_way or (started and run.id > started.after)) and run.status["state"] == "failed":
                runs.update_status(run, message=runs.CANCELLED)

    def state(self, out: Path) -> dict[str, Any]:
        """Say whether a folder is being run, by anybody, and how far that has come, or how our last run of it ended."""
        started, every = self._started.get(out), runs.list_runs(out)
        is_ours = bool(started and started.process.poll() is None) or _process_of(out) is not None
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
        if state["running"] or not (started or newest):
            return state
        if started is None or (newest and newest[0]["id"] > started.after):
            outcome, message = newest[0]["state"], newest[0].get("message")
        else:
            started.errors.seek(0)
            outcome, message = "failed", _last_words(started.errors.read())
        if started and started.is_cancelled and outcome == "failed":
            outcome, message = "cancelled", runs.CANCELLED
        return state | {"ended": {"state": outcome, "message": message, "uncounted": has_uncounted_work(out)}}
