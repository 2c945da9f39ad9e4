"""Does some blocks' jobs, and keeps their results. It loads no Prefect, as a local worker process needs none.

A result is stored as data alone, so that reading a cache never runs code. The file is a safetensors one. Arrays are its
tensors, and one more holds JSON that says how they fit together.

>>> import numpy as np
>>> unpacked(packed([("a", np.arange(2)), shapely.Point(1, 2)]))
[('a', array([0, 1])), <POINT (1 2)>]
"""

import io
import json
import os
import pickle
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from safetensors.numpy import load, save
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.parallel import mapping_with
from roadcore.segmentation.devices import use_device, use_threads
from tasks.engine.cache import Cache
from tasks.engine.memory import collect_garbage_seldom, reuse_freed_memory

STAGE, RESULT = "blocks", "result.safetensors"
"""The cache's folder for the blocks, and the file in each entry."""
_PARENT_POLL_S = 1
_TREE = "tree"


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


def packed(value: Any) -> bytes:
    """Turn arrays, shapes, numbers and text, in any lists, tuples and named tuples, into bytes."""
    tensors: dict[str, Array] = {}
    tree = json.dumps(_described(value, tensors))
    return save(tensors | {_TREE: np.frombuffer(tree.encode(), np.uint8)})


def unpacked(data: bytes) -> Any:
    """Undo `packed`."""
    tensors = load(data)
    return _built(json.loads(tensors[_TREE].tobytes()), tensors)


def _described(value: Any, tensors: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_described(item, tensors) for item in value]
    if isinstance(value, tuple):
        kind = [type(value).__module__, type(value).__name__]
        return {"tuple": _described(list(value), tensors), "kind": kind}
    if isinstance(value, BaseGeometry):
        return {"shape": _described(np.frombuffer(value.wkb, np.uint8), tensors)}
    if not isinstance(value, np.ndarray):
        raise TypeError(f"A {type(value).__name__} cannot be part of a block's result.")
    if value.dtype != object:
        tensors[name := str(len(tensors))] = np.ascontiguousarray(value)
        return {"array": name}
    if value.ndim > 1:
        return {"columns": _described(list(value.T), tensors)}
    if not shapely.is_geometry(value).all():
        return {"objects": _described(value.tolist(), tensors)}
    blobs = shapely.to_wkb(value).tolist()
    return {"shapes": _described(np.frombuffer(b"".join(blobs), np.uint8), tensors), "sizes": list(map(len, blobs))}


def _built(tree: Any, tensors: dict[str, Array]) -> Any:
    match tree:
        case list():
            return [_built(item, tensors) for item in tree]
        case {"array": name}:
            return tensors[name]
        case {"tuple": items, "kind": [module, name]}:
            # This calls nothing of the class, and refuses one that is not a tuple.
            return tuple.__new__(getattr(sys.modules[module], name), _built(items, tensors))
        case {"shape": data}:
            return shapely.from_wkb(_built(data, tensors).tobytes())
        case {"shapes": data, "sizes": sizes}:
            joined, stops = _built(data, tensors).tobytes(), np.cumsum(sizes, dtype=int).tolist()
            blobs = [joined[stop - size : stop] for size, stop in zip(sizes, stops, strict=True)]
            return shapely.from_wkb(np.array(blobs, object))
        case {"objects": items}:
            return np.fromiter(_built(items, tensors), object, len(items))
        case {"columns": columns}:
            return np.column_stack(_built(columns, tensors))
    return tree
