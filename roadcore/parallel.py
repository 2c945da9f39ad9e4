"""Runs work side by side, on blocks of ground.

A stage that reads pixels cuts its work into jobs, one for each block, and hands them to `map_jobs`. Left
alone, that runs them on threads. A flow puts its own `JobMapper` in place, which keeps each job's result and sends the
jobs to other processes or machines. So the library is written once, and knows nothing of where it runs.

A shape is never cut. It belongs, whole, to the block that holds the middle of its box, and that block's job is also
given whatever lies near it. So each shape is worked on once, with all that can affect it, and the result does not
depend on where the blocks' borders fall.

A box is a row of left, bottom, right and top.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import partial
from typing import Protocol, TypeVar

import loky
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.geo import Bounds, group_by_cell
from roadcore.notes import Note, collecting, repeat

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_CORES = 8
_FEW_JOBS = 4
"""So few jobs are done sooner than they could be sent away."""
R = TypeVar("R")
CHUNK_M = 2000.0
_CELL_M = 500.0
_OUTWARD = np.array([-1, -1, 1, 1])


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


class Nearby:
    """Finds, among many boxes, those near some others.

    >>> Nearby(np.array([[0, 0, 1, 1], [50, 0, 51, 1], [5, 0, 6, 1]])).of(np.array([[2, 0, 3, 1]]), 2).tolist()
    [0, 2]
    """

    def __init__(self, boxes: Array) -> None:
        self._tree = shapely.STRtree(np.asarray(shapely.box(*boxes.reshape(-1, 4).T)))

    def of(self, boxes: Array | Bounds, reach_m: float = 0) -> Array:
        """Return, in rising order, the indexes of those that come within `reach_m` of any of these."""
        grown = np.reshape(boxes, (-1, 4)) + reach_m * _OUTWARD
        return np.unique(self._tree.query(shapely.box(*grown.T))[1])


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


def boxes_of(lines: Sequence[Array]) -> Array:
    """Return the box of each of some arrays of points.

    >>> boxes_of([np.array([[0, 5], [3, 1]]), np.array([[7, 7], [8, 9]])]).tolist()
    [[0, 1, 3, 5], [7, 7, 8, 9]]
    """
    if not len(lines):
        return np.empty((0, 4))
    xy = np.concatenate([points[:, :2] for points in lines])
    starts = np.cumsum([0, *map(len, lines)])[:-1]
    return np.hstack([np.minimum.reduceat(xy, starts), np.maximum.reduceat(xy, starts)])


def middles(boxes: Array) -> Array:
    """Return the middle of each box. That of an empty shape is taken to be at the origin."""
    return np.asarray(np.nan_to_num(boxes[:, :2] + boxes[:, 2:]) / 2)


def in_chunks(work: Callable[..., R], shapes: Array, *others: Array, reach_m: float = 0) -> list[tuple[Array, R]]:
    """Work on shapes a square at a time, on threads, since the stations along a whole city would not fit in memory.

    `work` is given the indexes of a square's shapes and, for each array of `others`, those of its shapes that lie
    within `reach_m` of them. Each result comes with the first of those.
    """
    boxes, nearby = shapely.bounds(shapes), [Nearby(shapely.bounds(own)) for own in others]
    chunks = group_by_cell(middles(boxes), CHUNK_M)
    results = in_threads(lambda own: work(own, *(index.of(boxes[own], reach_m) for index in nearby)), chunks)
    return list(zip(chunks, results, strict=True))


def rows_in_chunks(work: Callable[..., Array], shapes: Array, *others: Array, reach_m: float, empty: Array) -> Array:
    """Do as `in_chunks` with work that gives a row for each shape, and return the rows in order."""
    found = in_chunks(work, shapes, *others, reach_m=reach_m)
    return gathered([own for own, _ in found], (rows for _, rows in found), empty)


def cells_under(boxes: Array) -> Array:
    """Return the 500 m squares that some boxes reach. Polygons are united square by square, to stay small.

    >>> shapely.bounds(cells_under(np.array([[10, 10, 510, 20]]))).tolist()
    [[0.0, 0.0, 500.0, 500.0], [500.0, 0.0, 1000.0, 500.0]]
    """
    spans = np.unique(np.floor(boxes[np.isfinite(boxes).all(1)] / _CELL_M).astype(int), axis=0).tolist()
    corners = sorted({(x, y) for x0, y0, x1, y1 in spans for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)})
    return np.asarray(shapely.box(*(_CELL_M * (np.tile(np.reshape(corners, (-1, 2)), 2) + (0, 0, 1, 1))).T))


def bounding_box(boxes: Array, margin_m: float = 0) -> Bounds:
    """Return the box around some boxes, with a margin."""
    left, bottom = np.nanmin(boxes[:, :2], 0) - margin_m
    right, top = np.nanmax(boxes[:, 2:], 0) + margin_m
    return float(left), float(bottom), float(right), float(top)


def gathered(blocks: Sequence[Array], results: Iterable[Array], empty: Array) -> Array:
    """Put each block's rows back in the order of the shapes that it owns. `empty` has no rows, and gives their type.

    >>> gathered([np.array([2]), np.array([0, 1])], [np.array([30]), np.array([10, 20])], np.empty(0, int)).tolist()
    [10, 20, 30]
    """
    order = np.argsort(np.concatenate([np.empty(0, int), *blocks]))
    return np.asarray(np.concatenate([empty, *results])[order])
