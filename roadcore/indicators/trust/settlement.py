"""Sets the streets beside where people live: buildings and people far from any street, and open country."""

import geopandas as gpd
import numpy as np
import shapely
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import stations
from roadcore.indicators.trust.marks import Marks, is_far_from
from roadcore.sources.people.urbanisation import THRESHOLDS

FAR_M = 100.0
"""In towns whose maps are sound, hardly a building lies farther than this from a street or a mapped way."""
LATTICE_M = 100.0
_SURROUNDINGS_M = 250.0
_RURAL_KM_PER_KM2 = 4.0
"""Ground with less street than this around it is open country. The sparsest suburbs have about twice as much."""
_STEP_M = 25.0
_MOST_CELLS = 50


def far_buildings(buildings: Array, ways: Array) -> Marks:
    """Mark the buildings, given as (n, 2) points, that no way comes near."""
    return Marks.at(buildings[is_far_from(buildings, ways, FAR_M)])


def far_people(cells: gpd.GeoDataFrame, ways: Array) -> Marks:
    """Mark the people in the cells that no way comes near. Nothing is known of where in its cell a person lives."""
    middles = shapely.get_coordinates(cells.centroid)
    half_diagonal_m = np.sqrt(cells.area.to_numpy() / 2)
    return Marks.at(middles, cells["people"].to_numpy() * is_far_from(middles, ways, FAR_M + half_diagonal_m))


def lattice_on(ground: BaseGeometry) -> Array:
    """Return points 100 m apart all over some ground, each of which stands for a hectare."""
    rows = [np.empty((0, 2))]
    for part in shapely.get_parts(ground):
        if part.area:
            low, high = np.reshape(part.bounds, (2, 2)) // LATTICE_M
            x, y = (np.ravel(axis + 0.5) * LATTICE_M for axis in np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1])
            rows.append(np.column_stack([x, y])[shapely.contains_xy(part, x, y)])
    return np.concatenate(rows)


def is_open_country(points: Array, streets: gpd.GeoDataFrame, people: gpd.GeoDataFrame | None = None) -> Mask:
    """Mark the points around which there is little street or, by a raster's cells, too few people for a town."""
    has_few_streets = _has_few_streets(points, streets)
    if people is None or not len(points):
        return has_few_streets
    middles, km2 = shapely.get_coordinates(people.centroid), people.area.to_numpy() / 1e6
    # The cells around a point make up about a square kilometre. Where there is no data, nothing is said.
    count = int(np.clip(1 / np.median(km2), 1, min(_MOST_CELLS, len(km2))))
    distance_m, near = KDTree(middles).query(points, list(range(1, count + 1)))
    has_data = distance_m[:, 0] < np.sqrt(np.median(km2)) * 1000
    density = people["people"].to_numpy()[near].sum(axis=1) / km2[near].sum(axis=1)
    return np.asarray(has_few_streets | (has_data & (density < THRESHOLDS["cluster"].density)))


def is_fringe(points: Array, is_open: Mask, streets: gpd.GeoDataFrame) -> Mask:
    """Mark the lattice's points that no streets enclose, in or beside open country. A park in a town is enclosed."""
    if not is_open.any():
        return is_open
    on_street = stations(streets.geometry.to_numpy(), _STEP_M).xy
    cells = (np.concatenate([points, on_street]) // LATTICE_M).astype(int)
    cells -= cells.min(axis=0)
    has_street = np.zeros(cells.max(axis=0) + 1, bool)
    has_street[tuple(cells[len(points) :].T)] = True
    is_enclosed = np.asarray(binary_fill_holes(has_street))[tuple(cells[: len(points)].T)]
    return np.asarray(~is_enclosed & (KDTree(points[is_open]).query(points)[0] <= _SURROUNDINGS_M))


def _has_few_streets(points: Array, streets: gpd.GeoDataFrame) -> Mask:
    along = stations(streets.geometry.to_numpy(), _STEP_M)
    if not len(along.xy) or not len(points):
        return np.ones(len(points), bool)
    near = KDTree(along.xy).query_ball_point(points, _SURROUNDINGS_M, return_length=True)
    return np.asarray(near * along.span.mean() / 1000 < _RURAL_KM_PER_KM2 * np.pi * (_SURROUNDINGS_M / 1000) ** 2)
