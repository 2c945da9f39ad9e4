"""Which band or column holds the people, whether they are counts or densities, and how many can be believed."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.areas.columns import figure_columns
from roadcore.text import folded, listed

Key = TypeVar("Key", int, str)
DENSEST_PER_KM2 = 400_000
"""The most crowded quarters on Earth have fewer."""
_QUARTER_KM2 = 0.05
"""A smaller area may be a few towers."""
_MOST_IN_A_SMALL_CELL = 50_000
_SAME_SIZE = 0.02


class Unit(NamedTuple):
    """What values are for: a cell, or so many km². With `of_land`, as in GPW, a density is that of the land."""

    words: str = "people per cell"
    km2: float | None = None
    of_land: bool = False


_UNITS = {"cell": Unit(), "ha": Unit("people per hectare", 0.01), "km2": Unit("people per km²", 1.0)}
_SIGNS = {
    "ha": r"_pph_|_hectares?_|per_ha_|_ha_(tiff?_)?$",
    "km2": r"_pd_|gpw.*_density_|(?<!\d)(?<!\d_)(km_?2(?!\d)|sq_?km|square_kilomet)",
    "cell": r"_(ppp|counts?|per_(grid_)?(pixel|cell))_",
}
_DENSITY = re.compile(r"_(pop)?dens|densit|densid|dichte")


def unit_of(name: str, labels: Iterable[str | None], cell_km2: float, columns: Columns) -> Unit:
    """Find the unit in a band's or a column's labels, or else in the file's name. Ask about a density that has none.

    >>> unit_of("KEN_pph_v2b_2020.tif", [None], 0.01, Columns()).words
    'people per hectare'
    """
    texts = [f"_{folded(text)}_" for text in (*labels, name) if text]
    named = (unit for text in texts for unit, sign in _SIGNS.items() if re.search(sign, text))
    unit: str | None = next(named, None)
    if unit := columns.population_unit or unit:
        return _UNITS[unit]._replace(of_land=unit != "cell" and texts[-1].startswith("_gpw"))
    if any(map(_DENSITY.search, texts)) and abs(cell_km2 - 1) > _SAME_SIZE:
        raise InputError(
            f"{name} is named as a density, and names no unit. Say what its people are counted per, with "
            "--set columns.population_unit=km2, ha or cell."
        )
    return Unit()


def people_among(names: Mapping[Key, str], file: str, noun: str, columns: Columns | None) -> Key:
    """Choose the band or the column of people, by its name. Ask if there are several, and no one is plainly it."""
    if wanted := columns and columns.population_band:
        found = [key for key, name in names.items() if folded(wanted) in (folded(name), str(key))]
    else:
        usual = figure_columns(list(names.values()), "population", None)
        found = [key for key, name in names.items() if name in usual or len(names) == 1]
    if len(found) != 1:
        example = names[next(iter(found or names))] if names else "NAME"
        raise InputError(
            f"{file} has {f'the {noun}s {listed(names.values(), 40)}' if names else f'no {noun} of numbers'}. Say "
            f"which holds all of the people, as in --set columns.population_band={example}"
        )
    return found[0]


def check_cells(cells: gpd.GeoDataFrame, name: str) -> None:
    """Refuse a cell, in a metric CRS, that has more people than any on Earth."""
    most = np.maximum(DENSEST_PER_KM2 * cells.area / 1e6, _MOST_IN_A_SMALL_CELL)
    if len(absurd := cells["people"][cells["people"] > most]):
        raise InputError(
            f"{name} has {absurd.max():,.0f} in a cell, which cannot be people. If it holds a density, set "
            "columns.population_unit. If that value means no data, declare it: gdal_edit -a_nodata."
        )


def check_density(people: Array, km2: Array, names: pd.Series, cause: str) -> None:
    """Stop at an area with more people than any on Earth. Of one that is only a block among others, warn."""
    is_crowded = (km2 > 0) & (people >= DENSEST_PER_KM2 * km2)
    if not is_crowded.any():
        return
    worst = np.flatnonzero(is_crowded)[km2[is_crowded].argmax()]
    problem = (
        f"{names.iloc[worst]} would have {people[worst]:,.0f} people on {km2[worst]:,.3g} km², or "
        f"{people[worst] / km2[worst]:,.0f} to the km², which no town has. {cause}"
    )
    if km2[worst] >= _QUARTER_KM2 or is_crowded.mean() > 0.5:
        raise InputError(problem)
    warn(problem)
