"""The cache on disk: a folder for each result or download, which appears whole or not at all."""

import json
import shutil
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from roadcore.notes import Note, collecting, repeat
from roadcore.store.faults import explaining_disk_faults, patiently
from roadcore.store.files import digest, file_hash, write_atomic
from roadcore.store.ownership import CACHE_LISTING
from tasks.keys import code_version

TAG_FILE = "CACHEDIR.TAG"
"""Tells backup programs to pass the folder over, so it is only there while all in the folder is ours."""
TAG = "Signature: 8a477f597d28d172789f06886806bc55\n# roadcore's cache. It can be deleted at any time between runs.\n"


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
