"""Where a dead end might go on to: another dead end, or the side of a road."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.gaps.tensor_voting import saliency, stick_votes
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node, node_at

_CONE_DEG = 70
_LOOK_BACK_M = 12
_SNAP_POINTS = 6


@dataclass(frozen=True)
class Candidate:
    """A possible join from the dead end `tip` to point number `target` of the network."""

    tip: Node
    target: int
    ends: Array
    outward: Array
    """The direction in which each dead end points: one row for a side, two for a pair of dead ends."""
    saliency: float
    stem_m: float
    """Length of the edge that ends at the tip."""

    @property
    def length_m(self) -> float:
        """The straight distance across the gap."""
        return float(np.hypot(*(self.ends[1] - self.ends[0])))

    @property
    def turn_deg(self) -> float:
        """The sharpest turn that a dead end must make to point across the gap."""
        across = polylines.unit(self.ends[::-1] - self.ends)[: len(self.outward)]
        return float(np.degrees(np.arccos(np.clip((across * self.outward).sum(1).min(), -1, 1))))


class NetworkPoints:
    """Every point of a graph, indexed by place."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        sizes = [len(points) for points in graph.edges.values()]
        self.xy = np.vstack(list(graph.edges.values()))
        self.edge = np.repeat(list(graph.edges), sizes)
        self.index = np.concatenate([np.arange(size) for size in sizes])
        self.last = np.repeat(sizes, sizes) - 1
        self.tree = KDTree(self.xy)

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

    def outward(self, tip: Node) -> Array:
        """Return the direction in which a dead end points."""
        return -polylines.heading(self.graph.leaving(tip, self.graph.nodes[tip][0]), _LOOK_BACK_M)


def candidates_from(tip: Node, network: NetworkPoints, reach_m: float) -> Iterator[Candidate]:
    """Yield the two most salient dead ends and the two most salient sides ahead of a dead end."""
    graph, start, outward = network.graph, np.array(tip), network.outward(tip)
    near = np.array(network.tree.query_ball_point(start, reach_m, return_sorted=True))
    offsets = network.xy[near] - start
    gaps = np.hypot(*offsets.T)
    ahead = (offsets @ outward > np.cos(np.radians(_CONE_DEG)) * gaps) & (gaps > 0)
    near, gaps = near[ahead], gaps[ahead]
    near = near[network.detours(tip, near, 3 * reach_m + 20) > 2.5 * gaps + 20]  # a join must save a way round
    if not len(near):
        return
    sigma, stem_m = 0.7 * reach_m, graph.lengths[graph.nodes[tip][0]]
    votes = stick_votes(start[None], outward[None], network.xy[near], sigma, _CONE_DEG)
    at_end = (network.index[near] == 0) | (network.index[near] == network.last[near])
    pairs = []
    for point in near[at_end]:
        if graph.degree(other := node_at(network.xy[point])) == 1:
            ends, tangents = np.array([tip, other]), np.array([outward, network.outward(other)])
            if tangents[1] @ polylines.unit(ends[0] - ends[1]) > 0:
                stick = saliency(stick_votes(ends, tangents, ends.mean(0, keepdims=True), sigma, 90))[0][0] / 2
                pairs.append(Candidate(tip, int(point), ends, tangents, float(stick), stem_m))
    yield from sorted(pairs, key=lambda pair: -pair.saliency)[:2]
    # A side road is a ball: the dead end's vote crosses the road's own direction.
    own = polylines.unit(
        network.xy[near + (network.index[near] < network.last[near])] - network.xy[near - (network.index[near] > 0)]
    )
    ball = saliency(votes + np.column_stack([own[:, 0] ** 2, own.prod(1), own[:, 1] ** 2]))[1]
    score = ball + 0.5 * votes[:, [0, 2]].sum(1)
    order = np.argsort(-score, kind="stable")
    for best in order[np.sort(np.unique(network.edge[near[order]], return_index=True)[1])[:2]]:
        point = network.snapped(int(near[best]))
        if graph.degree(node_at(network.xy[point])) != 1:
            yield Candidate(tip, point, np.array([tip, network.xy[point]]), outward[None], float(ball[best]), stem_m)
