"""Streets as OSMnx graphs."""

import json
from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from roadcore.geo import WGS84

_KEPT = ("street_id", "name", "ref", "lanes", "bridge", "tunnel", "junction", "width_m", "source")
_KEPT_TAGS = ("maxspeed", "access", "service")
_SAME_NODE_M = 0.001


def to_graph(streets: gpd.GeoDataFrame, credit: str, ways: gpd.GeoDataFrame | None = None) -> "nx.MultiDiGraph[int]":
    """Return a run's `streets` layer as a directed graph in degrees, on which OSMnx routes and plots.

    A two-way street is two edges. A street that OSM lacks has a negative `osmid`. If the map's `ways` have node ids,
    the graph's nodes have them too, and a node that OSM lacks has a negative one.
    """
    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph(
        crs=WGS84.lower(), simplified=True, attribution=credit, created_with="roadcore"
    )
    numbers = _node_ids(streets, ways)

    def node_at(place: tuple[float, ...], point: tuple[float, ...]) -> int:
        node = numbers[place]
        streets_so_far = graph.nodes[node]["street_count"] if node in graph else 0
        graph.add_node(node, x=point[0], y=point[1], street_count=streets_so_far + 1)
        return node

    for street, in_metres in zip(streets.to_crs(WGS84).to_dict("records"), streets.geometry, strict=True):
        line = street["geometry"]
        first, last = (node_at(in_metres.coords[end], line.coords[end]) for end in (0, -1))
        if street["oneway"] != "-1":
            graph.add_edge(first, last, **_edge_data(street), reversed=False, geometry=line)
        if street["oneway"] != "yes":
            graph.add_edge(last, first, **_edge_data(street), reversed=True, geometry=line.reverse())
    return graph


def _node_ids(streets: gpd.GeoDataFrame, ways: gpd.GeoDataFrame | None) -> dict[tuple[float, ...], int]:
    """Number the places where streets end."""
    places = list(dict.fromkeys(line.coords[end] for line in streets.geometry for end in (0, -1)))
    if ways is not None:
        ways = ways[ways["highway"].notna() & (ways["nodes"].map(len) == ways.count_coordinates())]
    if ways is None or ways.empty or not places:
        return {place: number for number, place in enumerate(places, 1)}
    distance_m, vertex = KDTree(ways.get_coordinates()).query(places, distance_upper_bound=_SAME_NODE_M)
    osm_ids = pd.Series(np.append(np.concatenate(ways["nodes"].to_numpy()), 0)[vertex])
    is_osm = np.isfinite(distance_m) & (osm_ids > 0) & ~osm_ids.duplicated()
    new_ids = -1 - np.arange(len(places))
    return dict(zip(places, np.where(is_osm, osm_ids, new_ids).tolist(), strict=True))


def _edge_data(street: dict[Hashable, Any]) -> dict[str, Any]:
    tags = json.loads(street["tags"]) if pd.notna(street["tags"]) else {}
    columns = {name: street[name] for name in _KEPT if pd.notna(street[name])}
    return (
        columns
        | {name: tags[name] for name in _KEPT_TAGS if name in tags}
        | {
            "osmid": int(street["osm_id"]) if pd.notna(street["osm_id"]) else -street["street_id"],
            "highway": street["highway"] if pd.notna(street["highway"]) else "road",
            "length": street["length_m"],
            "oneway": street["oneway"] in ("yes", "-1"),
        }
    )
