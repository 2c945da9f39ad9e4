"""How much street each cell seems to lack, from what can be known before any plot is checked.

A settlement that the sources lack is an error that sits in a few plots, which an even sample misses. It shows as a cell
with far less street than its surroundings, its buildings or its people lead one to expect.
"""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit

from roadcore.arrays import Array
from roadcore.indicators.amounts import total_within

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
_FEWEST_CELLS = 5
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
        if is_ordinary.sum() < _FEWEST_CELLS:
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
        measures["people"] = total_within(
            raster.geometry.to_numpy(), within, (raster["people"] / raster.area).to_numpy()
        )
    return measures
