"""Where a dead end might go on to: another dead end, or the side of a road.

Places are ranked by tensor voting. Only dead ends vote, where Zhou, Sun and Fu 2019 let every point. The thresholds
were set by hand.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask
from roadcore.gaps.tensor_voting import saliency, stick_tensors, stick_votes
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at
from roadcore.probability import SHADOW, VEGETATION, Patch

_CONE_DEG = 70
"""How far to either side of straight ahead a dead end looks."""
_LOOK_BACK_M = 12
_SNAP_POINTS = 6
_DETOUR_FACTOR, _DETOUR_M = 2.5, 20
"""A join must save a way round: one longer than this many times the gap, plus this many metres."""
_BEST = 2
"""How many dead ends, and how many sides, are tried from each dead end."""
_VOTE_WEIGHT = 0.5
"""What the strength of a vote adds to a side's rank, so that of two square crossings the nearer wins."""
_COLOUR_UNIT = 90
"""The difference in red, green and blue, added up, at which likeness falls to 1/e. Set by hand."""
FAINTEST = 0.01
"""A road probability under this is no sign of a road."""
_MOST_BARE_M = 6


@dataclass(frozen=True)
class Candidate:
    """A possible join from the dead end `tip` to point number `target` of the network."""

    tip: Node
    target: int
    ends: Array
    """The tip and the target, as (2, 2) map points."""
    outward: Array
    """The direction in which each dead end points: one row for a side, two for a pair of dead ends."""
    saliency: float
    stem_m: float
    """Length of the edge that ends at the tip."""

    @property
    def is_pair(self) -> bool:
        """Whether the target is a dead end too, and not the side of a road."""
        return len(self.outward) == 2

    @property
    def length_m(self) -> float:
        """The straight distance across the gap."""
        return float(np.hypot(*(self.ends[1] - self.ends[0])))

    @property
    def turn_deg(self) -> float:
        """The sharpest turn that a dead end must make to point across the gap."""
        across = polylines.unit(self.ends[::-1] - self.ends)[: len(self.outward)]
        cosines = (across * self.outward).sum(1)
        return float(np.degrees(np.arccos(cosines.min().clip(-1, 1))))


class NetworkPoints:
    """Every point of a graph, numbered, and indexed by place in `tree`. The graph must not change meanwhile.

    For each point, `xy` is its place, `edge` its edge, `index` its position among that edge's points, and `last` the
    position of that edge's last point.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        sizes = [len(points) for points in graph.edges.values()]
        self.xy = np.vstack(list(graph.edges.values()))
        self.edge = np.repeat(list(graph.edges), sizes)
        self.index = np.concatenate([np.arange(size) for size in sizes])
        self.last = np.repeat(sizes, sizes) - 1
        self.tree = KDTree(self.xy, balanced_tree=False, compact_nodes=False)  # quicker to build

    def is_dead_end(self, point: int) -> bool:
        """Tell whether a point is a dead end."""
        return self.graph.degree(node_at(self.xy[point])) == 1

    def directions(self, points: Array) -> Array:
        """Return the unit direction of the road at each of some points."""
        ahead = points + (self.index[points] < self.last[points])
        behind = points - (self.index[points] > 0)
        return polylines.unit(self.xy[ahead] - self.xy[behind])

    def snapped(self, point: int) -> int:
        """Return the end of the point's edge if it is close, so that joins make no slivers."""
        before, after = self.index[point], self.last[point] - self.index[point]
        if min(before, after) > _SNAP_POINTS:
            return point
        return int(point - before if before < after else point + after)

    def detours(self, tip: Node, points: Array, limit: float) -> Array:
        """Return how far some points are from a dead end along the network: infinite beyond `limit`."""
        reached, result = self.graph.reach(tip, limit), np.full(len(points), np.inf)
        for edge in np.unique(self.edge[points]):
            on = self.edge[points] == edge
            first, last = (reached.get(node, np.inf) for node in self.graph.ends(edge))
            along = self.index[points[on]] / self.last[points[on]] * self.graph.lengths[edge]
            result[on] = np.minimum(first + along, last + self.graph.lengths[edge] - along)
        return result

    def stem_m(self, tip: Node) -> float:
        """Return the length of the edge that ends at a dead end."""
        (edge,) = self.graph.nodes[tip]
        return self.graph.lengths[edge]

    def outward(self, tip: Node) -> Array:
        """Return the direction in which a dead end points."""
        return -polylines.heading(self.graph.leaving(tip, self.graph.nodes[tip][0]), _LOOK_BACK_M)


@dataclass(frozen=True)
class Gap:
    """A candidate, and a patch of probability that holds both its ends."""

    candidate: Candidate
    patch: Patch

    @property
    def rgb(self) -> Array:
        """The patch's colours."""
        assert self.patch.rgb is not None  # noqa: S101
        return self.patch.rgb

    @cached_property
    def likeness(self) -> Array:
        """How like the road at the gap's ends each pixel's colour is, from 0 to 1."""
        tip, target = self.candidate.ends
        behind_tip = tip - np.arange(6)[:, None] * self.candidate.outward[0]
        samples = self.patch.at(self.rgb, np.vstack([behind_tip, target, target, target]))
        road_colour = np.median(samples, 0).astype(np.float32)
        return np.asarray(np.exp(np.abs(self.rgb - road_colour) @ np.full(3, -1 / _COLOUR_UNIT, np.float32)))


@dataclass(frozen=True)
class Join:
    """A path across a gap: (n, 2) map points, about a metre apart, so that a count of points is a length."""

    gap: Gap
    path: Array

    def along(self, plane: Array) -> Array:
        """Return the values under the path of an array that has the shape of the gap's patch."""
        return self.gap.patch.at(plane, self.path)

    @property
    def hidden(self) -> Mask:
        """Which of the path's points lie under vegetation or shadow."""
        return np.isin(self.along(self.gap.patch.cover), (VEGETATION, SHADOW))

    @property
    def crosses_bare_ground(self) -> bool:
        """Whether over 6 m of it is in plain view and shows no sign of a road, as a yard or a roof does."""
        return bool(((self.along(self.gap.patch.line) < FAINTEST) & ~self.hidden).sum() > _MOST_BARE_M)


class Bridge(NamedTuple):
    """A join that has been judged, without its pixels: those around every gap of a city would fill the memory."""

    score: float
    path: Array
    is_pair: bool
    """Whether it ends at a dead end too."""
    edge: int
    """The edge that it ends on."""
    point: int
    """Its place among that edge's points."""

    @property
    def tip(self) -> Node:
        """The dead end that it starts from."""
        return node_at(self.path[0])

    @property
    def tips(self) -> set[Node]:
        """The dead ends that it would use up."""
        return {self.tip, node_at(self.path[-1])} if self.is_pair else {self.tip}


def context_m(reach_m: float) -> float:
    """Return how far from a dead end the network can make a difference to its candidates."""
    return 3 * reach_m + _DETOUR_M


def voting_scale_m(reach_m: float) -> float:
    """Return the scale, sigma, at which votes reach across the longest gap."""
    return 0.7 * reach_m


def candidates_from(tip: Node, network: NetworkPoints, reach_m: float) -> list[Candidate]:
    """Return the two most salient dead ends, and then the two most salient sides of roads, ahead of a dead end."""
    points = _points_ahead(tip, network, reach_m)
    if not len(points):
        return []
    sigma = voting_scale_m(reach_m)
    return _to_dead_ends(tip, points, network, sigma) + _to_sides(tip, points, network, sigma)


def _points_ahead(tip: Node, network: NetworkPoints, reach_m: float) -> Array:
    """Return the points within reach ahead of a dead end that the network offers no short way to."""
    near = np.array(network.tree.query_ball_point(tip, reach_m, return_sorted=True))
    offsets = network.xy[near] - tip
    gaps_m = np.hypot(*offsets.T)
    ahead = (offsets @ network.outward(tip) > np.cos(np.radians(_CONE_DEG)) * gaps_m) & (gaps_m > 0)
    near, gaps_m = near[ahead], gaps_m[ahead]
    detours_m = network.detours(tip, near, limit=context_m(reach_m))
    return np.asarray(near[detours_m > _DETOUR_FACTOR * gaps_m + _DETOUR_M])


def _to_dead_ends(tip: Node, points: Array, network: NetworkPoints, sigma: float) -> list[Candidate]:
    """Rank the dead ends that face this one by the stick saliency that the two cast halfway between them."""
    ends_an_edge = (network.index[points] == 0) | (network.index[points] == network.last[points])
    pairs = []
    for point in filter(network.is_dead_end, points[ends_an_edge].tolist()):
        other = node_at(network.xy[point])
        ends = np.array([tip, other])
        outward = np.array([network.outward(tip), network.outward(other)])
        faces_back = outward[1] @ polylines.unit(ends[0] - ends[1]) > 0
        if faces_back:
            votes = stick_votes(ends, outward, ends.mean(0, keepdims=True), sigma, cone_deg=90)
            stick_per_voter = saliency(votes).stick.item() / 2
            pairs.append(Candidate(tip, point, ends, outward, stick_per_voter, network.stem_m(tip)))
    return sorted(pairs, key=lambda pair: -pair.saliency)[:_BEST]


def _to_sides(tip: Node, points: Array, network: NetworkPoints, sigma: float) -> list[Candidate]:
    """Rank the sides of roads by ball saliency, which is high where the dead end's vote crosses the road."""
    outward = network.outward(tip)[None]
    votes = stick_votes(np.array([tip]), outward, network.xy[points], sigma, _CONE_DEG)
    ball = saliency(votes + stick_tensors(network.directions(points))).ball
    xx, _, yy = votes.T
    ranked = np.argsort(-(ball + _VOTE_WEIGHT * (xx + yy)), kind="stable")
    _, first_of_each_edge = np.unique(network.edge[points[ranked]], return_index=True)
    sides = []
    for best in ranked[np.sort(first_of_each_edge)[:_BEST]]:
        point = network.snapped(int(points[best]))
        if not network.is_dead_end(point):
            ends = np.array([tip, network.xy[point]])
            sides.append(Candidate(tip, point, ends, outward, float(ball[best]), network.stem_m(tip)))
    return sides
