"""Which plots to check.

The ground is cut into squares of 10 ha, the size of UN-Habitat's sample circles. Squares, unlike circles, neither
overlap nor leave gaps, so the interval closes as they run out. They are lined up along a Hilbert curve, each taking a
length in step with the error that it is likely to hold, and are hit by a scrambled van der Corput sequence (the first
dimension of Halton's). However many plots are drawn, they are then spread evenly, and more can be added later. This is
the design known as generalised random tessellation stratified sampling.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.audit.expectation import SettlementHints, street_shortfall, usual_density
from roadcore.geo import polygons_only, project
from roadcore.indicators.amounts import total_within

_LARGEST_SIDE_M, _SMALLEST_SIDE_M = 316.0, 100.0
_FEWEST_CELLS = 48
"""A small place gets smaller plots, so that a sample of them is still a sample."""
_LEAST_M2 = 1.0
_SHARES = (0.4, 0.3, 0.3)
"""How much of a cell's chance follows its area, its length of street, and its length of doubtful street."""
_LACK_TO_SPREAD, _MOST_ODDS = 6.0, 1.0
"""A metre of doubt about what is lacking is this many times as uncertain as one that is counted. All such metres
together get up to this many draws for each ordinary one."""
_POINTS_PER_CELL = 8


def plot_side_m(ground: BaseGeometry) -> float:
    """Return the side of the plots for some ground in metres."""
    return float(np.clip(np.sqrt(ground.area / _FEWEST_CELLS), _SMALLEST_SIDE_M, _LARGEST_SIDE_M).round())


def lattice_cells(ground: BaseGeometry, crs: str, lattice_crs: str, side_m: float) -> gpd.GeoDataFrame:
    """Return the ground, which is in `crs`, cut by a lattice. The index is each cell's column and row."""
    parts = shapely.get_parts(project(ground, crs, lattice_crs))
    spans = np.unique(np.floor(shapely.bounds(parts[~shapely.is_empty(parts)]) / side_m).astype(int), axis=0)
    places = sorted({(x, y) for x0, y0, x1, y1 in spans for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)})
    left, bottom = np.reshape(places, (-1, 2)).T * side_m
    shapes = project(shapely.box(left, bottom, left + side_m, bottom + side_m), lattice_crs, crs)
    shapely.prepare(ground)
    at_edge = ~shapely.contains(ground, shapes)
    shapes[at_edge] = polygons_only(shapely.intersection(shapes[at_edge], ground))
    cells = gpd.GeoDataFrame(geometry=shapes, crs=crs).set_axis(pd.MultiIndex.from_tuples(places, names=[None, None]))
    return cells[cells.area > _LEAST_M2]


def cell_weights(
    cells: gpd.GeoDataFrame, streets: gpd.GeoDataFrame, settlement: SettlementHints | None = None
) -> Array:
    """Return each cell's chance of being drawn first, in step with how wrong its count may be.

    Every cell has a chance for its area, its street and its doubtful street. One that seems to lack street has more.
    It either holds a settlement or does not, so the spread of its error goes as the square root of that lack.
    """
    belief = streets.reindex(columns=["confidence", "seen_share"]).astype(float).min(axis=1).fillna(1).to_numpy()
    along = np.column_stack([np.ones(len(streets)), 1 - belief])
    street_m, doubtful_m = total_within(streets.geometry.to_numpy(), cells.geometry.to_numpy(), along).T
    area_m2 = cells.area.to_numpy()
    measures = np.array([area_m2, street_m, doubtful_m])
    ordinary = _SHARES @ (measures / np.maximum(measures.sum(1, keepdims=True), 1e-9))
    lacking_m = street_shortfall(cells, street_m, settlement or SettlementHints()).amount
    doubt_m = np.sqrt(lacking_m * usual_density(street_m, area_m2) * area_m2)
    odds = min(_LACK_TO_SPREAD * doubt_m.sum() / max(street_m.sum(), 1e-9), _MOST_ODDS)
    weights = ordinary / ordinary.sum() + odds * doubt_m / max(doubt_m.sum(), 1e-9)
    return np.asarray(weights / weights.sum())


def drawing_order(cells: gpd.GeoDataFrame, weights: Array, seed: int) -> Array:
    """Return the positions of all the cells, in the order in which they become plots."""
    rng = np.random.default_rng(seed)
    left, bottom, right, top = cells.total_bounds
    side = max(right - left, top - bottom)  # the curve is stretched over its bounds, so they must be square
    lined_up = np.argsort(cells.hilbert_distance((left, bottom, left + side, bottom + side)).to_numpy(), kind="stable")
    ends = np.cumsum(weights[lined_up]) / weights.sum()
    hit = lined_up[np.searchsorted(ends, _even_points(_POINTS_PER_CELL * len(cells), rng)).clip(max=len(cells) - 1)]
    return np.asarray(pd.unique(np.concatenate([hit, rng.permutation(len(cells))])))


def _even_points(count: int, rng: np.random.Generator) -> Array:
    """Return random points from 0 to 1, of which the first 2, 4, 8 and so on lie one in each half, quarter or eighth.

    >>> sorted((_even_points(8, np.random.default_rng(1)) * 8).astype(int).tolist())
    [0, 1, 2, 3, 4, 5, 6, 7]
    """
    points = rng.random(1)
    while len(points) < count:
        parts = 2 * len(points)
        empty_halves = (points * parts).astype(int) ^ 1
        points = np.concatenate([points, rng.permutation((empty_halves + rng.random(len(points))) / parts)])
    return points
