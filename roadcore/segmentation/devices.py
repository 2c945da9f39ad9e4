"""Where the networks run. The choice holds for the whole process, as torch's number of threads does."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import TYPE_CHECKING

from roadcore.errors import InputError

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)
_GPU = threading.RLock()
_choice = {"device": "auto"}


def use_device(name: str) -> None:
    """Choose `cpu`, `cuda`, `cuda:N` or `mps`, or with `auto` a GPU if there is one. This does not load torch."""
    _choice["device"] = name


def use_threads(count: int) -> None:
    """Set how many threads the networks use."""
    import torch

    torch.set_num_threads(count)


def number_type(precision: str) -> "torch.dtype":
    """Return the type to run a network in. `auto` takes bfloat16 on a processor that has instructions for it."""
    import torch

    if precision != "auto":
        return torch.bfloat16 if precision == "bfloat16" else torch.float32
    is_native = chosen_device().type == "cpu" and _has_bfloat16()
    return torch.bfloat16 if is_native else torch.float32


@cache
def _has_bfloat16() -> bool:
    from llvmlite.binding import get_host_cpu_features

    try:
        return bool(get_host_cpu_features().get("avx512bf16"))
    except RuntimeError:  # the processor is one that LLVM cannot question
        return False


def chosen_device() -> "torch.device":
    """Return the device to run on. `auto` passes over a GPU that cannot be used, and one that was named is refused."""
    import torch

    name = _choice["device"]
    if name == "auto":
        return torch.device(next(kind for kind in ("cuda", "mps", "cpu") if _is_present(kind) and _computes(kind)))
    if not (_is_present(name) and _computes(name)):
        raise InputError(
            f"The device {name} was asked for, but torch {torch.__version__} finds no such device here that it can "
            "use. Choose auto or cpu, or install a driver and a build of torch for your GPU."
        )
    return torch.device(name)


def _is_present(name: str) -> bool:
    import torch

    kind, _, number = name.partition(":")
    if kind == "cuda":  # the count alone takes in a card whose driver is too old
        return int(number or 0) < torch.cuda.device_count() and torch.cuda.is_available()
    return kind == "cpu" or torch.backends.mps.is_available()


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


def is_shared(device: "torch.device") -> bool:
    """Tell whether threads must take turns on a device. Apple's GPU aborts the process if two use it at once."""
    return device.type != "cpu"


@contextmanager
def on_device() -> Iterator["torch.device"]:
    """Yield the device. On a GPU, no other thread gets it until the block ends, so results must be copied off in it."""
    device = chosen_device()
    with _GPU if is_shared(device) else nullcontext():
        yield device
