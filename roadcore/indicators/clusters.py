"""Merges junction nodes that lie close together, without letting the merging chain along a street."""

from collections.abc import Iterable, Iterator

import networkx as nx
import numpy as np
from scipy.spatial.distance import cdist

from roadcore.graph.network import Graph, Node

_REACH = 1.5
"""A cluster reaches this many times `merge_m` from its first node, which takes in the far corner of a square."""


def inner_edges(
    graph: Graph, bound: set[int], links: Iterable[tuple[list[int], list[Node]]], merge_m: float
) -> set[int]:
    """Return the edges that lie inside an intersection.

    The `bound` ones always do, as a roundabout's ring does, and each connected set of them is a core. Any other
    junction is a core by itself. `links` are the short chains of edges between junctions, each with its two ends. Such
    a link lies inside an intersection if the cores at its ends fall into one cluster.
    """
    core_of: dict[Node, tuple[Node, ...]] = {}
    for edges in graph.components(bound):
        nodes = tuple(sorted({node for edge in edges for node in graph.ends(edge)}))
        core_of |= dict.fromkeys(nodes, nodes)
    between = [(chain, core_of.get(one, (one,)), core_of.get(other, (other,))) for chain, (one, other) in links]
    cores = nx.Graph((one, other) for _, one, other in between if one != other)
    cluster_of = {core: cluster[0] for cluster in _clusters(cores, _REACH * merge_m) for core in cluster}
    inside = [chain for chain, one, other in between if cluster_of.get(one) == cluster_of.get(other)]
    return bound.union(*inside)


def _clusters(cores: nx.Graph, reach_m: float) -> Iterator[list[tuple[Node, ...]]]:
    """Grow each cluster from the largest core that is left or, among equals, from the end of a row."""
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
