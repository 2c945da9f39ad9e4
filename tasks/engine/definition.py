"""`@task`: a Prefect task that shows in a run's progress, is marked when cached, and also runs with no server.

A task keeps its function's signature, so mypy checks a flow's calls as it does any others. For that, the future that
`submit` returns is typed as the result that it stands for. A flow may pass it to another task or to `outcome`, and may
not look inside it.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar, cast

from tasks.engine.memory import release_freed_memory
from tasks.engine.progress import StageRecord, current_progress
from tasks.engine.results import Bundle, results_in

if TYPE_CHECKING:
    from tasks.engine.prefect import PrefectTask

P = ParamSpec("P")
R = TypeVar("R")
Item = TypeVar("Item")
_MOST_TASKS = 64  # each waits for its inputs in a thread of its own, so this must exceed the tasks of a flow


@dataclass(frozen=True)
class Stage(Generic[P, R]):
    """A step of a flow."""

    function: Callable[P, R]
    name: str
    title: str | None = None
    service_waits_s: Sequence[float] = ()

    def patient(self, waits_s: Sequence[float]) -> "Stage[P, R]":
        """Return the task, made to start again after each of these waits while a service fails."""
        return replace(self, service_waits_s=waits_s)

    def shown_as(self, title: str) -> "Stage[P, R]":
        """Return the task under a name of its own on Prefect's pages, for a flow that runs it on two inputs."""
        return replace(self, title=title)

    def submit(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Start the task once the futures among its arguments are done, and return the future of its result."""
        function = _as_stage(self.name, self.function)
        future: Any
        if runner := serverless.get():
            future = runner.submit(function, *args, **kwargs)
        else:
            future = _in_prefect(function, self.title or self.name, self.service_waits_s).submit(*args, **kwargs)
        current_progress().futures.append(future)
        return cast(R, future)


@dataclass(frozen=True)
class MappedStage(Generic[Item, R]):
    """A task that is run on many items side by side. Its runs are reported together."""

    function: Callable[[Item], R]
    name: str

    def map(self, items: list[Item]) -> list[R]:
        """Run the task, as one stage, on each item of the list that a future holds. Return their futures when done."""
        count, progress = len(outcome(items)), current_progress()
        with progress.stage(self.name) as record, progress.step("", count) as advance:
            futures = self._started(items)
            for future in futures:
                _count(future.result(), record)
                advance(1)
        release_freed_memory()
        return futures

    def results(self, items: list[Item]) -> Iterator[R]:
        """Run the task on each of some items, as a part of the stage that is running."""
        return (future.result() for future in (self._started(items) if items else ()))

    def _started(self, items: list[Item]) -> list[Any]:
        if runner := serverless.get():
            return runner.map(self.function, items)
        return _in_prefect(self.function, self.name).map_alone(items)


@dataclass(frozen=True)
class Serverless:
    """Stands in for Prefect's task runner."""

    stages: Executor
    tiles: Executor

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Call a function as soon as the futures among its arguments have their results."""
        return self.stages.submit(copy_context().run, lambda: function(*_resolved(list(args)), **_resolved(kwargs)))

    def map(self, function: Callable[..., Any], items: Any) -> list[Future[Any]]:
        """Call a function on each item of a list, or of one that another task makes."""
        return [self.tiles.submit(function, item) for item in (items if isinstance(items, list) else items.result())]


serverless: ContextVar[Serverless | None] = ContextVar("serverless", default=None)


def task(name: str) -> Callable[[Callable[P, R]], Stage[P, R]]:
    """Make a function a task."""
    return lambda function: Stage(function, name)


def mapped_task(name: str) -> Callable[[Callable[[Item], R]], MappedStage[Item, R]]:
    """Make a function of one item a task that is mapped over many."""
    return lambda function: MappedStage(function, name)


def _in_prefect(function: Callable[..., Any], title: str, service_waits_s: Sequence[float] = ()) -> "PrefectTask":
    """Load Prefect only now, since that takes longer than a small town takes to count."""
    from tasks.engine.prefect import PrefectTask

    return PrefectTask(function, title, service_waits_s)


def outcome(future: R) -> R:
    """Wait for a result. If a task before it failed, raise that task's own error, not Prefect's word that one did."""
    try:
        result: R = cast(Any, future).result()
        return result
    except Exception as error:
        failure = error
    for earlier in current_progress().futures:
        earlier.result()
    raise failure


def _as_stage(name: str, function: Callable[P, R]) -> Callable[P, R]:
    """Return a function that also shows in the run's progress."""

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with current_progress().stage(name) as record:
            result = function(*args, **kwargs)
            _count(result, record)
            current_progress().pass_on(note for one in results_in(result) for note in one.entry.notes)
        release_freed_memory()
        return result

    return run


def _count(result: object, record: StageRecord) -> None:
    for one in results_in(result):
        record.reused += one.entry.reused
        record.computed += not one.entry.reused


def _resolved(argument: Any) -> Any:
    """Put each future's result in its place, as Prefect does."""
    if isinstance(argument, list):
        return [_resolved(item) for item in argument]
    if isinstance(argument, dict):
        return {name: _resolved(value) for name, value in argument.items()}
    if isinstance(argument, Bundle):
        return replace(argument, **_resolved(vars(argument)))
    return argument.result() if hasattr(argument, "add_done_callback") else argument


@contextmanager
def without_server(tiles: Executor) -> Iterator[None]:
    """Run the tasks that are submitted inside the block without Prefect, and mapped ones on `tiles`."""
    stages = ThreadPoolExecutor(_MOST_TASKS)
    token = serverless.set(Serverless(stages, tiles))
    try:
        yield
    finally:
        serverless.reset(token)
        # After a failure, the other branches finish, and are cached for the next run. An interrupt does not wait.
        stages.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)
