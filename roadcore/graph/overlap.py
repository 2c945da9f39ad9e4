"""Finds the stretches of lines that run along other lines, and cuts the lines there."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.matching import Pairs, pairs_within
from roadcore.graph.polylines import Stations, stations

NONE = -1
"""The label of a stretch that runs along nothing."""
STEP_M = 1.0
_PARALLEL = 0.8
"""Lines run along each other where the cosine between them is above this: within 37°."""
_ABREAST_M = 0.8 * STEP_M
_SLIVER_SHARE = 0.4


class Alongside(NamedTuple):
    """Stations on some lines and on some guides, and the pairs of them that lie abreast."""

    own: Stations
    guide: Stations
    pairs: Pairs

    @property
    def lines(self) -> Array:
        """The line of each pair."""
        return np.asarray(self.own.line[self.pairs.one])

    @property
    def guides(self) -> Array:
        """The guide of each pair."""
        return np.asarray(self.guide.line[self.pairs.other])

    def only(self, keep: Array) -> "Alongside":
        """Keep some of the pairs."""
        return self._replace(pairs=Pairs(*(values[keep] for values in self.pairs)))

    def nearest_guides(self, slack_m: float) -> "Alongside":
        """Keep, at each place on a line, the guides that are no more than `slack_m` farther than the nearest."""
        return self.only(self._excess_m(self.pairs.one, len(self.own.xy)) <= slack_m)

    def nearest_lines(self, slack_m: float) -> "Alongside":
        """Keep, at each place on a guide, the lines that are no more than `slack_m` farther than the nearest."""
        return self.only(self._excess_m(self.pairs.other, len(self.guide.xy)) <= slack_m)

    def _excess_m(self, station: Array, count: int) -> Array:
        least = np.full(count, np.inf)
        np.minimum.at(least, station, self.pairs.distance)
        return np.asarray(self.pairs.distance - least[station])

    def last_guide(self) -> Array:
        """Label each of the lines' stations with the last of its guides, or with `NONE`."""
        labels = np.full(len(self.own.xy), NONE)
        np.maximum.at(labels, self.pairs.one, self.guides)
        return labels


class Pieces(NamedTuple):
    """Pieces of lines: the number of the line that each is from, its label, and its shape."""

    line: Array
    label: Array
    shape: Array


def alongside(lines: Array, guides: Array, within_m: float) -> Alongside:
    """Pair the places where lines and guides run side by side.

    Both are shapely lines in metres, and are sampled at even stations. A station of each makes a pair if they are
    parallel, abreast and no more than `within_m` apart. So a line that only continues a guide, or crosses it, has no
    pair.
    """
    own, guide = stations(lines, STEP_M), stations(guides, STEP_M)
    pairs = pairs_within(own, guide, within_m)
    ahead_m = np.einsum("ij,ij->i", own.xy[pairs.one] - guide.xy[pairs.other], guide.tangent[pairs.other])
    return Alongside(own, guide, pairs).only((np.abs(pairs.cosine) > _PARALLEL) & (np.abs(ahead_m) <= _ABREAST_M))


def pieces(lines: Array, along: Stations, labels: Array, shortest_m: float) -> Pieces:
    """Cut lines where their stations' label changes. The pieces of a line share their ends exactly.

    A run of one label joins its longer neighbour if it is shorter than both `shortest_m` and 40% of its line.

    >>> road = np.array([shapely.LineString([(0, 0), (100, 0)])])
    >>> found = alongside(road, np.array([shapely.LineString([(3, 2), (60, 2)])]), within_m=5)
    >>> cut = pieces(road, found.own, found.last_guide(), shortest_m=8)
    >>> cut.label.tolist(), shapely.length(cut.shape).round().tolist()
    ([0, -1], [60.0, 40.0])
    """
    numbers, names, shapes = [], [], list[Any]()
    for number, line in enumerate(lines):
        own = labels[along.of(number)]
        runs = _runs(
            own, min(shortest_m / along.span[along.starts[number]], _SLIVER_SHARE * len(own)) if line.length else 0
        )
        ends_m = np.cumsum([0, *(count for _, count in runs)]) / len(own) * line.length
        numbers += [number] * len(runs)
        names += [label for label, _ in runs]
        shapes += [line] if len(runs) == 1 else cut_at(line, ends_m[1:-1])
    return Pieces(np.array(numbers, int), np.array(names, int), np.array(shapes, object))


def _runs(labels: Array, fewest: float) -> list[tuple[int, int]]:
    """Return each run's label and its number of stations, once those of fewer than `fewest` have been absorbed."""
    labels = labels.copy()
    while True:
        starts = np.flatnonzero(np.diff(labels, prepend=labels[0] - 1))
        counts = np.diff(starts, append=len(labels))
        shortest = int(counts.argmin())
        if len(counts) == 1 or counts[shortest] >= fewest:
            return list(zip(labels[starts].tolist(), counts.tolist(), strict=True))
        neighbour = max((run for run in (shortest - 1, shortest + 1) if 0 <= run < len(counts)), key=counts.__getitem__)
        labels[starts[shortest] : starts[shortest] + counts[shortest]] = labels[starts[neighbour]]


def cut_at(line: shapely.LineString, places_m: Array) -> list[shapely.LineString]:
    """Cut a line at some distances along it, which are in order and lie between its ends."""
    points = shapely.get_coordinates(line)
    along = polylines.distances(points)
    ends, ends_m = [points[0], *polylines.at(points, places_m), points[-1]], [0, *places_m, along[-1]]
    hair_m = 1e-3
    return [
        shapely.LineString(
            [ends[n], *points[(along > ends_m[n] + hair_m) & (along < ends_m[n + 1] - hair_m)], ends[n + 1]]
        )
        for n in range(len(ends) - 1)
    ]


def lines_near(lines: Array, others: Array, within_m: float) -> Array:
    """Return the numbers, in order, of the lines that come near any of the others."""
    return np.unique(shapely.STRtree(lines).query(others, "dwithin", within_m)[1])
