"""Stores a block's result in one file that holds data alone, so that reading a cache never runs code.

The file is a safetensors one. Arrays are its tensors, and one more holds JSON that says how they fit together.

>>> import numpy as np
>>> unpacked(packed([("a", np.arange(2)), shapely.Point(1, 2)]))
[('a', array([0, 1])), <POINT (1 2)>]
"""

import json
import sys
from typing import Any

import numpy as np
import shapely
from safetensors.numpy import load, save
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array

_TREE = "tree"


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
