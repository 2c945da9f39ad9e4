"""`@task`: a Prefect task that shows in a run's progress, is marked when cached, and also runs with no server."""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from tasks.memory import release_freed_memory
from tasks.progress import StageRecord, current_progress
from tasks.results import results_in
from tasks.serverless import serverless

if TYPE_CHECKING:
    from tasks.prefect_task import PrefectTask

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Future(Protocol[R_co]):
    """The result of a submitted task. Pass it to another task, and that one waits for it."""

    def result(self) -> R_co:
        """Wait for the result."""
        ...


class Stage(Generic[R]):
    """A step of a flow. Under Prefect it is submitted as a `PrefectTask`.

    That is made only when it is needed, since Prefect takes longer to load than a small town takes to count.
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
        self.name, self.fn = name, function if mapped else _as_stage(name, function)
        self._function, self._title, self._service_waits_s = function, title or name, service_waits_s

    def _in_prefect(self) -> "PrefectTask":
        from tasks.prefect_task import PrefectTask

        return PrefectTask(self.fn, self._title, self._service_waits_s)

    def patient(self, waits_s: Sequence[float]) -> "Stage[R]":
        """Return the task, made to start again after each of these waits while a service fails."""
        return Stage(self._function, self.name, service_waits_s=waits_s)

    def shown_as(self, title: str) -> "Stage[R]":
        """Return the task under a name of its own on Prefect's pages, for a flow that runs it on two inputs."""
        return Stage(self._function, self.name, title=title)

    def submit(self, *arguments: Any) -> Future[R]:
        """Start the task once the futures among its arguments are done."""
        runner = serverless.get()
        future: Future[R] = runner.submit(self.fn, *arguments) if runner else self._in_prefect().submit(*arguments)
        current_progress().futures.append(future)
        return future

    def map(self, items: Any) -> list[Future[R]]:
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
        return self._in_prefect().map_alone(items)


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


def _as_stage(name: str, function: Callable[..., R]) -> Callable[..., R]:
    """Return a function that also shows in the run's progress."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> R:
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
