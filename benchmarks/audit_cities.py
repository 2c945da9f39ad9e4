"""Audits of simulated cities of 1,024 plots, whose errors are spread out, rare and large, or both.

The cities are numbers for each cell, drawn as lines and points. They go through the audit's own weights, draw and
estimator, and through the rule by which an audit vouches for a count.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from roadcore.arrays import Array
from roadcore.audit.estimator import estimate_total
from roadcore.audit.sampling import SettlementHints, cell_weights, drawing_order, lattice_cells, street_shortfall
from roadcore.indicators.trust.verdicts import is_borne_out
from roadcore.synthetic_town import CRS

_SIDE_M, _CELLS_A_SIDE = 316, 32
_CORNER_M = np.array([1582, 632]) * _SIDE_M
_USUAL_M, _PARKS = 1600.0, 0.08
_BUILDINGS_A_KM, _PEOPLE_A_BUILDING = 60, 6


class Errors(NamedTuple):
    """How a city's map is wrong."""

    bias: float = 0
    """The share by which every cell's truth is above its count, on average. Single cells differ by 15% more or less."""
    settlements: float = 0
    """The share of cells that hold a settlement that the map lacks."""
    mapped: float = 0
    """The street that the map does have in those, as a share of the usual."""
    together: bool = False
    settlement_size: float = 2
    """The street that the map lacks in one, as a multiple of the usual."""


ERRORS = {
    "Spread out, 3%": Errors(bias=0.03),
    "Spread out, 12%": Errors(bias=0.12),
    "3% settlements": Errors(settlements=0.03),
    "7% settlements": Errors(settlements=0.07),
    "6% settlements, side by side": Errors(settlements=0.06, together=True),
    "6% settlements among mapped streets": Errors(settlements=0.06, mapped=1),
    "4% settlements, twice as dense": Errors(settlements=0.04, settlement_size=4),
    "Both": Errors(bias=0.05, settlements=0.05, mapped=0.3),
}
WITNESSES = ("none", "buildings", "people")


class City(NamedTuple):
    """A city's cells, its mapped streets, its buildings or people, and each cell's counted and true metres."""

    cells: gpd.GeoDataFrame
    streets: gpd.GeoDataFrame
    settlement: SettlementHints
    counted: Array
    truth: Array


def city(errors: Errors, witness: str, seed: int = 0) -> City:
    """Make a city with denser and sparser quarters and some parks. Buildings follow the truth only roughly."""
    rng = np.random.default_rng(seed)
    cells = lattice_cells(shapely.box(*_CORNER_M, *(_CORNER_M + _SIDE_M * _CELLS_A_SIDE)), CRS, CRS, _SIDE_M)

    def smooth_noise() -> Array:
        field = ndimage.gaussian_filter(rng.normal(size=(_CELLS_A_SIDE, _CELLS_A_SIDE)), 2).ravel()
        return field / field.std()

    counted = (
        _USUAL_M * np.exp(0.25 * smooth_noise() + rng.normal(0, 0.2, len(cells))) * (rng.random(len(cells)) > _PARKS)
    )
    truth = counted * (1 + errors.bias + rng.normal(0, 0.15 if errors.bias else 0.01, len(cells)))
    draw = smooth_noise() if errors.together else rng.random(len(cells))
    is_settlement = draw < np.quantile(draw, errors.settlements)
    counted[is_settlement] = errors.mapped * _USUAL_M
    truth[is_settlement] = counted[is_settlement] + _USUAL_M * errors.settlement_size * rng.normal(
        1, 0.2, is_settlement.sum()
    )

    corners = shapely.bounds(cells.geometry.to_numpy())[:, :2]
    rows = 16
    starts = corners[:, None] + np.column_stack([np.ones(rows), np.linspace(10, _SIDE_M - 10, rows)])
    ends = starts + (counted / rows)[:, None, None] * (1, 0)
    lines = shapely.linestrings(np.stack([starts, ends], axis=2)[counted > 0].reshape(-1, 2, 2))
    buildings = np.round(_BUILDINGS_A_KM * truth / 1000 * rng.lognormal(0, 0.35, len(cells)))
    shapes = {
        "buildings": cells.set_geometry(cells.centroid).assign(buildings=buildings, people=np.nan),
        "people": cells.assign(
            buildings=np.nan, people=_PEOPLE_A_BUILDING * buildings * rng.lognormal(0, 0.25, len(cells))
        ),
    }
    return City(cells, gpd.GeoDataFrame(geometry=lines, crs=CRS), SettlementHints(shapes.get(witness)), counted, truth)


def audits_of(place: City, draws: int, plots: int) -> pd.Series:
    """Return the count's error, and over some draws how the audits came out."""
    weights = cell_weights(place.cells, place.streets, place.settlement)
    lacking = street_shortfall(place.cells, place.counted, place.settlement)
    intervals = [
        estimate_total(
            place.counted,
            weights,
            chosen,
            place.truth[chosen],
            lacking.amount,
            may_hide_settlements=not lacking.sees_settlements,
        )
        for chosen in (drawing_order(place.cells, weights, seed)[:plots] for seed in range(draws))
    ]
    (estimate, low, high), count, truth = np.transpose(intervals), place.counted.sum(), place.truth.sum()
    return pd.Series({
        "Truth above count": truth / count - 1,
        "Estimate": np.abs(estimate / truth - 1).mean(),
        "Interval holds": ((low <= truth) & (truth <= high)).mean(),
        "Half its width": ((high - low) / 2 / truth).mean(),
        "Count called good": is_borne_out(count, low, high).mean(),
    })  # fmt: skip


def rows(draws: int, plots: int) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the results of each city."""
    for (name, errors), witness in product(ERRORS.items(), WITNESSES):
        yield f"{name}; {witness}", audits_of(city(errors, witness), draws, plots).map("{:.1%}".format).to_dict()
