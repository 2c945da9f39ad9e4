"""Atomic writes and content hashes."""

import hashlib
import json
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from roadcore.store.faults import explaining_disk_faults, replace_file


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
