"""The cache on disk: a folder for each result or download, which appears whole or not at all.

Pruning removes nothing that roadcore did not write. The output folder may be a user's own, with a `cache/` that other
programs use too. So an entry is known by its name and its listing, and only the files on that listing go.
"""

import json
import logging
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from roadcore.errors import InputError
from roadcore.notes import Note, collecting, repeat
from roadcore.settings import Publishing
from roadcore.store.files import digest, explaining_disk_faults, file_hash, patiently, write_atomic
from roadcore.store.manifest import CACHE_KEY, CACHE_LISTING, CACHE_SCRATCH
from roadcore.store.runs import Run, list_runs
from tasks.engine.keys import code_version

TAG_FILE = "CACHEDIR.TAG"
"""Tells backup programs to pass the folder over, so it is only there while all in the folder is ours."""
TAG = "Signature: 8a477f597d28d172789f06886806bc55\n# roadcore's cache. It can be deleted at any time between runs.\n"
log = logging.getLogger("roadcore")
_DAY_S = 86400
_DEAREST = ("adapted", "mirror", "map_tiles", "overpass")
"""Stages whose entries took training or a download, and so are the last to make room."""


@dataclass(frozen=True)
class CacheEntry:
    """A whole folder in the cache. `content` hashes its files, and `notes` were made while it was built."""

    folder: Path
    content: str
    notes: tuple[Note, ...]
    made: float
    reused: bool = True

    @classmethod
    def read(cls, folder: Path) -> "CacheEntry | None":
        """Return the entry in a folder, or None if there is none or one of its files is gone or cut short."""
        try:
            listing = json.loads((folder / CACHE_LISTING).read_bytes())
            if any((folder / name).stat().st_size != size for name, size in listing["sizes"].items()):
                return None
            notes = tuple(Note(*note) for note in listing.get("notes", []))
            return cls(folder, listing.get("content", folder.name), notes, listing["made"])
        except (OSError, ValueError, KeyError):
            return None


@dataclass(frozen=True)
class Cache:
    """The cache of one output folder. Where it lies makes no difference to a result, so it is in no key."""

    out: Path = field(compare=False)

    @property
    def root(self) -> Path:
        """The folder that holds a folder for each stage."""
        return self.out / "cache"

    def entry(
        self,
        stage: str,
        inputs: Any,
        build: Callable[[Path], object],
        *,
        max_age_s: float | None = None,
        lasting: bool = False,
    ) -> Path:
        """Return the folder for these inputs, calling `build` on an empty one if it is absent, damaged or too old.

        The notes that `build` made are repeated each time. A `lasting` entry, such as a download, survives upgrades.
        """
        key = digest(inputs, None if lasting else code_version())
        entry = self.find(stage, key, max_age_s) or self.make(stage, key, build, max_age_s)
        repeat(entry.notes)
        return entry.folder

    def find(self, stage: str, key: str, max_age_s: float | None = None) -> CacheEntry | None:
        """Return an entry if it is whole and young enough, and mark it as used."""
        entry = CacheEntry.read(self.root / stage / key)
        if entry is None or (max_age_s is not None and time.time() - entry.made > max_age_s):
            return None
        entry.folder.touch()
        return entry

    def make(
        self, stage: str, key: str | None, build: Callable[[Path], object], max_age_s: float | None = None
    ) -> CacheEntry:
        """Build an entry in a scratch folder and move it into place. With no `key`, it is named by what it holds."""
        if not self.root.exists():
            write_atomic(self.root / TAG_FILE, TAG)
        scratch = self.root / stage / f".{uuid.uuid4().hex}"
        try:
            with explaining_disk_faults(self.root), collecting() as notes:
                scratch.mkdir(parents=True)
                build(scratch)
                content = _write_listing(scratch, notes)
            key = key or digest(content, notes)
            # The same result may be there from an earlier run, or from one that finished meanwhile.
            return self.find(stage, key, max_age_s) or _moved(scratch, scratch.with_name(key), content, notes)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def entries(self, stage: str) -> list[CacheEntry]:
        """List a stage's whole entries, newest first."""
        found = map(CacheEntry.read, (self.root / stage).glob("[!.]*"))
        return sorted((entry for entry in found if entry), key=lambda entry: entry.made, reverse=True)


class _Kept(NamedTuple):
    """An entry of the cache, when it was last used, and the size in bytes of each file that roadcore put in it."""

    folder: Path
    used: float
    sizes: dict[str, int]

    def remove(self) -> None:
        with suppress(OSError):
            for name in [*self.sizes, CACHE_LISTING]:
                (self.folder / Path(name).name).unlink(missing_ok=True)
            self.folder.rmdir()


def _write_listing(folder: Path, notes: list[Note]) -> str:
    """List a folder's files, so that damage is noticed, and return the hash of their content."""
    files = sorted(folder.iterdir())
    content = digest([(file.name, file_hash(file)) for file in files])
    sizes = {file.name: file.stat().st_size for file in files}
    listing = {"made": time.time(), "sizes": sizes, "content": content, "notes": notes}
    (folder / CACHE_LISTING).write_text(json.dumps(listing))
    return content


def _moved(scratch: Path, folder: Path, content: str, notes: list[Note]) -> CacheEntry:
    shutil.rmtree(folder, ignore_errors=True)
    try:
        patiently(lambda: scratch.rename(folder))
    except OSError:
        if (winner := CacheEntry.read(folder)) is None:  # unless another run got there first
            raise
        return winner
    return CacheEntry(folder, content, tuple(notes), time.time(), reused=False)


def prune_cache(run: Run, settings: Publishing) -> None:
    """Remove the entries that have been idle too long, and then the least recently used until the rest fit.

    Whatever this run, or another that is still going, has used is spared.
    """
    in_use_since = _earliest_start(run)
    idle_before = time.time() - _DAY_S * max(settings.cache_days, 1)
    entries = sorted(_entries(Cache(run.out).root), key=lambda kept: (kept.folder.parent.name in _DEAREST, kept.used))
    idle = [kept for kept in entries if kept.used < min(idle_before, in_use_since)]
    for kept in idle:
        kept.remove()
    remaining = [kept for kept in entries if kept.used >= min(idle_before, in_use_since)]
    excess = sum(sum(kept.sizes.values()) for kept in remaining) - settings.cache_gb * 1e9
    for kept in remaining:
        if excess > 0 and kept.used < in_use_since:
            kept.remove()
            excess -= sum(kept.sizes.values())
    if excess > 0:
        log.warning("This job alone needs %.2f GB more cache than publishing.cache_gb, and keeps it.", excess / 1e9)


def _earliest_start(run: Run) -> float:
    starts = [run.status["started"]]
    for other in list_runs(run.out):
        with suppress(InputError, KeyError):
            if other.status["state"] == "running":
                starts.append(other.status["started"])
    return datetime.fromisoformat(min(starts)).timestamp()


def _entries(root: Path) -> list[_Kept]:
    """List our entries. On the way, clear what killed runs left half built, and untag a folder that others share."""
    entries, is_shared = [], any(path.is_file() and path.name != TAG_FILE for path in root.glob("[!.]*"))
    for folder in root.glob("*/*"):
        with suppress(FileNotFoundError):  # another run may be pruning too
            if CACHE_SCRATCH.fullmatch(folder.name):
                if time.time() - folder.stat().st_mtime > _DAY_S:
                    shutil.rmtree(folder, ignore_errors=True)
            elif not CACHE_KEY.fullmatch(folder.name):
                is_shared |= not folder.name.startswith(".")
            elif not folder.is_symlink() and (sizes := _listed_sizes(folder)) is not None:
                entries.append(_Kept(folder, folder.stat().st_mtime, sizes))
    with suppress(OSError):
        if is_shared and (root / TAG_FILE).read_bytes() == TAG.encode():
            (root / TAG_FILE).unlink()
    return entries


def _listed_sizes(folder: Path) -> dict[str, int] | None:
    try:
        listing = json.loads((folder / CACHE_LISTING).read_bytes())
        return {name: int(size) for name, size in listing["sizes"].items()} if "made" in listing else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
