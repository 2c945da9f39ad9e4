"""Compiles the few loops that NumPy cannot express, with Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import numba

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function at its first call, and keep the machine code on disk if that can be done.

    Keeping it only saves a few seconds, so an install and a home folder that cannot be written to, or whose disk is
    full, are no reason to fail.
    """
    dispatcher: Any = numba.njit(nogil=True)(function)
    with suppress(RuntimeError, AttributeError):  # there is no folder to keep it in, or Numba has changed
        dispatcher.enable_caching()
        dispatcher._cache.save_overload = _ignoring_disk_faults(dispatcher._cache.save_overload)
    result: Callable[P, R] = dispatcher
    return result


def _ignoring_disk_faults(save: Callable[P, None]) -> Callable[P, None]:
    """Return a function that saves as another does, and does nothing if the disk refuses."""

    def quietly(*args: P.args, **kwargs: P.kwargs) -> None:
        with suppress(OSError):
            save(*args, **kwargs)

    return quietly
