"""Finds the job that made an output folder, so that it can be run again."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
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
    settings that the run recorded. A folder that has no run yet has its `job.toml`.
    """
    own = out / JOB_FILE
    for run in list_runs(out):
        status, manifest = {}, None
        with suppress(InputError):  # an earlier run may tell what a damaged one cannot
            status, manifest = run.status, run.manifest
        if config := status.get("config"):
            # A folder that was moved or copied has its own job.toml with it.
            file = own if Path(config).name == JOB_FILE and own.is_file() else Path(config)
            if file.is_file():
                return _aimed_at(load_job(file), out)
        if manifest:
            return _aimed_at(_recorded(manifest["settings"]), out)
    if own.is_file():
        return _aimed_at(load_job(own), out)
    raise InputError("No run of this folder got far enough to record its job. Start it from the command line.")


def _aimed_at(job: Job, out: Path) -> Job:
    return job if job.out.resolve() == out.resolve() else job.model_copy(update={"out": out})


def _recorded(settings: Mapping[str, Any]) -> Job:
    """A run records no secret, so a job that had one cannot be made from it. Its webhook and --readapt are dropped."""
    settings = overlaid(settings, {"adaptation.again": False})
    settings["publishing"] = {**settings["publishing"], "notify_url": None}
    if name := next(_hidden_in(settings), None):
        raise InputError(
            f"The address in {name} has a key, which runs do not record. Put the job in a config file, and run that "
            "once from the command line with no other flag."
        )
    return validated(Job, settings)


def _hidden_in(settings: Mapping[str, Any]) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from (f"{name}.{inner}" for inner in _hidden_in(value))
        elif isinstance(value, str) and "://" in value and HIDDEN in value:
            yield name
