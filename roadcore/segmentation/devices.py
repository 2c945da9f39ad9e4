"""Where the networks run. The choice holds for the whole process, as torch's number of threads does."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from types import ModuleType

from roadcore.errors import InputError
from roadcore.parallel import cores

log = logging.getLogger(__name__)
_GPU = threading.RLock()


@dataclass
class _Choice:
    device: str = "auto"
    threads: int | None = None


_choice = _Choice()


def use_device(name: str) -> None:
    """Choose `cpu`, `cuda`, `cuda:N` or `mps`, or with `auto` a GPU if there is one. This does not load torch."""
    _choice.device = name


def use_threads(count: int) -> None:
    """Set how many threads the networks use. This does not load torch."""
    _choice.threads = count
    if "torch" in sys.modules:
        loaded_torch()


def threads() -> int:
    """Return how many threads a network may use."""
    return _choice.threads or cores()


def loaded_torch() -> ModuleType:
    """Load torch, with the number of threads that was chosen."""
    import torch

    if _choice.threads:
        torch.set_num_threads(_choice.threads)
    return torch


def chosen_device() -> str:
    """Name the device to run on. `auto` passes over a GPU that cannot be used, and one that was named is refused."""
    name = _choice.device
    if name == "cpu" or (name == "auto" and not _may_have_a_gpu()):
        return "cpu"
    if name == "auto":
        return next((kind for kind in ("cuda", "mps") if _is_present(kind) and _computes(kind)), "cpu")
    if not (_is_present(name) and _computes(name)):
        raise InputError(
            f"The device {name} was asked for, but torch {version('torch')} finds no such device here that it can "
            "use. Choose auto or cpu, or install a driver and a build of torch for your GPU."
        )
    return name


@cache
def _may_have_a_gpu() -> bool:
    """Tell from its version whether torch was built for a GPU. To ask it would take seconds, as it must be loaded."""
    return not version("torch").endswith("+cpu")


def _is_present(name: str) -> bool:
    import torch

    kind, _, number = name.partition(":")
    if kind == "cuda":  # the count alone takes in a card whose driver is too old
        return int(number or 0) < torch.cuda.device_count() and torch.cuda.is_available()
    return torch.backends.mps.is_available()


@cache
def _computes(name: str) -> bool:
    """Try a convolution. A card may be too old for this build of torch or be full, and a virtual Mac has none."""
    import torch

    try:
        with _GPU:
            image = torch.ones(1, 3, 16, 16, device=name)
            torch.nn.functional.conv2d(image, image).cpu()
    except (RuntimeError, AssertionError) as error:
        log.warning("The GPU (%s) cannot be used: %s", name, str(error).partition("\n")[0])
        return False
    return True


def is_shared(device: str) -> bool:
    """Tell whether threads must take turns on a device. Apple's GPU aborts the process if two use it at once."""
    return device != "cpu"


@contextmanager
def on_device(name: str | None = None) -> Iterator[str]:
    """Yield a device, by default the chosen one. No other thread gets a GPU meanwhile, so copy results off it here."""
    device = name or chosen_device()
    with _GPU if is_shared(device) else nullcontext():
        yield device
