"""A stage as Prefect runs it: with retries, and marked on its pages when it came from the cache."""

import errno
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any

import prefect
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.states import Completed

from roadcore.errors import RefusedError, ServiceError
from tasks.results import results_in

_STORAGE_FAULTS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT)
_STORAGE_WAITS_S = (2.0, 2.0)


class PrefectTask(prefect.Task[..., Any]):
    """A task that is tried again after a fault of storage or, if it has `service_waits_s`, of a service.

    Bad input and a full disk do not mend themselves, so they are never retried. Prefect's own result cache is off:
    `tasks.results` keeps results by content, with or without a server.
    """

    def __init__(self, function: Callable[..., Any], name: str, service_waits_s: Sequence[float]) -> None:
        waits_s = list(service_waits_s or _STORAGE_WAITS_S)
        super().__init__(
            _telling_of_cache_hits(function),
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(waits_s),
            retry_delay_seconds=waits_s,
            retry_condition_fn=_storage_or_service_fault if service_waits_s else _storage_fault,
        )

    def map_alone(self, items: Any) -> list[Any]:
        """Map over items. Prefect would send each the running stage's own arguments too, which are a whole city's."""
        stage = TaskRunContext.get()
        with stage.model_copy(update={"parameters": {}}) if stage else nullcontext():
            return list(self.map(items))


def _telling_of_cache_hits(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that gives a cached result in the state that Prefect gives its own."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        results = results_in(result)
        return Completed(name="Cached", data=result) if results and all(one.from_cache for one in results) else result

    return run


def _storage_fault(_task: Any, _run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno in _STORAGE_FAULTS


def _storage_or_service_fault(stage: Any, run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    may_pass = isinstance(error, ServiceError) and not isinstance(error, RefusedError)
    return may_pass or _storage_fault(stage, run, state)
