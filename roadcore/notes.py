"""What a stage has to say about its result: warnings, and how it understood its inputs.

A note is part of the result. Whoever runs a stage collects its notes and stores them with what it made, so that they
survive the cache and reach the report. Passing news, such as a request that is tried again, belongs in the log.

>>> with collecting() as notes:
...     warn("Two features have no geometry, and are left out.")
...     understood("areas", "Names come from the column NAME_2.")
>>> [note.topic for note in notes]
['warning', 'areas']
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

log = logging.getLogger(__name__)
WARNING = "warning"


class Note(NamedTuple):
    """A whole sentence for the user. `topic` is `WARNING`, or the role of the input that it describes."""

    topic: str
    text: str


_collected: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def warn(text: str) -> None:
    """Say that a figure may not be right, and what to do about it."""
    repeat([Note(WARNING, text)])


def understood(role: str, text: str) -> None:
    """Say how an input was read. `role` is its name in the manifest, such as `osm`, `areas` or `table`."""
    repeat([Note(role, text)])


def repeat(notes: Iterable[Note]) -> None:
    """Pass notes on to whoever collects them. If nobody does, warnings go to the log."""
    collected = _collected.get()
    for note in notes:
        if collected is not None:
            collected.append(note)
        elif note.topic == WARNING:
            log.warning("%s", note.text)


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Gather the notes that are made inside the block, also through `roadcore.parallel.in_threads`."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
