"""Model files: safetensors with a versioned header, so that loading one never runs code."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, Grid, project
from roadcore.segmentation.devices import loaded_torch
from roadcore.store.files import write_atomic

FORMAT_VERSION = 3
"""Since version 2, a road network may level its input's exposure, and since 3 it may have a `BLIND` twin."""
BLIND = "blind."
"""A model that has learnt an audit's plots would err less on them than elsewhere, and so mislead the audit. Its file
therefore names them, and holds under this prefix a twin that has not learnt them, which is used there instead."""
SHIPPED = Path(__file__).parent.parent / "weights"
SHIPPED_MODEL = SHIPPED / "roadnet.safetensors"
SECOND_MODEL = SHIPPED / "second_look.safetensors"
CLOUD_MODEL = SHIPPED / "cloud.safetensors"
_AROUND_DEG = 0.01
_LENGTH_BYTES = 8
"""A safetensors file begins with the length of its header."""


def save_weights(path: Path, state: dict[str, Any], architecture: str, **about: Any) -> None:
    """Write a torch state dict, with `about` as its provenance."""
    arrays = {name: value.detach().cpu().contiguous().numpy() for name, value in state.items()}
    header = {"format_version": FORMAT_VERSION, "architecture": architecture, **about}
    write_atomic(path, save(arrays, metadata={"roadcore": json.dumps(header)}))


def read_weights(path: Path, architecture: str) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """Return a model file's arrays and its header."""
    try:
        with safe_open(path, framework="numpy") as file:
            header = json.loads((file.metadata() or {})["roadcore"])
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except FileNotFoundError as error:
        raise InputError(f"The model {path} does not exist. Give a file written by `roadcore train`.") from error
    except (SafetensorError, KeyError, ValueError, OSError) as error:
        raise InputError(
            f"{path} is not a roadcore model. Give a .safetensors file written by `roadcore train`; "
            "pickled checkpoints are never loaded."
        ) from error
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer roadcore. Upgrade roadcore to use it.")
    if header["architecture"] != architecture:
        raise InputError(f"{path} holds a {header['architecture']} model, but a {architecture} model is needed here.")
    return arrays, header


def weights_hash(path: Path) -> str:
    """Hash a model's arrays, whatever its header says. A file is read again only once it has changed."""
    stat = path.stat()
    return _hash_of_arrays(path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))


@lru_cache(maxsize=16)
def _hash_of_arrays(path: Path, _stamp: tuple[int, ...]) -> str:
    content = path.read_bytes()
    header_bytes = int.from_bytes(content[:_LENGTH_BYTES], "little")
    return hashlib.sha256(content[_LENGTH_BYTES + header_bytes :]).hexdigest()


def load_into(module: Any, path: Path, architecture: str, *, blind: bool = False) -> None:
    """Fill a torch module from a model file or, if it is asked for and there is one, from its `BLIND` twin."""
    torch = loaded_torch()
    arrays, header = read_weights(path, architecture)
    prefix = BLIND if blind and "plots" in header else ""
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(BLIND) == bool(prefix)}
    module.load_state_dict({name: torch.from_numpy(array) for name, array in own.items()})


def plots_learnt(path: Path, grid: Grid) -> BaseGeometry:
    """Return the ground, on a grid, of the audit's plots that a road network has learnt."""
    plots = _plots_learnt(path, weights_hash(path))
    if plots.is_empty or grid.crs == PLAIN_CRS:
        return shapely.Polygon()
    ground = shapely.box(*grid.bounds())
    nearby: BaseGeometry = project(plots & project(ground, grid.crs, WGS84).buffer(_AROUND_DEG), WGS84, grid.crs)
    return ground.intersection(nearby.buffer(0))


@lru_cache(maxsize=16)
def _plots_learnt(path: Path, _content: str) -> BaseGeometry:
    return shapely.from_wkt(str(read_weights(path, "roadnet")[1].get("plots", "POLYGON EMPTY"))).buffer(0)
