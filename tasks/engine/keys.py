"""Cache keys, derived from what a task is given and from the code that runs it. No task lists its own.

A value of a type that is not described here is refused, so a key can never quietly leave an argument out.
"""

import dataclasses
import hashlib
from functools import cache, partial, singledispatch
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
from pydantic import BaseModel

from roadcore.probability import RoadProbability, StoredTile
from roadcore.sources.formats.files import content_hash, existing, split_layer
from roadcore.sources.imagery.scene import Scene
from roadcore.store.files import digest, file_hash

LIBRARIES = (
    "affine", "babel", "geopandas", "llvmlite", "networkx", "numba", "numpy", "onnx", "onnxruntime",
    "opencv-python-headless", "openpyxl", "osmium", "osmnx", "pandas", "pyarrow", "pydantic", "pyogrio", "pyproj",
    "python-calamine", "rasterio", "safetensors", "scikit-fmm", "scikit-image", "scipy", "shapely", "torch",
)  # fmt: skip
"""The libraries whose version can change a result. A test checks the list against what the stages import."""
_PACKAGES = ("roadcore", "tasks")
_CODE_SUFFIXES = (".py", ".safetensors")


@cache
def code_version() -> str:
    """Hash our own code and weights, and the versions of the `LIBRARIES`, so that no result outlives what made it."""
    packages = [Path(import_module(name).__path__[0]) for name in _PACKAGES]
    files = [file for package in packages for file in sorted(package.rglob("*")) if file.suffix in _CODE_SUFFIXES]
    return digest([file_hash(file) for file in files], [_installed(name) for name in LIBRARIES])


def _installed(library: str) -> str | None:
    try:
        return version(library)
    except PackageNotFoundError:  # it belongs to an extra
        return None


def source_hash(source: str | Path) -> str:
    """Hash the content of a file or a folder with its companion files, whatever `#layer` is asked for."""
    return content_hash(existing(split_layer(source)[0]))


@singledispatch
def fingerprint(value: object) -> Any:
    """Reduce a value to JSON that changes whenever the value, or a file that it names, does.

    A dataclass field with `compare=False` makes no difference to its value, so it is left out.

    >>> fingerprint({"reach_m": 70, "methods": ("geodesic", None)})
    {'reach_m': 70, 'methods': ['geodesic', None]}
    """
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        return {f.name: fingerprint(getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare}
    raise TypeError(f"A {type(value).__name__} cannot be part of a cache key. Describe it in tasks/keys.py.")


@fingerprint.register(list)
@fingerprint.register(tuple)
def _(items: list[Any] | tuple[Any, ...]) -> Any:
    return [fingerprint(item) for item in items]


@fingerprint.register(dict)
def _(values: dict[str, Any]) -> Any:
    return {name: fingerprint(value) for name, value in values.items()}


@fingerprint.register
def _(model: BaseModel) -> Any:
    return fingerprint(dict(model))


@fingerprint.register
def _(path: Path) -> Any:
    """Describe a file by its name, which notes may quote, its layer and its content. It may move to another folder."""
    file, layer = split_layer(path)
    return [Path(file).name, layer, source_hash(path)]


@fingerprint.register
def _(scene: Scene) -> Any:
    """Describe a scene by its pixels, wherever its files are."""
    return scene.key()


@fingerprint.register(partial)
def _(job: partial[Any]) -> Any:
    return fingerprint([job.func, job.args, job.keywords])


@fingerprint.register(FunctionType)
def _(function: FunctionType) -> Any:
    """Know a module's function by its name. One made inside another may hold values that its name does not tell."""
    if "<" in function.__qualname__:
        raise TypeError(f"{function.__qualname__} cannot be part of a cache key. Make it a function of its module.")
    return [function.__module__, function.__qualname__]


@fingerprint.register(np.ndarray)
def _(array: np.ndarray[Any, Any]) -> Any:
    """Describe an array of numbers, or of shapes."""
    data = b"|".join(wkb or b"" for wkb in shapely.to_wkb(array).flat) if array.dtype == object else array.tobytes()
    return [array.dtype.str, array.shape, hashlib.sha256(data).hexdigest()[:32]]


@fingerprint.register
def _(frame: pd.DataFrame) -> Any:
    """Describe a table by its columns. Its index numbers the rows of a whole city, and is left out."""
    crs = getattr(frame, "crs", None)
    return {"": crs and crs.srs} | {
        str(name): fingerprint(column.to_numpy() if name == "geometry" else column.astype("str").fillna("\0").tolist())
        for name, column in frame.items()
    }


@fingerprint.register
def _(probability: RoadProbability) -> Any:
    """Describe evidence by its tiles, so that ground added elsewhere makes no difference."""
    grid = probability.grid.model_dump(exclude={"height", "width"})
    tiles = [[*tile, cast(StoredTile, stored).content] for tile, stored in probability.tiles.items()]
    return [grid, tiles, probability.is_mask, fingerprint(np.array([probability.cloud]))]
