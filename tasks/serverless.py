"""Lets a flow's body run with no Prefect server: its tasks become plain functions on threads."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from typing import Any

from tasks.results import Bundle

_MOST_TASKS = 64  # each waits for its inputs in a thread of its own, so this must exceed the tasks of a flow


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


def _resolved(argument: Any) -> Any:
    """Put each future's result in its place, as Prefect does."""
    if isinstance(argument, list):
        return [_resolved(item) for item in argument]
    if isinstance(argument, dict):
        return {name: _resolved(value) for name, value in argument.items()}
    if isinstance(argument, Bundle):
        return replace(argument, **_resolved(vars(argument)))
    return argument.result() if hasattr(argument, "add_done_callback") else argument


serverless: ContextVar[Serverless | None] = ContextVar("serverless", default=None)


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
