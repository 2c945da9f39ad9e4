"""Which plots to check.

The ground is cut into squares of 10 ha, the size of UN-Habitat's sample circles. Squares, unlike circles, neither
overlap nor leave gaps, so the interval closes as they run out. They are lined up along a Hilbert curve, each taking a
length in step with the error that it is likely to hold, and are hit by a scrambled van der Corput sequence (the first
dimension of Halton's). However many plots are drawn, they are then spread evenly, and more can be added later. This is
the design known as generalised random tessellation stratified sampling.

A settlement that the sources lack is an error that sits in a few plots, which an even sample misses. It shows as a cell
with far less street than its surroundings, its buildings or its people lead one to expect.
"""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.special import expit
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import people_in, total_within
from roadcore.arrays import Array
from roadcore.geo import polygons_only, project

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
_SURROUNDING_CELLS = 2
_LEAST_OF_USUAL = 0.5
"""However empty its surroundings, a cell might hold this share of the usual street: a settlement can be wide."""
_DESPITE_NOBODY = 0.001
"""The share of that which is still expected where the user's own buildings or people show none."""
_DESPITE_IMAGERY = {200: 0.0, 1000: 0.6}
"""The share of its surroundings' street that is still expected of a cell in which the imagery shows none, by the number
of cells. In a small place the plots are a large share of all, and to spend them on empty ground costs more than it
finds.
"""
_GROWTH, _MOST_OF_USUAL = 0.9, 4.0
"""Street length grows as this power of the buildings or the people, up to this many times the usual."""
_WELL_MAPPED = 0.7
"""A map's own buildings are a witness only if this share of the cells with the usual street has some."""
_FEWEST_ORDINARY = 5
_EVEN_ODDS_TIMES, _ODDS_SPREAD = 2.0, 0.15
"""A cell of which twice its count is expected is as likely to lack street as to be unusual. The odds grow by a factor
of e for every 15% more."""
_MOST_LACK = 1.2
"""In usual cells' street. A larger gap is more often a fault of the expectation than a denser settlement."""


class SettlementHints(NamedTuple):
    """What a run knows besides its streets: buildings and people as `read_settlement` gives them, and imagery.

    A map's own buildings tend to be missing just where its streets are.
    """

    shapes: gpd.GeoDataFrame | None = None
    has_own_buildings: bool = False
    has_imagery: bool = False


class Shortfall(NamedTuple):
    """The street that each cell seems to lack, in the unit of its count."""

    amount: Array
    sees_settlements: bool
    """Whether imagery, buildings or people would also show a settlement in a cell that has its usual share of street.
    """


def plot_side_m(extent: BaseGeometry) -> float:
    """Return the side of the plots for some ground in metres."""
    return float(np.clip(np.sqrt(extent.area / _FEWEST_CELLS), _SMALLEST_SIDE_M, _LARGEST_SIDE_M).round())


def lattice_cells(extent: BaseGeometry, crs: str, lattice_crs: str, side_m: float) -> gpd.GeoDataFrame:
    """Return the ground, which is in `crs`, cut by a lattice. The index is each cell's column and row."""
    parts = shapely.get_parts(project(extent, crs, lattice_crs))
    spans = np.unique(np.floor(shapely.bounds(parts[~shapely.is_empty(parts)]) / side_m).astype(int), axis=0)
    places = sorted({(x, y) for x0, y0, x1, y1 in spans for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)})
    left, bottom = np.reshape(places, (-1, 2)).T * side_m
    shapes = project(shapely.box(left, bottom, left + side_m, bottom + side_m), lattice_crs, crs)
    shapely.prepare(extent)
    at_edge = ~shapely.contains(extent, shapes)
    shapes[at_edge] = polygons_only(shapely.intersection(shapes[at_edge], extent))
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


def street_shortfall(cells: gpd.GeoDataFrame, counted: Array, settlement: SettlementHints) -> Shortfall:
    """Return what each of a lattice's cells seems to lack, given the street that is `counted` in each.

    That is the gap between what is expected and what is counted, times the chance that the gap is real. The chance is a
    logistic curve in the logarithm of their ratio, as buildings and people vary about the street by a factor.
    """
    area_m2 = cells.area.to_numpy()
    usual = usual_density(counted, area_m2) * area_m2
    expected, sees_settlements = _expected_street(cells, counted, settlement)
    times_counted = np.maximum(expected, 1e-9) / np.maximum(counted, 1e-9)
    is_real = expit(np.log(times_counted / _EVEN_ODDS_TIMES) / _ODDS_SPREAD)
    return Shortfall(is_real * np.clip(expected - counted, 0, _MOST_LACK * usual), sees_settlements)


def _expected_street(cells: gpd.GeoDataFrame, counted: Array, settlement: SettlementHints) -> tuple[Array, bool]:
    """Return the most street that any hint leads one to expect in each cell, and whether the hints show settlements."""
    area_m2 = cells.area.to_numpy()
    density = counted / area_m2
    usual = usual_density(counted, area_m2)
    around = _surrounding_mean(cells.index, counted, area_m2)
    by_surroundings = np.maximum(around, _LEAST_OF_USUAL * usual)
    if settlement.has_imagery:
        by_surroundings = around * np.interp(len(cells), list(_DESPITE_IMAGERY), list(_DESPITE_IMAGERY.values()))
    by_measures, is_independent, sees = [], False, settlement.has_imagery
    for name, amounts in _measures(cells, settlement.shapes).items():
        per_m2 = amounts / area_m2
        is_ordinary = (density > usual / 2) & (per_m2 > 0)
        if is_ordinary.sum() < _FEWEST_ORDINARY:
            continue
        times_usual = (per_m2 / np.median(per_m2[is_ordinary])) ** _GROWTH
        by_measures.append(np.median(density[is_ordinary]) * times_usual.clip(max=_MOST_OF_USUAL))
        if is_ordinary.sum() >= _WELL_MAPPED * (density > usual / 2).sum():
            sees, is_independent = True, is_independent or name == "people" or not settlement.has_own_buildings
    by_surroundings *= _DESPITE_NOBODY if is_independent else 1
    return np.max([by_surroundings, *by_measures], axis=0) * area_m2, sees


def usual_density(counted: Array, area_m2: Array) -> float:
    """Return the density of the ground that the streets are on, which open country does not lower.

    >>> usual_density(np.array([4.0, 4, 0, 0]), np.ones(4))
    4.0
    """
    return float(np.average(counted / area_m2, weights=counted)) if counted.any() else 0.0


def _surrounding_mean(places: pd.Index, counted: Array, area_m2: Array) -> Array:
    columns, rows = places.get_level_values(0), places.get_level_values(1)
    sums, steps = np.zeros((len(places), 2)), range(-_SURROUNDING_CELLS, _SURROUNDING_CELLS + 1)
    own = np.vstack([np.column_stack([counted, area_m2]), [0, 0]])  # the last row stands for no cell
    for east, north in ((east, north) for east in steps for north in steps):
        sums += own[places.get_indexer(pd.MultiIndex.from_arrays([columns + east, rows + north]))]
    return np.asarray(sums[:, 0] / sums[:, 1])


def _measures(cells: gpd.GeoDataFrame, shapes: gpd.GeoDataFrame | None) -> dict[str, Array]:
    """Sum the buildings and the people in each cell. A raster that is coarser than the cells shows nothing of one."""
    if shapes is None:
        return {}
    points, raster = shapes[shapes["buildings"].notna()], shapes[shapes["people"].notna()]
    within, measures = cells.geometry.to_numpy(), {}
    if len(points):
        measures["buildings"] = total_within(points.geometry.to_numpy(), within, points["buildings"].to_numpy())
    if len(raster) and raster.area.median() < 1.5 * max(cells.area.max(), 1e4):
        measures["people"] = people_in(raster, within)
    return measures
