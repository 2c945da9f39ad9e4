"""Work kept by the hash of what it was made from."""

import json
import shutil
import time
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from roadcore.store.files import digest, file_hash, write_atomic

_LISTING = "entry.json"
_TAG = "Signature: 8a477f597d28d172789f06886806bc55\n# roadcore's cache. It can be deleted at any time between runs.\n"


@cache
def code_version() -> str:
    """Hash the library and its weights, so that no result outlives the code that made it."""
    root = Path(__file__).parent.parent
    return digest([file_hash(file) for file in sorted(root.rglob("*")) if file.suffix in (".py", ".safetensors")])


class Cache:
    """A folder of entries, each a folder that appears whole or not at all."""

    def __init__(self, out: Path) -> None:
        self.root = out / "cache"

    def entry(
        self,
        stage: str,
        inputs: Any,
        build: Callable[[Path], object],
        *,
        max_age_s: float | None = None,
        lasting: bool = False,
    ) -> Path:
        """Return the entry for these inputs, calling `build` on an empty folder if it is absent, damaged or too old.

        A `lasting` entry, such as a download, is kept across upgrades.
        """
        folder = self.root / stage / digest(inputs, None if lasting else code_version())
        if self._is_usable(folder, max_age_s):
            return folder
        if not (self.root / "CACHEDIR.TAG").exists():
            write_atomic(self.root / "CACHEDIR.TAG", _TAG)
        scratch = folder.with_name(f".{uuid.uuid4().hex}")
        scratch.mkdir(parents=True)
        try:
            build(scratch)
            sizes = {file.name: file.stat().st_size for file in scratch.iterdir()}
            (scratch / _LISTING).write_text(json.dumps({"made": time.time(), "sizes": sizes}))
            if not self._is_usable(folder, max_age_s):  # another run may have finished the same work meanwhile
                shutil.rmtree(folder, ignore_errors=True)
                scratch.rename(folder)
        except OSError:
            if not self._is_usable(folder, max_age_s):
                raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        return folder

    def entries(self, stage: str) -> list[Path]:
        """List a stage's whole entries, newest first."""
        whole = [folder for folder in (self.root / stage).glob("[!.]*") if self._is_whole(folder)]
        return sorted(whole, key=made_at, reverse=True)

    def prune(self, days: float) -> None:
        """Remove entries unused for `days`, but never within a day of their use: another run may be reading them."""
        for folder in self.root.glob("*/*"):
            try:
                idle_days = (time.time() - folder.stat().st_mtime) / 86400
            except FileNotFoundError:
                continue
            if idle_days > (1 if folder.name.startswith(".") else max(days, 1)):
                shutil.rmtree(folder, ignore_errors=True)

    @staticmethod
    def _is_whole(folder: Path) -> bool:
        try:
            sizes = json.loads((folder / _LISTING).read_bytes())["sizes"]
            return all((folder / name).stat().st_size == size for name, size in sizes.items())
        except (OSError, ValueError, KeyError):
            return False

    def _is_usable(self, folder: Path, max_age_s: float | None) -> bool:
        if not self._is_whole(folder) or (max_age_s is not None and time.time() - made_at(folder) > max_age_s):
            return False
        folder.touch()
        return True


def made_at(folder: Path) -> float:
    """Return when an entry was built."""
    return float(json.loads((folder / _LISTING).read_bytes())["made"])
