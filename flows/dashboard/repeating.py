"""Finds the job that made an output folder, so that it can be run again."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flows.job import Job, load_job
from roadcore.config import overlaid, validated
from roadcore.errors import InputError
from roadcore.links import HIDDEN
from roadcore.store.runs import list_runs

JOB_FILE = "job.toml"


def job_of(out: Path) -> Job:
    """Return the job of a folder's newest run, aimed at that folder.

    If a config file gave that job whole, the file is read afresh, as a schedule reads it. Otherwise the job is the
    settings that the run recorded. The folder's own `job.toml` comes first if it was saved since.
    """
    found = _newest_job(out)
    if found is None:
        raise InputError("No run of this folder got far enough to record its job. Start it from the command line.")
    return _aimed_at(load_job(found) if isinstance(found, Path) else _recorded(found), out)


def newest_config(out: Path) -> Path | None:
    """Return the file that `job_of` reads, if it reads one."""
    return found if isinstance(found := _newest_job(out), Path) else None


def _newest_job(out: Path) -> Path | dict[str, Any] | None:
    own = out / JOB_FILE
    saved = f"{datetime.fromtimestamp(own.stat().st_mtime, UTC):%Y%m%d-%H%M%S-%f}"[:-3] if own.is_file() else ""
    for run in list_runs(out):
        if saved > run.id:  # which begins with the time of its start
            break
        status, manifest = {}, None
        with suppress(InputError):  # an earlier run may tell what a damaged one cannot
            status, manifest = run.status, run.manifest
        if config := status.get("config"):
            # A folder that was moved or copied has its own job.toml with it.
            file = own if Path(config).name == JOB_FILE and saved else Path(config)
            if file.is_file():
                return file
        if manifest:
            return manifest["settings"]
    return own if saved else None


def _aimed_at(job: Job, out: Path) -> Job:
    return job if job.out.resolve() == out.resolve() else job.model_copy(update={"out": out})


def _recorded(settings: Mapping[str, Any]) -> Job:
    """A run records no secret, so a job that had one cannot be made from it. Its webhook and --readapt are dropped."""
    settings = overlaid(settings, {"adaptation.again": False})
    settings["publishing"] = {**settings["publishing"], "notify_url": None}
    return validated(Job, without_secrets(settings))


def without_secrets(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings as JSON, having refused those of which a secret was left out."""
    if name := next(_hidden_in(settings), None):
        raise InputError(
            f"The address in {name} has a key, which runs do not record. Put the job in a config file called "
            f"{JOB_FILE} in its output folder, and run that once from the command line with no other flag."
        )
    return settings


def _hidden_in(settings: Mapping[str, Any]) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from (f"{name}.{inner}" for inner in _hidden_in(value))
        elif isinstance(value, str) and (value == HIDDEN or ("://" in value and HIDDEN in value)):
            yield name
