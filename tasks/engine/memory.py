"""How a run's processes look after their memory."""

import ctypes
import gc
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 20_000
"""Python's own figure is 700."""
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_GLIBC_OPTIONS = {_M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 128 << 20, _M_TOP_PAD: 16 << 20}


def collect_garbage_seldom() -> None:
    """Spare the collector from walking a city's graph again and again. Only for a process that is roadcore's own."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def reuse_freed_memory() -> None:
    """Have the C library keep freed arrays for the next ones. Only for a process that is roadcore's own.

    glibc otherwise asks the system for each array of a tile's size afresh, and every page of it must then be zeroed.
    """
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _GLIBC_OPTIONS.items():
            set_option(option, size)


def release_freed_memory() -> None:
    """Ask the C library to give up what was freed, where it can be asked.

    glibc keeps a pool of memory for each thread, and each stage runs in a thread of its own. Without this, every stage
    would leave its peak behind, and a run's memory would be the sum of those peaks.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
