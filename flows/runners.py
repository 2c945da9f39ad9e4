"""Where tasks run: stages on threads of this process, and blocks on the local cores or on a Dask cluster.

Only blocks go to the cluster, so its workers need the imagery and the output folder, but no other input and no network.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from roadcore.errors import ServiceError
from roadcore.links import Link
from roadcore.parallel import cores, mapping_with
from roadcore.settings import Compute
from tasks.blocks.mapper import Blocks
from tasks.cache import Cache
from tasks.serverless import without_server

_CONNECT_S, _FIRST_WORKER_S = 15, 60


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
def mapping_blocks(compute: Compute, out: Path) -> Iterator[None]:
    """Turn the jobs that stages hand out inside the block into mapped tasks."""
    workers = compute.workers or cores()
    if compute.dask_address:
        with _dask_client(compute.dask_address) as client:
            workers = sum(client.nthreads().values())
    blocks = Blocks(Cache(out), workers, compute.device, is_cluster=bool(compute.dask_address))
    with closing(blocks), mapping_with(blocks):
        yield


def _dask_client(address: str) -> Any:
    """Connect to a scheduler, and wait until it has a worker."""
    from distributed import Client

    client: Any = None
    try:
        client = Client(Link(address).whole, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except (OSError, ValueError):
        if client:
            client.close()
        raise ServiceError(
            f"No Dask scheduler with workers answers at {address}. Start one, or leave out --dask."
        ) from None
    return client
