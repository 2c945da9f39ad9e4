"""Follows a run's stages, for its `status.json` and for the command line's progress bars."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

from roadcore.store.runs import Run, update_status

Watcher = Callable[[str, int, int], None]
"""Is told a stage's name, and how many of its parts are done out of how many."""


@dataclass
class StageRecord:
    """How long a stage took, and how many of its parts were computed or came out of the cache."""

    name: str
    seconds: float = 0.0
    computed: int = 0
    reused: int = 0


class Progress:
    """The stages of one run, some of which go on at the same time, and the futures of its tasks in order."""

    def __init__(self, run: Run | None = None, watcher: Watcher | None = None) -> None:
        self.futures: list[Any] = []
        self._run, self._watcher = run, watcher
        self._running: list[str] = []
        self._done: list[StageRecord] = []
        self._lock = threading.Lock()

    @contextmanager
    def stage(self, name: str, parts: int = 1) -> Iterator[StageRecord]:
        """Time a stage, and yield its record to be filled in."""
        record, began = StageRecord(name), time.monotonic()
        with self._lock:
            self._running.append(name)
            self._write()
        self.tell(name, 0, parts)
        try:
            yield record
        finally:
            with self._lock:
                self._running.remove(name)
        record.seconds = round(time.monotonic() - began, 2)
        with self._lock:
            self._done.append(record)
            self._write()
        self.tell(name, parts, parts)

    def tell(self, name: str, done: int, parts: int) -> None:
        """Pass a stage's progress to the watcher."""
        with self._lock:
            if self._watcher:
                self._watcher(name, done, parts)

    def close(self) -> None:
        """Stop reporting, so that a branch which outlives a failed run leaves its status alone."""
        with self._lock:
            self._run = self._watcher = None

    def _write(self) -> None:
        if self._run:
            stage = self._running[-1] if self._running else None
            update_status(self._run, stage=stage, stages=[asdict(record) for record in self._done])


_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current_progress() -> Progress:
    """Return the progress of the run that this code is part of. Outside a run, it reports to nobody."""
    return _progress.get() or Progress()


@contextmanager
def following(run: Run | None, watcher: Watcher | None = None) -> Iterator[None]:
    """Follow the tasks that are submitted inside the block."""
    progress = Progress(run, watcher)
    token = _progress.set(progress)
    try:
        yield
    finally:
        progress.close()
        _progress.reset(token)
