"""Places where three or more streets meet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

from roadcore.arrays import Array, Mask
from roadcore.graph import polylines
from roadcore.graph.network import Graph, Node
from roadcore.graph.tags import name_codes
from roadcore.indicators.divided import CARRIAGEWAY, SIDE_LANE, WIDEST_RATIO
from roadcore.indicators.interchanges import Interchange, chains, interchanges, junction_ends, remove_slip_lanes
from roadcore.settings import Indicators

_Core = tuple[Node, ...]
_ROUNDABOUT_M = 260
_ROUNDNESS = 0.92
_LOOP_M, _ISLAND_M = 200, 110
"""The longest way round a turning loop, and round an island. A triangle of that size has no room for a plot."""
_SAME_ARM = np.cos(np.radians(40))
_ACROSS = 0.8
"""A link runs across a road if the cosine between them is less than this."""
_STRAIGHT = 1.1
"""A link is straight if it is at most this many times as long as the distance between its ends."""
_SHORT_ARM_M = 40
_REACH = 1.5
"""A cluster reaches this many times `merge_m` from its first node, which takes in the far corner of a square."""


class _Arm(NamedTuple):
    """An edge, and the direction in which it leaves a junction."""

    edge: int
    direction: Array


class _Junction(NamedTuple):
    """The nodes that make one intersection, and the number of streets that leave it."""

    nodes: list[Node]
    arms: int


class _Face(NamedTuple):
    """Ground that some edges enclose."""

    edges: list[int]
    around_m: float
    area_m2: float

    @property
    def is_round(self) -> bool:
        return 4 * np.pi * self.area_m2 > _ROUNDNESS * self.around_m**2

    def is_island_in(self, graph: Graph) -> bool:
        """Tell a turning loop, or an island where up to three streets meet, from a small block."""
        if not all(edge in graph.edges for edge in self.edges):
            return False
        junctions = {node for edge in self.edges for node in graph.ends(edge) if graph.degree(node) > 2}
        return self.around_m <= {1: _LOOP_M, 2: _ISLAND_M, 3: _ISLAND_M}.get(len(junctions), 0)


@dataclass(frozen=True)
class _Network:
    """The streets as a graph, whose edges are numbered as the streets are, and what is known of each."""

    graph: Graph
    divided: Array
    is_oneway: Mask
    road: Array
    """Equal for streets of one name or number, and -1 for those with neither."""

    def is_carriageway(self, edge: int) -> bool:
        return bool(self.divided[edge] > 0.5 * CARRIAGEWAY)

    def is_side_lane(self, edge: int) -> bool:
        return bool(self.divided[edge] > (CARRIAGEWAY + SIDE_LANE) / 2)

    def may_be_half(self, edge: int) -> bool:
        """Tell whether an edge may be one of two that are a street: divided in part, or one side of an island."""
        is_short_oneway = self.is_oneway[edge] and self.graph.lengths[edge] < _SHORT_ARM_M
        return bool(self.divided[edge] > 0.2 * CARRIAGEWAY or is_short_oneway)

    def are_one_street(self, one: _Arm, other: _Arm) -> bool:
        """Tell whether two arms leave side by side. If their names differ, they are a fork of two streets."""
        names = {self.road[one.edge], self.road[other.edge]} - {-1}
        return len(names) < 2 and bool(one.direction @ other.direction > _SAME_ARM)


def find_intersections(streets: gpd.GeoDataFrame, divided: Array, settings: Indicators) -> gpd.GeoDataFrame:
    """Return one point for each intersection, with the number of `streets` that meet and of `nodes` merged.

    Streets meet only where they share an end, so a bridge is none. Junction nodes are merged when a street
    of `merge_m` or less links them, when they lie on one roundabout, or across the medians of a divided road.
    So are those around a small island, which makes a turning loop a dead end.
    The ends of a slip lane are no junctions, and an interchange counts where its ramps meet streets, or else once.
    `divided` is the streets' `divided_share`.
    """
    graph = Graph.of(streets.geometry.to_numpy())
    remove_slip_lanes(graph, streets, settings)
    tags = streets.reindex(columns=["oneway", "junction", "ref"]).astype("str")
    is_oneway = tags["oneway"].isin(["yes", "-1"]).to_numpy() & bool(settings.divided_m)
    names, refs = name_codes(streets), pd.factorize(tags["ref"])[0]
    roads = np.where((names < 0) & (refs >= 0), len(streets) + refs, names)
    network = _Network(graph, divided, is_oneway, roads)
    faces = _small_faces(streets.geometry.to_numpy())
    rings = set(np.flatnonzero(tags["junction"].isin(["roundabout", "circular"])).tolist())
    rings.update(edge for face in faces if face.is_round for edge in face.edges)
    islands = {
        edge
        for face in faces
        if settings.merge_m and settings.slip_m and face.is_island_in(graph)
        for edge in face.edges
    }
    inner = _inner_edges(network, rings & set(graph.edges) if settings.merge_roundabouts else set(), islands, settings)
    groups = [{node for edge in group for node in graph.ends(edge)} for group in graph.components(inner)]
    grouped = set().union(*groups)
    groups += [{node} for node, edges in graph.nodes.items() if len(edges) > 2 and node not in grouped]
    junctions = [
        _Junction(nodes, arms)
        for group in groups
        if (nodes := sorted(node for node in group if graph.degree(node) > 2))
        and (arms := _count_arms(network, group, inner)) > 2
    ]
    if settings.slip_m and settings.merge_m:
        junctions = _with_interchanges_merged(junctions, interchanges(graph, streets, rings))
    rows = [(*np.mean(nodes, 0), arms, len(nodes)) for nodes, arms in junctions]
    table = np.array(sorted(rows)).reshape(-1, 4)
    counts = {"streets": table[:, 2].astype(int), "nodes": table[:, 3].astype(int)}
    return gpd.GeoDataFrame(counts, geometry=shapely.points(table[:, :2]), crs=streets.crs)


def _with_interchanges_merged(junctions: list[_Junction], found: Iterable[Interchange]) -> list[_Junction]:
    """Drop the gores of each interchange, but for those that stand for it."""
    number_at = {node: number for number, junction in enumerate(junctions) for node in junction.nodes}
    dropped: set[int] = set()
    for interchange in found:
        own = sorted({number_at[node] for node in interchange.gores | interchange.terminals if node in number_at})
        gores = [junctions[number].nodes[0] for number in own if interchange.gores.issuperset(junctions[number].nodes)]
        counted = [junctions[number].nodes[0] for number in own if junctions[number].nodes[0] not in gores]
        dropped |= {number_at[gore] for gore in set(gores) - set(interchange.standing_for_gores(gores, counted))}
    return [junction for number, junction in enumerate(junctions) if number not in dropped]


def _inner_edges(network: _Network, rings: set[int], islands: set[int], settings: Indicators) -> set[int]:
    """Return the edges that lie inside an intersection: rings, the sides of islands, and short links."""
    graph, bound, short = network.graph, rings | islands, []
    ring_nodes = {node for edge in rings for node in graph.ends(edge)}
    for chain in chains(graph):
        if ends := junction_ends(graph, chain):
            size = sum(graph.lengths[edge] for edge in chain)
            is_fork = size <= settings.divided_m and _forks_into_ring(graph, ends, ring_nodes)
            if is_fork or _spans_median(network, chain, ends, size, settings.divided_m):
                bound.update(chain)
            elif size <= settings.merge_m:
                short.append((chain, ends))
    return inner_edges(graph, bound, short, settings.merge_m)


def _forks_into_ring(graph: Graph, ends: list[Node], ring_nodes: set[Node]) -> bool:
    """Tell whether a road splits at one of two ends into the entry and the exit of a roundabout at the other."""
    outer = [node for node in ends if node not in ring_nodes]
    return len(outer) == 1 and sum(bool(ring_nodes & set(graph.ends(edge))) for edge in graph.nodes[outer[0]]) > 1


def _spans_median(network: _Network, chain: list[int], ends: list[Node], size_m: float, divided_m: float) -> bool:
    """Tell whether a link runs across a divided road from one of its carriageways or side lanes to the next.

    A link longer than `divided_m` must be straight and have the same road at both ends, or it could be a block
    between two roads.
    """
    is_straight = size_m <= _STRAIGHT * polylines.length(np.array(ends))
    if size_m > (WIDEST_RATIO if is_straight else 1) * divided_m:
        return False
    graph, across = network.graph, polylines.unit(np.subtract(ends[0], ends[1]))
    if not any(network.is_carriageway(edge) for node in ends for edge in graph.nodes[node] if edge not in chain):
        return False
    here, there = (
        [
            edge
            for edge in graph.nodes[node]
            if edge not in chain and abs(polylines.heading(graph.leaving(node, edge), 15) @ across) < _ACROSS
        ]
        for node in ends
    )
    for one in here:
        for other in there:
            is_one_road = network.road[one] == network.road[other] >= 0
            are_divided = network.is_carriageway(one) and network.is_carriageway(other)
            has_side_lane = network.is_side_lane(one) or network.is_side_lane(other)
            if (are_divided and (size_m <= divided_m or is_one_road)) or (has_side_lane and is_one_road):
                return True
    return False


def _count_arms(network: _Network, group: set[Node], inner: set[int]) -> int:
    """Count the streets that leave a junction. Carriageways and side lanes that leave side by side are one."""
    graph = network.graph
    exits = [
        (node, edge)
        for node in sorted(group)
        for edge in graph.nodes[node]
        if edge not in inner and not (graph.lengths[edge] < _SHORT_ARM_M and set(graph.ends(edge)) <= group)
    ]
    if not any(network.may_be_half(edge) for _, edge in exits):
        return len(exits)
    leaving = [_Arm(edge, polylines.heading(graph.leaving(node, edge), 25)) for node, edge in exits]
    arms: list[_Arm] = []
    unpaired: list[_Arm] = []
    # Side lanes come last, to join an arm that is there. Otherwise the order is by direction, and not the file's.
    for arm in sorted(leaving, key=lambda arm: (network.is_side_lane(arm.edge), *arm.direction.round(3))):
        if network.is_side_lane(arm.edge):
            if any(network.are_one_street(arm, other) for other in arms):
                continue
        elif network.may_be_half(arm.edge):
            twin = next((index for index, other in enumerate(unpaired) if network.are_one_street(arm, other)), None)
            if twin is not None:
                del unpaired[twin]
                continue
            unpaired.append(arm)
        arms.append(arm)
    return len(arms)


def _small_faces(lines: Array) -> list[_Face]:
    short = np.flatnonzero(shapely.length(lines) < _ROUNDABOUT_M)
    faces = shapely.get_parts(shapely.polygonize(lines[short]))
    faces = faces[shapely.length(faces) < _ROUNDABOUT_M]
    face, edge = shapely.STRtree(lines[short]).query(faces, predicate="covers")
    edges = np.split(short[edge], np.searchsorted(face, np.arange(1, len(faces))))
    return [_Face(own.tolist(), shape.length, shape.area) for own, shape in zip(edges, faces, strict=False)]


def inner_edges(
    graph: Graph, bound: set[int], links: Iterable[tuple[list[int], list[Node]]], merge_m: float
) -> set[int]:
    """Return the edges that lie inside an intersection.

    The `bound` ones always do, as a roundabout's ring does, and each connected set of them is a core. Any other
    junction is a core by itself. `links` are the short chains of edges between junctions, each with its two ends. Such
    a link lies inside an intersection if the cores at its ends fall into one cluster.
    """
    core_of: dict[Node, _Core] = {}
    for edges in graph.components(bound):
        nodes = tuple(sorted({node for edge in edges for node in graph.ends(edge)}))
        core_of |= dict.fromkeys(nodes, nodes)
    between = [(chain, core_of.get(one, (one,)), core_of.get(other, (other,))) for chain, (one, other) in links]
    pairs = [(one, other) for _, one, other in between if one != other]
    cluster_of = {core: cluster[0] for cluster in _clusters(pairs, _REACH * merge_m) for core in cluster}
    inside = [chain for chain, one, other in between if cluster_of.get(one) == cluster_of.get(other)]
    return bound.union(*inside)


def _clusters(pairs: list[tuple[_Core, _Core]], reach_m: float) -> Iterator[list[_Core]]:
    """Grow each cluster from the largest core that is left or, among equals, from the end of a row."""
    if not pairs:
        return
    import networkx as nx

    cores = nx.Graph(pairs)
    for component in list(nx.connected_components(cores)):
        left = cores.subgraph(component).copy()
        while left:
            seed = min(left, key=lambda core: (-len(core), left.degree[core], core))
            cluster = [seed]
            for core in cluster:
                fresh = [other for other in left[core] if other not in cluster]
                cluster += [other for other in fresh if cdist(np.array(seed), np.array(other)).min() <= reach_m]
            left.remove_nodes_from(cluster)
            yield cluster
