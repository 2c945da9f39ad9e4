"""Runs a job's tasks, through Prefect or directly, and keeps the run's status up to date."""

import errno
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from prefect import Task, unmapped
from prefect.context import FlowRunContext
from prefect.futures import as_completed
from prefect.settings import get_current_settings

from roadcore.errors import RoadcoreError
from roadcore.geo import Window
from roadcore.job import Job
from roadcore.parallel import cores
from roadcore.redaction import redact
from roadcore.store.cache import made_at
from roadcore.store.runs import Run, new_run, now, update_status
from tasks.publishing import notify

Watcher = Callable[[str, int, int], None]
"""Is told a stage's name, and how many of its parts are done out of how many."""

watchers: list[Watcher] = []


class Runner:
    """Calls tasks for one job. Inside a Prefect flow they are task runs; outside, plain functions."""

    def __init__(self, job: Job) -> None:
        self.job, self._flow = job, FlowRunContext.get()
        self._stages: list[dict[str, Any]] = []

    @property
    def has_prefect(self) -> bool:
        """Whether the tasks run through Prefect."""
        return self._flow is not None

    @contextmanager
    def tracking(self) -> Iterator[Run]:
        """Start a run folder, and record in it how the run ends."""
        with new_run(self.job.out, kind=self.job.kind, prefect_url=self._prefect_url()) as self._run:
            try:
                yield self._run
            except BaseException as error:
                failure = _explained(error, self.job)
                state = "held" if self._run.status.get("state") == "held" else "failed"
                message = redact(failure) or "The run was interrupted. Run again to resume."
                with suppress(OSError):  # the disk may be full
                    update_status(self._run, state=state, message=message, finished=now())
                if self.has_prefect:
                    notify(self.job, self._run, state, message)
                if failure is error:
                    raise
                raise failure from error
            update_status(self._run, finished=now())

    def __call__(self, task: Task[..., Any], *arguments: Any) -> Any:
        """Run a task that takes the job as its first argument."""
        with self.timed(task.name) as folders:
            result = self.plain(task, self.job, *arguments)
            folders.append(result)
        return result

    def plain(self, task: Task[..., Any], *arguments: Any) -> Any:
        """Run a task."""
        return task(*arguments) if self.has_prefect else task.fn(*arguments)

    def each_tile(self, task: Task[..., Any], imagery: Path, adapted: Path | None, tiles: list[Window]) -> list[Path]:
        """Run a task on every tile, side by side."""
        workers = min(self.job.compute.workers or cores(), len(tiles))
        threads = 1 if self.job.compute.dask_address else max(1, cores() // workers)
        shared = (self.job, imagery, adapted)
        with self.timed(task.name, len(tiles)) as folders:
            if self.has_prefect:
                futures = task.map(*map(unmapped, shared), [tuple(tile) for tile in tiles], unmapped(threads))
                for done, _ in enumerate(as_completed(list(futures)), 1):
                    self._tell(task.name, done, len(tiles))
                folders += [future.result() for future in futures]
            else:
                with ThreadPoolExecutor(workers) as pool:
                    folders += pool.map(lambda tile: task.fn(*shared, tile, threads), tiles)
        return folders

    @contextmanager
    def timed(self, name: str, parts: int = 1) -> Iterator[list[Any]]:
        """Time a stage. The cache folders put in the list show how much of it was computed, not reused."""
        began, folders = time.time(), list[Any]()
        update_status(self._run, stage=name)
        self._tell(name, 0, parts)
        yield folders
        entries = [folder for folder in folders if isinstance(folder, Path)]
        computed = sum(made_at(folder) >= began for folder in entries)
        self._stages.append(
            {
                "name": name,
                "seconds": round(time.time() - began, 2),
                "computed": computed,
                "reused": len(entries) - computed,
            }
        )
        update_status(self._run, stage=None, stages=self._stages)
        self._tell(name, parts, parts)

    @staticmethod
    def _tell(name: str, done: int, parts: int) -> None:
        for watcher in watchers:
            watcher(name, done, parts)

    def _prefect_url(self) -> str | None:
        """Link to the flow run, unless its server ends with this process."""
        settings = get_current_settings()
        if (
            self._flow is None
            or self._flow.flow_run is None
            or "embedded" in self._flow.flow_run.tags
            or not settings.ui_url
        ):
            return None
        return f"{redact(settings.ui_url).rstrip('/')}/runs/flow-run/{self._flow.flow_run.id}"


def _explained(error: BaseException, job: Job) -> BaseException:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or any(
        words in str(error) for words in ("No space left", "disk is full")
    ):
        return RoadcoreError(
            f"The disk that holds {job.out} is full. `latest` is as it was. Free some space and run again to resume."
        )
    return error
