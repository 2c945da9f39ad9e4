"""Does some blocks' jobs, and keeps their results. It loads no Prefect, as a local worker process needs none."""

import io
import os
import pickle
import signal
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.parallel import mapping_with
from roadcore.segmentation.devices import use_device, use_threads
from tasks.blocks.packing import packed
from tasks.cache import Cache
from tasks.memory import collect_garbage_seldom, reuse_freed_memory

STAGE, RESULT = "blocks", "result.safetensors"
"""The cache's folder for the blocks, and the file in each entry."""
_PARENT_POLL_S = 1


class Batch:
    """Neighbouring jobs by their cache keys, and the device for their network if they use one.

    It is no dataclass, or Prefect would search all of its arrays for futures.
    """

    def __init__(self, jobs: dict[str, partial[Any]], cache: Cache, device: str | None) -> None:
        self.jobs, self.cache, self.device = jobs, cache, device

    def __dask_tokenize__(self) -> list[str]:
        """Name the batch by its keys. Dask would otherwise pickle it several times over to make a name."""
        return list(self.jobs)

    def __getstate__(self) -> bytes:
        stream = io.BytesIO()
        _ShapesInBulk(stream).dump((self.jobs, self.cache, self.device))
        return stream.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self.jobs, self.cache, self.device = pickle.loads(state)  # noqa: S301  a part of the pickle that is being read

    def run(self) -> int:
        """Do each job whose result is not there, as it may be after a worker was lost. Count the jobs."""
        if self.device:
            use_threads(1)
            use_device(self.device)  # a Dask worker is a process of its own
        with mapping_with(None):  # or a job that maps jobs would wait for the workers that it is holding
            for key, job in self.jobs.items():
                if not self.cache.find(STAGE, key):
                    self.cache.make(STAGE, key, partial(_keep, job))
        return len(self.jobs)


class _ShapesInBulk(pickle.Pickler):
    """Turns each array of shapes into bytes with one call, which is several times as quick as one for each shape."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == object and value.size and shapely.is_geometry(value).all():
            return _shapes, (shapely.to_wkb(value).tolist(),)
        return NotImplemented


def _shapes(blobs: list[Any]) -> Array:
    return np.asarray(shapely.from_wkb(np.array(blobs, object)))


def _keep(job: partial[Any], folder: Path) -> None:
    (folder / RESULT).write_bytes(packed(job()))


def serve(parent: int) -> None:
    """Set a local worker up to leave interrupts to its parent, and to end when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_seldom()
    reuse_freed_memory()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_S)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
