"""Where tasks run: stages on threads of this process, and blocks on the local cores or on a Dask cluster.

Only blocks go to the cluster, so its workers need the imagery and the output folder, but no other input and no network.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from roadcore.errors import ServiceError
from roadcore.parallel import cores, spreading
from roadcore.redaction import redact
from roadcore.settings import Compute
from tasks.blocks import Blocks
from tasks.cache import Cache
from tasks.serverless import without_server

_CONNECT_S, _FIRST_WORKER_S = 15, 60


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


def prefect_runner(compute: Compute) -> TaskRunner[Any]:
    """Return the task runner for a flow that runs through Prefect."""
    if not compute.dask_address:
        return _StagesAndTiles(ThreadPoolTaskRunner(max_workers=compute.workers or cores()))
    from prefect_dask.task_runners import DaskTaskRunner

    return _StagesAndTiles(DaskTaskRunner(address=compute.dask_address))


@contextmanager
def serverless_runner(compute: Compute) -> Iterator[None]:
    """Run the tasks that are submitted inside the block in the same places, with no Prefect server."""
    if compute.dask_address:
        with _dask_client(compute.dask_address) as client, without_server(client.get_executor(pure=False)):
            yield
        return
    threads = ThreadPoolExecutor(compute.workers or cores())
    try:
        with without_server(threads):
            yield
    finally:
        threads.shutdown(cancel_futures=True)


@contextmanager
def spreading_blocks(compute: Compute, out: Path) -> Iterator[None]:
    """Turn the jobs that stages spread inside the block into mapped tasks."""
    workers = compute.workers or cores()
    if compute.dask_address:
        with _dask_client(compute.dask_address) as client:
            workers = sum(client.nthreads().values())
    blocks = Blocks(Cache(out), workers, compute.device, is_cluster=bool(compute.dask_address))
    with closing(blocks), spreading(blocks):
        yield


def _dask_client(address: str) -> Any:
    """Connect to a scheduler, and wait until it has a worker."""
    from distributed import Client

    client: Any = None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except (OSError, ValueError) as error:
        if client:
            client.close()
        raise ServiceError(
            f"No Dask scheduler with workers answers at {redact(address)}. Start one, or leave out --dask."
        ) from error
    return client
