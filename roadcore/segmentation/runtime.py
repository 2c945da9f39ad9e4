"""Runs our networks in the quickest way that the machine has.

On a processor that is ONNX Runtime, with 8-bit weights where a network bears them. Each model is exported from torch
once and kept in the user's cache, so that later runs never load torch. A GPU, and bfloat16 if it is asked for, are
torch's.
"""

import inspect
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from platformdirs import user_cache_path

from roadcore.arrays import Array
from roadcore.errors import RoadcoreError
from roadcore.segmentation import devices
from roadcore.segmentation.weights import weights_hash
from roadcore.store.files import digest, file_hash, write_atomic

if TYPE_CHECKING:
    from roadcore.segmentation.exporting import Blueprint

log = logging.getLogger(__name__)
Forward = Callable[[Array], Array]
_MOST_KEPT = 30
"""Every adapted model leaves an export. Only the most lately used are kept."""
_ONLY_FATAL = 4
_ONE_AT_A_TIME = threading.Lock()


class ModelFile(NamedTuple):
    """A model file, and the function that loads torch and makes a network of it."""

    weights: Path
    build: Callable[[Path], "Blueprint"]


def forward_pass(network: ModelFile, precision: str = "auto", *, on_cpu: bool = False) -> Forward:
    """Return a function from a batch of the network's inputs to its outputs. Any thread may call it.

    Args:
        network: What to run.
        precision: `auto`, `float32` or `bfloat16`.
        on_cpu: Pass over any GPU.
    """
    device = "cpu" if on_cpu else devices.chosen_device()
    with _ONE_AT_A_TIME:
        return _loaded(network, weights_hash(network.weights), precision, device, devices.threads())


def release_networks() -> None:
    """Let go of the loaded networks. Each keeps the memory of its largest pass, which for a tile is some 200 MB."""
    _loaded.cache_clear()


@lru_cache(maxsize=8)
def _loaded(network: ModelFile, content: str, precision: str, device: str, threads: int) -> Forward:
    if device == "cpu" and precision != "bfloat16":
        file = _kept_file(network, content, precision)
        with suppress(Exception):  # it is not there yet, or is damaged. ONNX Runtime's errors share no other root
            forward = _in_onnx_runtime(file.read_bytes(), threads)
            with suppress(OSError):
                file.touch()
            return forward
        if exported := _exported(network, file, may_quantise=precision == "auto"):
            return _in_onnx_runtime(exported, threads)
    from roadcore.segmentation.exporting import in_torch

    return in_torch(network.build(network.weights), device, precision)


def _kept_file(network: ModelFile, content: str, precision: str) -> Path:
    folders = Path(__file__).parent, Path(inspect.getfile(network.build)).parent
    name = digest(
        content, network.build.__name__, precision, [_code_in(folder) for folder in folders], version("onnxruntime")
    )
    return user_cache_path("roadcore") / "networks" / f"{name}.onnx"


@cache
def _code_in(folder: Path) -> list[str]:
    return [file_hash(file) for file in sorted(folder.glob("*.py"))]


def _exported(network: ModelFile, file: Path, *, may_quantise: bool) -> bytes | None:
    """Export a network, and keep it if the disk allows. A torch that cannot export it can still run it."""
    from roadcore.segmentation.exporting import to_onnx

    blueprint = network.build(network.weights)
    try:
        exported = to_onnx(blueprint, may_quantise=may_quantise)
    except Exception as error:
        log.warning(
            "%s runs in torch, which is slower, as it could not be exported: %s", network.weights.name, repr(error)
        )
        return None
    with suppress(OSError, RoadcoreError):
        write_atomic(file, exported)
        for old in sorted(file.parent.glob("*.onnx"), key=lambda own: -own.stat().st_mtime)[_MOST_KEPT:]:
            old.unlink()
    return exported


def onnx_session(model: bytes, threads: int) -> Any:
    """Load an ONNX model for the processor. Its threads sleep while idle, since other stages share the cores."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, _ONLY_FATAL
    options.enable_mem_pattern = False  # it would hold a second copy of the memory, and saves no time
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _in_onnx_runtime(model: bytes, threads: int) -> Forward:
    session = onnx_session(model, threads)
    name = session.get_inputs()[0].name
    return lambda batch: session.run(None, {name: batch})[0]
