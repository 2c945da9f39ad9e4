"""Writes files safely, hashes them, and says in plain words when a disk refuses."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from roadcore.errors import FileInUseError, InputError, RoadcoreError

T = TypeVar("T")
_FULL = (errno.ENOSPC, errno.EDQUOT)
_PROBE_BYTES = 256 * 1024
_WAITS_S = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)
"""A virus scanner, or the dashboard reading a status, lets go of a file well within these."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` in one step if the block succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
    try:
        with explaining_disk_faults(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            replace_file(scratch, path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def gdal_name(path: Path) -> str:
    """Return the name by which pyogrio reads a file. It takes a plain path for a URL, and cuts it at `!` or `;`."""
    return f"/vsisubfile/0,{path.absolute()}" if set("!;") & set(str(path)) else str(path)


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yield a plain temporary path at which pyogrio can write or extend a file, which is then moved to `path`."""
    with tempfile.TemporaryDirectory() as folder:
        aside = Path(folder, "layers").with_suffix(path.suffix)
        if path.exists():
            shutil.copyfile(path, aside)
        yield aside
        for file in Path(folder).iterdir():  # a shapefile is several
            shutil.move(file, path.with_suffix(file.suffix))


def write_atomic(path: Path, content: bytes | str) -> None:
    """Write a file so that readers see the old content or the new, never a part."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, value: Any) -> None:
    """Write indented UTF-8 JSON atomically."""
    write_atomic(path, json.dumps(value, indent=2, ensure_ascii=False, default=str) + "\n")


def digest(*parts: Any) -> str:
    """Return a short stable hash of JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:24]


def file_hash(path: Path) -> str:
    """Return the SHA-256 of a file's content."""
    stat = path.stat()
    return _file_hash(path.resolve(), (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))


@lru_cache(maxsize=8192)
def _file_hash(path: Path, _version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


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
