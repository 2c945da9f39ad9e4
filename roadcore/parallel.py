"""Spreads work that releases the GIL over the local cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from roadcore.notes import Note, collecting, repeat

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Count the cores that this process may use, up to 8: each costs a tile's worth of memory."""
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item, and return the results in order. Their notes are passed on in that order too."""

    def noted(item: Item) -> tuple[Result, list[Note]]:
        with collecting() as notes:
            return function(item), notes

    with ThreadPoolExecutor(cores()) as pool:
        outcomes = list(pool.map(noted, items))
    repeat(note for _, notes in outcomes for note in notes)
    return [result for result, _ in outcomes]


def streamed(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield results in order, working on one item while the next is being made."""
    with ThreadPoolExecutor(1) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 4:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
