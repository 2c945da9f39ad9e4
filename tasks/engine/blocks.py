"""Turns the library's jobs into mapped tasks, and does only those whose results are not in the cache.

A job's key is derived from its function and its arguments, as a stage's is. So a new image, an edited way or a decision
changes the keys of the blocks that it reaches, and no others.
"""

import math
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

from loky import ProcessPoolExecutor

from roadcore.errors import RoadcoreError
from roadcore.notes import repeat
from roadcore.parallel import Work
from roadcore.store.files import digest
from tasks.engine.batches import RESULT, STAGE, Batch, serve, unpacked
from tasks.engine.cache import Cache
from tasks.engine.definition import MappedStage
from tasks.engine.keys import code_version, fingerprint
from tasks.engine.progress import current_progress

R = TypeVar("R")

_BATCHES_A_WORKER = 3
"""Enough that the workers end together, and few enough that Prefect's cost for each task stays small."""
_MOST_JOBS_A_BATCH = 12
_WORTH_PROCESSES = 9
"""Fewer jobs are done on threads in less time than new processes take to load their libraries."""
_IDLE_S = 20
"""A process with no work for this long ends, and gives its memory back. Another is started when there is work again."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")
_ONE_AT_A_TIME = threading.Lock()


class Blocks:
    """The `roadcore.parallel.JobMapper` of a run.

    On a cluster, each task does its batch where Dask puts it. Otherwise it runs on a thread here, which hands the batch
    to a local process if that would hold Python's lock.
    """

    def __init__(self, cache: Cache, workers: int, device: str, *, is_cluster: bool) -> None:
        self._cache, self._workers, self._device, self._is_cluster = cache, workers, device, is_cluster
        self._processes: Executor | None = None
        self._lock = threading.Lock()

    def __call__(self, step: str, jobs: Sequence[partial[R]], work: Work) -> Iterator[R]:
        keys = [digest(fingerprint(job), code_version()) for job in jobs]
        wanted = [(key, job) for key, job in zip(keys, jobs, strict=True) if not self._cache.find(STAGE, key)]
        device = self._device if work is Work.NETWORK else None
        batches = [Batch(dict(wanted[share]), self._cache, device) for share in _shares(len(wanted), self._workers)]
        with current_progress().step(step, len(wanted), reused=len(jobs) - len(wanted)) as advance:
            here = self._is_cluster or work is not Work.PYTHON or not self._has_processes(len(wanted))
            on_a_thread = _work_in_turn if work is Work.PYTHON and not self._is_cluster else _work_here
            for done in MappedStage(on_a_thread if here else self._work_in_a_process, step).results(batches):
                advance(done)
        for batch in batches:
            batch.jobs.clear()  # Prefect keeps each task's arguments until the flow ends
        return map(self._stored, keys)

    def _has_processes(self, jobs: int) -> bool:
        with self._lock:
            if self._processes is None and self._workers > 1 and jobs >= _WORTH_PROCESSES:
                # Unlike multiprocessing's, loky's workers do not run the user's script again.
                self._processes = ProcessPoolExecutor(
                    self._workers, timeout=_IDLE_S, initializer=serve, initargs=(os.getpid(),), env=_ONE_THREAD
                )
            return self._processes is not None

    def _work_in_a_process(self, batch: Batch) -> int:
        assert self._processes is not None  # noqa: S101
        try:
            return self._processes.submit(batch.run).result()
        except BrokenExecutor as error:
            raise RoadcoreError(
                "A worker process was killed, most likely for want of memory. Run again, which goes on from the blocks "
                "that are done, with a lower compute.workers if it happens again."
            ) from error

    def _stored(self, key: str) -> Any:
        entry = self._cache.find(STAGE, key)
        if entry is None:
            raise RoadcoreError(
                f"A block's result is missing from {self._cache.root}. Leave the cache alone during a run and, with "
                "Dask, see that every worker has the output folder at the same path."
            )
        repeat(entry.notes)
        return unpacked((entry.folder / RESULT).read_bytes())

    def close(self) -> None:
        """End the local processes."""
        with self._lock:
            if self._processes:
                self._processes.shutdown(kill_workers=sys.exception() is not None)  # type: ignore[call-arg]


def _shares(jobs: int, workers: int) -> list[slice]:
    """Cut a list of jobs into batches of about one size, as many for each worker.

    >>> [share.stop - share.start for share in _shares(25, workers=2)]
    [4, 4, 4, 4, 4, 5]
    """
    rounds = max(_BATCHES_A_WORKER, math.ceil(jobs / (_MOST_JOBS_A_BATCH * workers)))
    count = rounds * workers
    cuts = sorted({jobs * number // count for number in range(count + 1)})
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _work_here(batch: Batch) -> int:
    return batch.run()


def _work_in_turn(batch: Batch) -> int:
    """Threads that vie for Python's lock take longer together than one after the other."""
    with _ONE_AT_A_TIME:
        return batch.run()
