"""Sets lines beside other lines: what lies near what, and which stretches run along each other."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from shapely.ops import substring

from roadcore.arrays import Array, Mask, optional
from roadcore.geo import group_by_cell
from roadcore.graph import polylines
from roadcore.graph.polylines import Stations, as_complex, stations
from roadcore.parallel import Nearby

_CELL_M = 2000
NONE = -1
"""The label of a stretch that runs along nothing."""
STEP_M = 1.0
_PARALLEL = 0.8
"""Lines run along each other where the cosine between them is above this: within 37°."""
_ABREAST_M = 0.8 * STEP_M
_SLIVER_SHARE = 0.4
_GAP_OWNER_M = 1.5


class Pairs(NamedTuple):
    """Pairs of stations, one from each of two sets. Every array has one value for each pair."""

    one: Array
    """The station's index in the first set."""
    other: Array
    """The station's index in the second set."""
    distance: Array
    cosine: Array
    """Of the angle between their lines: 1 if they run the same way, -1 if opposite ways, 0 if they cross."""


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


def distance_to_lines(xy: Array, lines: Array, limit: float) -> Array:
    """Return the distance from each of (n, 2) points to the nearest of some shapely lines: infinite beyond `limit`.

    The lines are taken as straight pieces of 1 m, so it is right to a few centimetres.

    >>> road = shapely.LineString([(0, 0), (100, 0)])
    >>> distance_to_lines(np.array([[20.0, 3.0], [20.0, 30.0]]), np.array([road]), 10).tolist()
    [3.0, inf]
    """
    distance, lines = np.full(len(xy), np.inf), np.asarray(lines, object)
    if len(lines) and len(xy):
        tree = shapely.STRtree(lines)
        for group in group_by_cell(xy, _CELL_M):  # a whole city's pieces would fill the memory
            low, high = xy[group].min(0) - limit, xy[group].max(0) + limit
            if len(near := tree.query(shapely.box(*low, *high))):
                distance[group] = _distances(xy[group], lines[np.sort(near)], limit)
    return distance


def _distances(xy: Array, lines: Array, limit: float) -> Array:
    along = stations(lines, 1.0, look=0.5)
    distance, nearest = KDTree(along.xy).query(xy, distance_upper_bound=limit + 1)
    near = np.isfinite(distance)
    piece = nearest[near]
    offsets = xy[near] - along.xy[piece]
    tangents, half = along.tangent[piece], along.span[piece] / 2
    slide = (offsets * tangents).sum(1).clip(-half, half)  # from the middle of the piece to its nearest point
    distance[near] = np.hypot(*(offsets - slide[:, None] * tangents).T)
    return np.asarray(np.where(distance <= limit, distance, np.inf))


def pairs_within(one: Stations, other: Stations, reach: float) -> Pairs:
    """Return every pair of stations, one from each set, that lie within `reach` of each other."""
    found = KDTree(one.xy).sparse_distance_matrix(KDTree(other.xy), reach, output_type="ndarray")
    cosine = np.einsum("ij,ij->i", one.tangent.take(found["i"], 0), other.tangent.take(found["j"], 0))
    return Pairs(found["i"], found["j"], found["v"], cosine)


def ahead_and_left(one: Stations, other: Stations, pairs: Pairs) -> tuple[Array, Array]:
    """Return how far ahead of each pair's first station its second lies, and how far to the left."""
    offsets = as_complex(other.xy)[pairs.other] - as_complex(one.xy)[pairs.one]
    turned = offsets * as_complex(one.tangent).conj()[pairs.one]
    return turned.real, turned.imag


def share_near(lines: Array, others: Array, within_m: float) -> Array:
    """Return the share of each line's length that lies near any of the others."""
    along, others = stations(lines, 2.0), np.asarray(others, object)
    others = others[Nearby(shapely.bounds(others)).of(shapely.bounds(lines), within_m)]
    return along.mean(np.isfinite(distance_to_lines(along.xy, others, within_m)))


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


def with_repairs(streets: gpd.GeoDataFrame, gaps: Array) -> gpd.GeoDataFrame:
    """Add `repaired_m` and `repaired_at`: how much of each detected line is a repaired gap, and where along it."""
    lines, is_detected = streets.geometry.to_numpy(), (streets["source"] == "detected").to_numpy()
    middles = shapely.line_interpolate_point(np.asarray(gaps, object), 0.5, normalized=True)
    gap, line = shapely.STRtree(lines).query_nearest(middles, max_distance=_GAP_OWNER_M, all_matches=False)
    gap, line = gap[is_detected[line]], line[is_detected[line]]
    length_m, gap_m = shapely.length(lines), shapely.length(gaps[gap])
    middle_m = shapely.line_locate_point(lines[line], middles[gap])
    shares = ((middle_m + np.outer([-0.5, 0.5], gap_m)) / length_m[line]).clip(0, 1)
    spans = pd.Series([f"{start:.5f}-{stop:.5f}" for start, stop in shares.T], dtype="str").groupby(line).agg(" ".join)
    return streets.assign(
        repaired_m=np.minimum(np.bincount(line, gap_m, len(lines)), length_m).round(1),
        repaired_at=spans.reindex(range(len(lines))).array,
    )


def repaired_gaps(streets: gpd.GeoDataFrame) -> Array:
    """Return the stretches that `repaired_at` names, as lines."""
    texts = optional(streets, "repaired_at").astype("str").fillna("").str.split()
    spans = [
        (line, span.split("-")) for line, text in zip(streets.geometry.to_numpy(), texts, strict=True) for span in text
    ]
    return np.array([substring(line, float(a), float(b), normalized=True) for line, (a, b) in spans if a != b], object)


def is_far_from(xy: Array, lines: Array, metres: Array | float) -> Mask:
    """Mark the points that lie farther than some tens of metres from all the lines. It is right to a few metres."""
    if not len(xy) or not len(lines):
        return np.ones(len(xy), bool)
    tree = KDTree(stations(lines, 15.0).xy)
    return np.asarray(tree.query(xy, distance_upper_bound=np.max(metres) + 1)[0] > metres)
