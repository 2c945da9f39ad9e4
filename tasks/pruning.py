"""Keeps the cache within its age and its size. Nothing is removed that roadcore did not write.

The output folder may be a user's own, with a `cache/` that other programs use too. So an entry is known by its name
and its listing, and only the files on that listing go.
"""

import json
import logging
import shutil
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from roadcore.errors import InputError
from roadcore.settings import Publishing
from roadcore.store.ownership import CACHE_KEY, CACHE_LISTING, CACHE_SCRATCH
from roadcore.store.runs import Run, list_runs
from tasks.cache import TAG, TAG_FILE, Cache

log = logging.getLogger("roadcore")
_DAY_S = 86400
_DEAREST = ("adapted", "mirror", "map_tiles", "overpass")
"""Stages whose entries took training or a download, and so are the last to make room."""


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
