"""Runs independent pieces of work side by side.

A stage that reads pixels cuts its work into jobs, one for each block, and hands them to `map_jobs`. Left
alone, that runs them on threads. A flow puts its own `JobMapper` in place, which keeps each job's result and sends the
jobs to other processes or machines. So the library is written once, and knows nothing of where it runs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import partial
from typing import Protocol, TypeVar

import loky

from roadcore.notes import Note, collecting, repeat

Item = TypeVar("Item")
Result = TypeVar("Result")


class Work(Enum):
    """What a job spends its time in, which decides where on one machine it runs best."""

    PYTHON = auto()
    """It holds Python's lock, and so needs a process of its own."""
    GEOMETRY = auto()
    """GEOS, OpenCV and NumPy release the lock, so a thread does as well, and the shapes need not be copied."""
    NETWORK = auto()
    """So does a network, of which one copy then serves all the threads."""


class JobMapper(Protocol):
    """Runs the jobs of one step somewhere, and yields their results in order."""

    def __call__(self, step: str, jobs: Sequence[partial[Result]], work: Work) -> Iterator[Result]: ...


_mapper: ContextVar[JobMapper | None] = ContextVar("mapper", default=None)
_MOST_CORES = 8
_FEW_JOBS = 4
"""So few jobs are done sooner than they could be sent away."""


def cores() -> int:
    """Count the cores that this process may use, up to 8: each costs a tile's worth of memory.

    A container's CPU quota counts, though its processes see all of the machine's cores.
    """
    return min(_MOST_CORES, int(loky.cpu_count()))


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item, and return the results in order. Their notes are passed on in that order too."""

    def noted(item: Item) -> tuple[Result, list[Note]]:
        with collecting() as notes:
            return function(item), notes

    if len(items := list(items)) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        outcomes = list(pool.map(noted, items))
    repeat(note for _, notes in outcomes for note in notes)
    return [result for result, _ in outcomes]


def map_jobs(step: str, jobs: Sequence[partial[Result]], work: Work = Work.PYTHON) -> Iterator[Result]:
    """Run jobs side by side, and yield their results in order.

    A job is a module's function with its arguments. Its result must follow from those alone, and they should hold no
    more than it needs, and no numbering of the whole city: a job whose arguments are as before is not done again. A
    result is made of arrays, shapes, numbers, text, lists and tuples.

    Args:
        step: What the jobs do, in a word or two, for the progress bar.
        jobs: The jobs, with neighbours next to each other.
        work: What they spend their time in.

    >>> list(map_jobs("square", [partial(pow, number, 2) for number in range(4)]))
    [0, 1, 4, 9]
    """
    mapper = _mapper.get()
    if mapper and len(jobs) > _FEW_JOBS:
        return mapper(step, jobs, work)
    return iter(in_threads(lambda job: job(), jobs))


@contextmanager
def mapping_with(mapper: JobMapper | None) -> Iterator[None]:
    """Give the jobs that are mapped inside the block to a mapper or, with None, to threads."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)
