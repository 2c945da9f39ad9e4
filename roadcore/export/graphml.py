"""GraphML that OSMnx loads and routes on."""

from pathlib import Path

import geopandas as gpd
import networkx as nx
import pandas as pd

from roadcore.geo import WGS84

_KEPT = ("street_id", "name", "ref", "lanes", "bridge", "tunnel", "junction", "width_m", "source")


def write_graphml(path: Path, streets: gpd.GeoDataFrame, credit: str) -> None:
    """Write a directed graph in degrees. A two-way street is two edges; a street that OSM lacks has a negative id."""
    import osmnx

    graph = nx.MultiDiGraph(crs=WGS84.lower(), simplified=True, attribution=credit, created_with="roadcore")
    numbers: dict[tuple[float, ...], int] = {}
    for row in streets.to_crs(WGS84).to_dict("records"):
        line, one_way = row["geometry"], row["oneway"] in ("yes", "-1")
        ends = [numbers.setdefault(point, len(numbers) + 1) for point in (line.coords[0], line.coords[-1])]
        for node, (x, y) in zip(ends, (line.coords[0], line.coords[-1]), strict=True):
            graph.add_node(node, x=x, y=y, street_count=graph.nodes.get(node, {}).get("street_count", 0) + 1)
        edge = {name: row[name] for name in _KEPT if pd.notna(row[name])} | {
            "osmid": int(row["osm_id"]) if pd.notna(row["osm_id"]) else -row["street_id"],
            "highway": row["highway"] if pd.notna(row["highway"]) else "road",
            "length": row["length_m"],
            "oneway": one_way,
        }
        if row["oneway"] != "-1":
            graph.add_edge(ends[0], ends[1], **edge, reversed=False, geometry=line)
        if row["oneway"] != "yes":
            graph.add_edge(ends[1], ends[0], **edge, reversed=True, geometry=line.reverse())
    osmnx.save_graphml(graph, path)
