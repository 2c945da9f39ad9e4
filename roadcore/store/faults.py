"""Says in plain words when a disk is full or cannot be written to, or a file is held open."""

import errno
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from roadcore.errors import FileInUseError, InputError, RoadcoreError

T = TypeVar("T")

_FULL = (errno.ENOSPC, errno.EDQUOT)
_PROBE_BYTES = 256 * 1024
_WAITS_S = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)
"""A virus scanner, or the dashboard reading a status, lets go of a file well within these."""


def patiently(action: Callable[[], T]) -> T:
    """Do something to a file, and try again for two seconds while Windows says that another program has it open."""
    for wait_s in _WAITS_S:
        try:
            return action()
        except PermissionError:
            time.sleep(wait_s)
    return action()


def replace_file(fresh: Path, path: Path) -> None:
    """Put a file in the place of another, in one step."""
    try:
        patiently(lambda: fresh.replace(path))
    except PermissionError as error:
        raise FileInUseError(f"{path} is open in another program, or is read-only. Close it, and try again.") from error


@contextmanager
def explaining_disk_faults(folder: Path) -> Iterator[None]:
    """Raise the `disk_fault` behind an error in the block, if there is one. Enter it inside any clean-up."""
    try:
        yield
    except RoadcoreError:
        raise
    except Exception as error:
        if fault := disk_fault(error, folder):
            raise fault from error
        raise


def disk_fault(error: BaseException, folder: Path) -> RoadcoreError | None:
    """Return a plain error if another came of writing into a folder whose disk is full or read-only.

    GDAL and SQLite may report a full disk as anything, such as a table that is missing. So unless the error itself
    tells, a small file is written to find out.
    """
    if getattr(error, "errno", None) in _FULL:
        return _full(folder)
    if refusal := _refusal_to_write(folder):
        if refusal.errno in _FULL:
            return _full(folder)
        return InputError(
            f"{folder} cannot be written to ({refusal.strerror}). Nothing in it was lost. Make it writable, or choose "
            "another --out."
        )
    return None


def _full(folder: Path) -> RoadcoreError:
    return RoadcoreError(
        f"The disk that holds {folder} is full. What was stored there is as it was. Free some space and try again."
    )


def _refusal_to_write(folder: Path) -> OSError | None:
    nearest = next((path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)), folder)
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            for _ in range(2):  # a write that only partly fits is not refused, but the next is
                probe.write(os.urandom(_PROBE_BYTES // 2))
    except OSError as refusal:
        return refusal
    return None
