"""A graph of lines whose nodes are their end coordinates."""

import itertools
from collections.abc import Container, Iterable
from typing import TYPE_CHECKING

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from roadcore.arrays import Array
from roadcore.graph.polylines import as_arrays, as_shapes, heading, length

if TYPE_CHECKING:
    import networkx as nx

Node = tuple[float, float]


class Graph:
    """Edges are arrays of points. Two edges meet where their end coordinates are exactly equal.

    It is made for editing geometry, and leaves searching to networkx and SciPy. Read its three dicts freely, but
    change them only through its methods.

    Attributes:
        edges: Each edge's (n, 2) points by its number. Columns after x and y are carried along.
        lengths: Each edge's length.
        nodes: The edges that end at each node. A loop is listed twice.

    >>> graph = Graph(np.array(line) for line in ([(0, 0), (3, 0)], [(3, 0), (3, 4)], [(9, 9), (9, 8)]))
    >>> graph.components()
    [[0, 1], [2]]
    >>> graph.dissolve()
    >>> graph.lengths
    {2: 1.0, 0: 7.0}
    """

    def __init__(self, lines: Iterable[Array] = ()) -> None:
        self.edges: dict[int, Array] = {}
        self.lengths: dict[int, float] = {}
        self.nodes: dict[Node, list[int]] = {}
        self._ends: dict[int, tuple[Node, Node]] = {}
        self._ids = itertools.count()
        self._routes: nx.MultiGraph | None = None  # kept between searches, until an edge changes
        for points in lines:
            self.add(points)

    @classmethod
    def of(cls, lines: Iterable[shapely.LineString]) -> "Graph":
        """Build a graph from shapely lines. It is quicker than adding them one by one."""
        graph, shapes = cls(), np.array(list(lines), object)
        for points, metres in zip(as_arrays(shapes), shapely.length(shapes).tolist(), strict=True):
            graph._put(next(graph._ids), points, metres)
        return graph

    def lines(self) -> Array:
        """Return the edges as shapely lines, in the order of `edges`."""
        return as_shapes(list(self.edges.values()))

    def in_standard_order(self) -> list[Array]:
        """Return the edges in an order, and each in a direction, that follow from their coordinates alone.

        A ring that meets nothing begins at its westernmost point.
        """
        lines = []
        for edge, points in self.edges.items():
            first, last = self.ends(edge)
            if first == last and self.degree(first) == 2:
                start = np.lexsort(points[:-1, 1::-1].T)[0]
                points = np.vstack([points[start:-1], points[: start + 1]])
            forward, backward = points[:2, :2].tolist(), points[:-3:-1, :2].tolist()
            lines.append((forward, points) if forward <= backward else (backward, points[::-1]))
        return [points for _, points in sorted(lines, key=lambda line: line[0])]

    def add(self, points: Array, edge: int | None = None) -> int:
        """Add an edge, or put new points in the place of `edge`."""
        if edge is None:
            edge = next(self._ids)
        else:
            self.remove(edge)
        self._put(edge, points, length(points))
        return edge

    def _put(self, edge: int, points: Array, metres: float) -> None:
        self._routes = None
        self.edges[edge], self.lengths[edge] = points, metres
        self._ends[edge] = node_at(points[0]), node_at(points[-1])
        for node in self._ends[edge]:
            self.nodes.setdefault(node, []).append(edge)

    def remove(self, edge: int) -> Array:
        """Remove an edge, and any node that this leaves bare."""
        for node in self.ends(edge):
            self.nodes[node].remove(edge)
            if not self.nodes[node]:
                del self.nodes[node]
        self._routes = None
        del self.lengths[edge], self._ends[edge]
        return self.edges.pop(edge)

    def ends(self, edge: int) -> tuple[Node, Node]:
        """Return an edge's first and last node."""
        return self._ends[edge]

    def degree(self, node: Node) -> int:
        """Count the edge ends at a node."""
        return len(self.nodes.get(node, ()))

    def leaving(self, node: Node, edge: int) -> Array:
        """Return an edge's points, starting at `node`."""
        points = self.edges[edge]
        return points if self._ends[edge][0] == node else points[::-1]

    def dead_ends(self) -> list[Node]:
        """Return the nodes with one edge."""
        return [node for node, edges in self.nodes.items() if len(edges) == 1]

    def dangling_edges(self) -> list[int]:
        """Return the edges that have a dead end."""
        return [edge for edge in self.edges if any(self.degree(node) == 1 for node in self.ends(edge))]

    def dissolve(self, keep: Container[Node] = ()) -> None:
        """Join the edges at every node that has just two, but `keep`, so that edges run from junction to junction."""
        for node in list(self.nodes):
            if self.degree(node) == 2 and len(set(edges := list(self.nodes[node]))) == 2 and node not in keep:
                before, after = (self.leaving(node, edge) for edge in edges)
                self.remove(edges[1])
                self.add(np.concatenate([before[::-1], after[1:]]), edges[0])

    def strokes(self, sharpest_deg: float, over_m: float) -> list[Array]:
        """Return the lines that run on through junctions, as a street does (Thomson and Richardson 1999).

        At each node the straightest pairs of edges, by their headings `over_m`, are joined if they turn by no more than
        `sharpest_deg`.

        >>> tee = Graph(np.array(line) for line in ([(0, 0), (5, 0)], [(5, 0), (9, 1)], [(5, 0), (5, 7)]))
        >>> sorted(len(points) for points in tee.strokes(40, 10))
        [2, 3]
        """
        onward: dict[tuple[int, Node], int] = {}
        for node, edges in self.nodes.items():
            headings = {edge: heading(self.leaving(node, edge), over_m) for edge in edges if edges.count(edge) == 1}
            pairs = sorted((float(headings[a] @ headings[b]), a, b) for a, b in itertools.combinations(headings, 2))
            for cosine, one, other in pairs:
                if cosine <= -np.cos(np.radians(sharpest_deg)) and not {(one, node), (other, node)} & onward.keys():
                    onward[one, node], onward[other, node] = other, one
        tips = [(edge, node) for edge in self.edges for node in self.ends(edge)]
        left, lines = set(self.edges), []
        for first, node in sorted(tips, key=onward.__contains__):  # rings, which have no free end, come last
            parts, edge = list[Array](), first
            while edge in left:
                left.remove(edge)
                points = self.leaving(node, edge)
                parts.append(points[bool(parts) :])
                node = node_at(points[-1])
                edge = onward.get((edge, node), first)
            lines += [np.concatenate(parts)] if parts else []
        return lines

    def split(self, edge: int, indexes: Iterable[int]) -> None:
        """Make nodes of some of an edge's points."""
        points = self.remove(edge)
        for start, stop in itertools.pairwise(sorted({0, len(points) - 1, *indexes})):
            self.add(points[start : stop + 1])

    def to_networkx(self) -> "nx.MultiGraph":
        """Return a copy of how the edges are connected. Each has its number as key, and a `length`."""
        import networkx as nx  # slow to load, and a small town may never need it

        routes = nx.MultiGraph()
        for edge in self.edges:
            routes.add_edge(*self.ends(edge), key=edge, length=self.lengths[edge])
        return routes

    def reach(self, start: Node, limit: float) -> dict[Node, float]:
        """Return the distance along the edges to each node within `limit` of `start`.

        The first search after a change copies the whole graph. To search between changes, edit `to_networkx` in step.
        """
        import networkx as nx

        if self._routes is None:
            self._routes = self.to_networkx()
        return dict(nx.single_source_dijkstra_path_length(self._routes, start, limit, weight="length"))

    def components(self, among: Iterable[int] | None = None) -> list[list[int]]:
        """Group all edges, or some, by being connected. The groups, and the edges in each, are in order of number."""
        edges = sorted(self.edges if among is None else set(among))
        numbers: dict[Node, int] = {}
        ends = np.array([numbers.setdefault(node, len(numbers)) for edge in edges for node in self.ends(edge)], int)
        groups: dict[int, list[int]] = {}
        for edge, group in zip(
            edges, linked_groups(ends.reshape(-1, 2), len(numbers))[ends[::2]].tolist(), strict=True
        ):
            groups.setdefault(group, []).append(edge)
        return list(groups.values())


def node_at(point: Array) -> Node:
    """Return the node that a point is."""
    return float(point.item(0)), float(point.item(1))


def linked_groups(pairs: Array, count: int) -> Array:
    """Number the group of each of `count` things, of which some (n, 2) pairs are linked.

    >>> linked_groups(np.array([[0, 2], [3, 2]]), 4).tolist()
    [0, 1, 0, 0]
    """
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
