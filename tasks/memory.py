"""Hands the memory that a stage has finished with back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Ask the C library to give up what was freed, where it can be asked.

    glibc keeps a pool of memory for each thread, and each stage runs in a thread of its own. Without this, every stage
    would leave its peak behind, and a run's memory would be the sum of those peaks.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
