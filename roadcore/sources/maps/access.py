"""Finds the alleys, paths and tracks that are the only access to buildings or people, and so are streets.

A home that lies far from every street is reached by the lane nearest to it, and from there by the shortest way out to a
street. A stretch of lane counts if such homes line it, or if it is on the way out for a few of them.
"""

from itertools import groupby

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from roadcore.arrays import Array, Mask, is_in_the_open
from roadcore.geo import as_points
from roadcore.graph.matching import is_far_from
from roadcore.graph.polylines import as_complex
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import is_closed, is_lane, is_street
from roadcore.sources.population.settlement import Settlement

_BEHIND_M = 50.0
"""A building within this of a street may front on it. So the back alleys of ordinary blocks are no only access."""
_BESIDE_M, _NEARLY_AS_NEAR_M = 30.0, 15.0
_FEWEST_HOMES, _M_A_HOME = 3, 50.0
_AT_A_STREET_M = 2.0
_COARSEST_CELL_M, _LEAST_PER_KM2 = 260.0, 1500
"""A coarser raster cannot tell homes from the woods beside them."""
_HOMES_APART_M, _UNMAPPED_M = 25.0, 500.0


def sort_ways(
    ways: gpd.GeoDataFrame, rules: Indicators, settlement: Settlement, parks: Array
) -> tuple[gpd.GeoDataFrame, Mask]:
    """Return a map's ways, and which of them are streets. A lane that counts only in part is cut in pieces.

    Args:
        ways: In a metric CRS, as are the others.
        rules: The classes that are streets, and whether `access_lanes` count too.
        settlement: The buildings and the people.
        parks: Polygons of open space, whose paths never count.
    """
    street, lines = is_street(ways, rules), ways.geometry.to_numpy()
    may_count = is_lane(ways) & ~street & ~is_closed(ways) & is_in_the_open(ways)
    if not rules.access_lanes or not may_count.any() or not len(homes := _far_homes(settlement, lines[street])):
        return ways, street
    passable = np.flatnonzero(ways["highway"].notna() & ~street)
    xy, owner = shapely.get_coordinates(lines[passable], return_index=True)
    first = np.flatnonzero(owner[1:] == owner[:-1])
    ends, way = np.stack([xy[first], xy[first + 1]], axis=1), passable[owner[first]]
    counts = _gives_access(ends, homes, lines[street]) & may_count[way]
    counts[np.flatnonzero(counts)[shapely.STRtree(parks).query(as_points(ends[counts].mean(1)), "within")[0]]] = False

    is_cut = np.isin(way, way[counts])
    steps = groupby(np.flatnonzero(is_cut), key=lambda step: (way[step], counts[step]))
    runs = [(row, is_counted, list(own)) for (row, is_counted), own in steps]
    shapes = np.array([shapely.LineString([*ends[own, 0], ends[own[-1], 1]]) for _, _, own in runs], object)
    pieces = ways.iloc[[row for row, _, _ in runs]].set_geometry(shapes, crs=ways.crs)
    is_whole = ~np.isin(np.arange(len(ways)), way[counts])
    is_counted = np.array([*street[is_whole], *(is_counted for _, is_counted, _ in runs)], bool)
    return pd.concat([ways[is_whole], pieces], ignore_index=True), is_counted


def _far_homes(settlement: Settlement, streets: Array) -> Array:
    """Return the buildings that no street serves and, where none are mapped, points all over such peopled cells."""
    buildings, cells = settlement.building_xy, settlement.people
    homes = buildings[is_far_from(buildings, streets, _BEHIND_M)]
    if cells is None or (side_m := float(np.sqrt(cells.area.median()))) > _COARSEST_CELL_M:
        return homes
    middles = shapely.get_coordinates(cells[cells["people"] >= _LEAST_PER_KM2 * cells.area / 1e6].centroid)
    middles = middles[is_far_from(middles, streets, _BEHIND_M + side_m / 2)]
    middles = middles[KDTree(buildings).query(middles)[0] > _UNMAPPED_M]
    count = max(round(side_m / _HOMES_APART_M), 1)
    within_a_cell = (np.argwhere(np.ones((count, count))) + 0.5 - count / 2) * side_m / count
    return np.concatenate([homes, (middles[:, None] + within_a_cell).reshape(-1, 2)])


def _gives_access(ends: Array, homes: Array, streets: Array) -> Mask:
    """Mark the straight steps of some ways, (step, end, xy), that homes line or that lead out from them."""
    steps, points = np.asarray(shapely.linestrings(ends)), as_points(homes)
    home, step = shapely.STRtree(steps).query(points, "dwithin", _BEHIND_M)
    pairs = pd.DataFrame({"home": home, "step": step, "apart_m": shapely.distance(points[home], steps[step])})
    by_home, length_m = pairs.groupby("home")["apart_m"], shapely.length(steps)
    is_beside = pairs["apart_m"] <= np.minimum(by_home.transform("min") + _NEARLY_AS_NEAR_M, _BESIDE_M)
    is_lined = np.bincount(step[is_beside], minlength=len(steps)) >= np.maximum(_FEWEST_HOMES, length_m / _M_A_HOME)
    served = np.bincount(step[by_home.idxmin().to_numpy(int)], minlength=len(steps))

    places, nodes = np.unique(as_complex(ends), return_inverse=True)
    nodes, at = nodes.reshape(-1, 2), as_points(np.column_stack([places.real, places.imag]))
    exits = np.unique(shapely.STRtree(streets).query(at, "dwithin", _AT_A_STREET_M)[0])
    if not len(exits):
        return np.asarray(is_lined)
    links, once = np.unique(np.sort(nodes), axis=0, return_index=True)
    graph = coo_array((length_m[once], tuple(links.T)), (len(places),) * 2)
    out_m, toward, _ = dijkstra(graph, directed=False, indices=exits, min_only=True, return_predecessors=True)

    farther = nodes[np.arange(len(steps)), out_m[nodes].argmax(1)]
    users = np.bincount(farther, served, len(places))
    users[nodes[is_lined]] = np.inf
    for node in np.argsort(-out_m).tolist():
        if toward[node] >= 0:
            users[toward[node]] += users[node]
    leads_out = toward[farther] == nodes.sum(1) - farther
    return np.asarray(is_lined | (leads_out & (users[farther] >= _FEWEST_HOMES)))
