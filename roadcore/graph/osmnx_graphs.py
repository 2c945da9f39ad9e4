"""Streets as OSMnx graphs, and back."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import networkx as nx
import pandas as pd

from roadcore.errors import InputError
from roadcore.geo import WGS84

_KEPT = ("street_id", "name", "ref", "lanes", "bridge", "tunnel", "junction", "width_m", "source")


def to_graph(streets: gpd.GeoDataFrame, credit: str) -> "nx.MultiDiGraph[int]":
    """Return a run's `streets` layer as a directed graph in degrees, on which OSMnx routes and plots.

    A two-way street is two edges. A street that OSM lacks has a negative `osmid`.
    """
    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph(
        crs=WGS84.lower(), simplified=True, attribution=credit, created_with="roadcore"
    )
    numbers: dict[tuple[float, ...], int] = {}

    def node_at(point: tuple[float, ...]) -> int:
        node = numbers.setdefault(point, len(numbers) + 1)
        streets_so_far = graph.nodes[node]["street_count"] if node in graph else 0
        graph.add_node(node, x=point[0], y=point[1], street_count=streets_so_far + 1)
        return node

    for street in streets.to_crs(WGS84).to_dict("records"):
        line = street["geometry"]
        first, last = node_at(line.coords[0]), node_at(line.coords[-1])
        if street["oneway"] != "-1":
            graph.add_edge(first, last, **_edge_data(street), reversed=False, geometry=line)
        if street["oneway"] != "yes":
            graph.add_edge(last, first, **_edge_data(street), reversed=True, geometry=line.reverse())
    return graph


def _edge_data(street: dict[str, Any]) -> dict[str, Any]:
    return {name: street[name] for name in _KEPT if pd.notna(street[name])} | {
        "osmid": int(street["osm_id"]) if pd.notna(street["osm_id"]) else -street["street_id"],
        "highway": street["highway"] if pd.notna(street["highway"]) else "road",
        "length": street["length_m"],
        "oneway": street["oneway"] in ("yes", "-1"),
    }


def save_graph(graph: Any, path: Path) -> None:
    """Write an OSMnx graph, projected or not, as a GeoPackage with the layers `nodes` and `edges`."""
    import osmnx

    if not graph.is_multigraph() or "crs" not in graph.graph or not graph.edges:
        raise InputError("The graph needs edges and a `crs`, as OSMnx gives them. Make it with an osmnx.graph_from_*.")
    osmnx.save_graph_geopackage(graph, path, directed=True)
