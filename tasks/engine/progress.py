"""Follows a run's stages, for its `status.json` and for the command line's progress bars."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

from roadcore.errors import RoadcoreError
from roadcore.notes import Note
from roadcore.store.runs import Run, update_status

Watcher = Callable[[str, int, int], None]
"""Is told a stage's name, and how many of its parts are done out of how many."""
Listener = Callable[[Note], None]
"""Is told each note as soon as the stage that made it is done."""


@dataclass
class StageRecord:
    """How long a stage took, and how many of its parts were computed or came out of the cache."""

    name: str
    seconds: float = 0.0
    computed: int = 0
    reused: int = 0
    mapped_seconds: float = 0.0
    """How much of its time was spent in mapped tasks, which more workers would shorten."""
    blocks_computed: int = 0
    blocks_reused: int = 0


_stage: ContextVar[StageRecord | None] = ContextVar("stage", default=None)
_WRITE_EVERY_S = 1.0


class Progress:
    """The stages of one run, some of which go on at the same time, and the futures of its tasks in order."""

    def __init__(
        self, run: Run | None = None, watcher: Watcher | None = None, listener: Listener | None = None
    ) -> None:
        self.futures: list[Any] = []
        self._run, self._watcher, self._listener = run, watcher, listener
        self._running: list[str] = []
        self._done: list[StageRecord] = []
        self._step: dict[str, Any] | None = None
        self._written = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def stage(self, name: str) -> Iterator[StageRecord]:
        """Time a stage, and yield its record to be filled in."""
        record, began = StageRecord(name), time.monotonic()
        with self._lock:
            self._running.append(name)
            self._write()
        self.tell(name, 0, 1)
        token = _stage.set(record)
        try:
            yield record
        finally:
            _stage.reset(token)
            with self._lock:
                self._running.remove(name)
        record.seconds = round(time.monotonic() - began, 2)
        with self._lock:
            self._done.append(record)
            self._write()
        self.tell(name, 1, 1)

    @contextmanager
    def step(self, name: str, parts: int, reused: int = 0) -> Iterator[Callable[[int], None]]:
        """Follow some mapped tasks of the running stage. Yield a function to be told how many more parts are done."""
        record, began = _stage.get() or StageRecord(""), time.monotonic()
        title, done = ": ".join(filter(None, (record.name, name))), 0

        def advance(more: int) -> None:
            nonlocal done
            done, now = done + more, time.monotonic()
            seconds_left = round((now - began) * (parts - done) / done) if done else None
            self.tell(title, done, parts)
            with self._lock:
                self._step = {"name": title, "done": done, "parts": parts, "seconds_left": seconds_left}
                if now > self._written + _WRITE_EVERY_S:
                    self._write()

        if parts:
            advance(0)
        yield advance
        record.mapped_seconds = round(record.mapped_seconds + time.monotonic() - began, 2)
        record.blocks_computed += parts * bool(name)
        record.blocks_reused += reused
        with self._lock:
            self._step = None
            if parts:
                self._write()

    def tell(self, name: str, done: int, parts: int) -> None:
        """Pass a stage's progress to the watcher."""
        with self._lock:
            if self._watcher:
                self._watcher(name, done, parts)

    def pass_on(self, notes: Iterable[Note]) -> None:
        """Pass a stage's notes to the listener."""
        with self._lock:
            for note in notes:
                if self._listener:
                    self._listener(note)

    def stages(self) -> list[dict[str, Any]]:
        """Return the records of the stages that are done."""
        return [asdict(record) for record in self._done]

    def close(self) -> None:
        """Stop reporting, so that a branch which outlives a failed run leaves its status alone."""
        with self._lock:
            self._run = self._watcher = self._listener = None

    def _write(self) -> None:
        if self._run:
            stage = self._running[-1] if self._running else None
            with suppress(OSError, RoadcoreError):  # progress is only news, and the next write will have it too
                update_status(self._run, stage=stage, stages=self.stages(), step=self._step)
            self._written = time.monotonic()


_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current_progress() -> Progress:
    """Return the progress of the run that this code is part of. Outside a run, it reports to nobody."""
    return _progress.get() or Progress()


@contextmanager
def following(run: Run | None, watcher: Watcher | None = None, listener: Listener | None = None) -> Iterator[None]:
    """Follow the tasks that are submitted inside the block."""
    progress = Progress(run, watcher, listener)
    token = _progress.set(progress)
    try:
        yield
    finally:
        progress.close()
        _progress.reset(token)
