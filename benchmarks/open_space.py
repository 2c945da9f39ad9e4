"""SDG 11.7.1 beside Cambridge's own layer, and access beside a plain calculation in networkx."""

import geopandas as gpd
import networkx as nx
import numpy as np
import shapely
from scipy.spatial import KDTree

import roadcore as rc
from benchmarks.data import DATA, print_table
from roadcore.sources.maps.read import read_map

_NOT_FOR_ALL = [5, 11, 49, 99]
"""The city's codes of cemeteries, golf courses, private fields and the rest."""
_WALK_M, _BESIDE_M = 400, 20


def plain_access(area: gpd.GeoDataFrame) -> float:
    """Return the percentage of Las Palmas' buildings in an area whose nearest node is within a walk of a space."""
    found = read_map(DATA / "extent/las_palmas/las_palmas.osm.pbf")
    ways, graph = found.ways.to_crs(area.crs), nx.Graph()
    for line in ways[ways["highway"].notna() & ~ways["highway"].str.startswith("motorway")].geometry:
        nx.add_path(graph, line.coords)
    graph = graph.subgraph(max(nx.connected_components(graph), key=len))  # as OSMnx keeps it
    nodes = list(graph)
    beside = found.spaces.to_crs(area.crs).sindex.query(shapely.points(nodes), "dwithin", distance=_BESIDE_M)[0]
    reached = nx.multi_source_dijkstra_path_length(
        graph, {nodes[number] for number in beside}, _WALK_M, lambda one, other, _: np.hypot(*np.subtract(one, other))
    )
    homes = found.building_points.to_crs(area.crs)
    nearest = KDTree(nodes).query(shapely.get_coordinates(homes[homes.within(area.union_all())]))[1]
    return 100 * float(np.mean([nodes[number] in reached for number in nearest]))


def main() -> None:
    """Print the tables."""
    folder, rows = DATA / "scenes/cambridge", {}
    official = gpd.read_file(DATA / "open_space/cambridge_official.geojson")
    mapped = gpd.read_file(DATA / "open_space/cambridge_osm_2021.geojson")
    for name, spaces in {
        "The city's layer": official,
        "Its part that is for all": official[~official["FCODE"].astype(int).isin(_NOT_FOR_ALL)],
        "OSM of 2021": mapped[mapped["kind"].isin(["park", "recreation_ground", "pitch", "playground"])],
    }.items():
        row = rc.compute_indicators(folder / "osm_2023.osm.pbf", folder / "city.geojson", open_space=spaces)
        own_ha = (spaces.to_crs(row.crs).make_valid().union_all() & row.union_all()).area / 1e4
        figures = row[["open_space_pct", "land_allocated_pct", "public_space_pct"]].iloc[0].round(1).to_dict()
        rows[name] = {
            "The layer, ha": round(own_ha),
            "Ours, ha": round((row["open_space_pct"] * row["area_km2"]).item()),
        } | figures
    print_table("Open space in Cambridge", rows)

    folder, rows = DATA / "extent/las_palmas", {}
    for name, extent in {"As drawn": "none", "Built-up": None, "GHS's urban centre": folder / "ucdb_2015.gpkg"}.items():
        row = rc.compute_indicators(folder / "las_palmas.osm.pbf", folder / "municipality.geojson", urban_extent=extent)
        figures = row[["area_km2", "urban_form_score", "public_space_pct", "open_space_access_pct"]].iloc[0].to_dict()
        rows[name] = figures | {"Access by networkx": plain_access(row)}
    print_table("Las Palmas", rows)
