"""Runs the pipeline as the Prefect flow `map-update`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, Self

from prefect import flow, tags
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.job import Job
from roadcore.links import Link
from roadcore.parallel import cores
from roadcore.settings import Compute
from roadcore.store.runs import Run, update_status

EMBEDDED = "embedded"
"""Tags a flow run on a server that ends with this process."""


def run_as_flow(
    pipeline: Callable[[Job, Run, bool], Run], job: Job, run: Run, name: str, *, patient: bool, embedded: bool
) -> Run:
    """Run the pipeline as a flow run of a given name. Unless the server is `embedded`, the run links to its page."""
    link: list[Any] = [] if embedded else [partial(_link_to_prefect, run)]
    as_flow = flow(
        name="map-update",
        flow_run_name=lambda: name,
        task_runner=_task_runner(job.compute),
        on_running=link,
        validate_parameters=False,
        persist_result=False,
    )
    with tags(*[EMBEDDED] * embedded):
        return as_flow(pipeline)(job, run, patient)


def _link_to_prefect(run: Run, flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    if page := get_current_settings().ui_url:
        update_status(run, prefect_url=f"{Link(page).rstrip('/')}/runs/flow-run/{flow_run.id}")


@cache
def _awaited(kind: type[Any]) -> type[Any]:
    """Return a kind of future that tells its state only once that is final.

    Prefect takes a task whose input is still running for a child of that input, and folds it away in the graph.
    """

    class Awaited(kind):  # type: ignore[misc]
        @property
        def state(self) -> Any:
            self.wait()
            return super().state

    return Awaited


class _StagesAndTiles(ThreadPoolTaskRunner[Any]):
    """Gives each stage a thread of its own, and hands mapped tasks to another runner."""

    def __init__(self, tiles: TaskRunner[Any]) -> None:
        super().__init__()
        self._tiles = tiles

    def duplicate(self) -> "_StagesAndTiles":
        return _StagesAndTiles(self._tiles.duplicate())

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        future = super().submit(*args, **kwargs)
        with suppress(TypeError):  # the class of Prefect's futures is not public, and only the graph's look is at stake
            future.__class__ = _awaited(type(future))
        return future

    def map(self, *args: Any, **kwargs: Any) -> Any:
        return self._tiles.map(*args, **kwargs)

    def __enter__(self) -> Self:
        self._tiles.__enter__()
        return super().__enter__()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._tiles.__exit__(kind, error, traceback)
        if error is None or isinstance(error, Exception):  # an interrupt or a cancellation must not wait for a stage
            super().__exit__(kind, error, traceback)


def _task_runner(compute: Compute) -> TaskRunner[Any]:
    if not compute.dask_address:
        return _StagesAndTiles(ThreadPoolTaskRunner(max_workers=compute.workers or cores()))
    from prefect_dask.task_runners import DaskTaskRunner

    return _StagesAndTiles(DaskTaskRunner(address=Link(compute.dask_address).whole))
