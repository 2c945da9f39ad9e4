"""`@task`: a Prefect task that shows in a run's progress, is marked when cached, and also runs with no server."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any, Protocol, TypeVar

import prefect
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.states import Completed

from roadcore.errors import RefusedError, ServiceError
from tasks.memory import release_freed_memory
from tasks.progress import StageRecord, current_progress
from tasks.results import Result
from tasks.serverless import serverless

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_STORAGE_FAULTS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT)
_STORAGE_WAITS_S = (2.0, 2.0)


class Future(Protocol[R_co]):
    """The result of a submitted task. Pass it to another task, and that one waits for it."""

    def result(self) -> R_co:
        """Wait for the result."""
        ...


class Stage(prefect.Task[..., R]):
    """A task that is tried again after a fault of storage or, if it is `patient`, of a service.

    Bad input and a full disk do not mend themselves, so they are never retried. Prefect's own result cache is off:
    `tasks.results` keeps results by content, with or without a server.
    """

    def __init__(
        self,
        function: Callable[..., R],
        name: str,
        *,
        mapped: bool = False,
        service_waits_s: Sequence[float] = (),
        title: str | None = None,
    ) -> None:
        waits_s = list(service_waits_s or _STORAGE_WAITS_S)
        self._function = function
        super().__init__(
            _reporting(function, name, mapped=mapped),
            name=title or name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(waits_s),
            retry_delay_seconds=waits_s,
            retry_condition_fn=_storage_or_service_fault if service_waits_s else _storage_fault,
        )

    def patient(self, waits_s: Sequence[float]) -> "Stage[R]":
        """Return the task, made to start again after each of these waits while a service fails."""
        return Stage(self._function, self.name, service_waits_s=waits_s)

    def shown_as(self, title: str) -> "Stage[R]":
        """Return the task under a name of its own on Prefect's pages, for a flow that runs it on two inputs."""
        return Stage(self._function, self.name, title=title)

    def submit(self, *arguments: Any) -> Future[R]:  # type: ignore[override]
        """Start the task once the futures among its arguments are done."""
        runner = serverless.get()
        future: Future[R] = runner.submit(self.fn, *arguments) if runner else super().submit(*arguments)
        current_progress().futures.append(future)
        return future

    def map(self, items: Any) -> list[Future[R]]:  # type: ignore[override]
        """Run the task on each item of the list that a future holds, side by side, and wait for them all."""
        count, progress = len(outcome(items)), current_progress()
        with progress.stage(self.name) as record, progress.step("", count) as advance:
            futures = self._mapped(items)
            for future in futures:
                _count(future.result(), record)
                advance(1)
        release_freed_memory()
        return futures

    def results(self, items: list[Any]) -> Iterator[R]:
        """Run the task on each of some items, side by side, as a part of the stage that is running."""
        return (future.result() for future in (self._mapped(items) if items else ()))

    def _mapped(self, items: Any) -> list[Future[R]]:
        if runner := serverless.get():
            return list(runner.map(self.fn, items))
        # Prefect would send the running stage's own arguments, which are a whole city's, along with each task.
        stage = TaskRunContext.get()
        with stage.model_copy(update={"parameters": {}}) if stage else nullcontext():
            return list(super().map(items))


def task(name: str, *, mapped: bool = False) -> Callable[[Callable[..., R]], Stage[R]]:
    """Make a function a task. The runs of a `mapped` one are reported together, as one stage."""
    return lambda function: Stage(function, name, mapped=mapped)


def outcome(future: Future[R]) -> R:
    """Wait for a result. If a task before it failed, raise that task's own error, not Prefect's word that one did."""
    try:
        return future.result()
    except Exception as error:
        failure = error
    for earlier in current_progress().futures:
        earlier.result()
    raise failure


def _reporting(function: Callable[..., R], name: str, *, mapped: bool) -> Callable[..., R]:
    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        return _with_state(function(*args, **kwargs) if mapped else _as_stage(name, function, args, kwargs))

    return run


def _as_stage(name: str, function: Callable[..., R], args: Any, kwargs: Any) -> R:
    with current_progress().stage(name) as record:
        result = function(*args, **kwargs)
        _count(result, record)
        current_progress().pass_on(note for one in _results_in(result) for note in one.entry.notes)
    release_freed_memory()
    return result


def _with_state(result: Any) -> Any:
    """Tell Prefect of a cache hit, by the state that it gives its own."""
    results = _results_in(result)
    if results and all(one.from_cache for one in results) and TaskRunContext.get() and not serverless.get():
        return Completed(name="Cached", data=result)
    return result


def _count(result: object, record: StageRecord) -> None:
    for one in _results_in(result):
        record.reused += one.entry.reused
        record.computed += not one.entry.reused


def _results_in(value: object) -> list[Result]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, Result)]


def _storage_fault(_task: Any, _run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno in _STORAGE_FAULTS


def _storage_or_service_fault(stage: Any, run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    may_pass = isinstance(error, ServiceError) and not isinstance(error, RefusedError)
    return may_pass or _storage_fault(stage, run, state)
