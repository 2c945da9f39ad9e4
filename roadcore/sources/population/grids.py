"""People as a grid of polygons or points, as statistical offices publish them."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from roadcore.arrays import Array
from roadcore.errors import InputError, NothingHereError
from roadcore.geo import Bounds, crs_of, crs_to_measure_in
from roadcore.settings import Columns
from roadcore.sources.areas.columns import figure_columns, is_row_number, key_columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import Clues, is_number, parse_numbers
from roadcore.sources.places import bounds_around
from roadcore.sources.population.units import Unit, people_among, unit_of
from roadcore.sources.vectors import POINTS, POLYGONS, read_within, valid_polygons

_MARGIN_M = 3000
"""So far beyond the bounds a point is read: its cell may reach into them, and its neighbours show the cell's size."""
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_OFF_STEP = 0.05
_SAMPLED = 2000
_ADDRESS_M = 1.0


@dataclass(frozen=True, eq=False)
class PeopleGrid:
    """Polygons with their `people`, and the column and the unit that those were given in."""

    cells: gpd.GeoDataFrame
    column: str
    unit: Unit


def read_grid(source: Path, within: Bounds, columns: Columns) -> PeopleGrid | None:
    """Read the cells in and around some bounds in degrees, if there are any. A negative figure is withheld."""
    around = bounds_around(shapely.box(*within), _MARGIN_M)
    try:
        frame = read_within(source, POLYGONS, POINTS, role="population", columns=columns, within=around)
    except NothingHereError:
        return None
    name, fields = file_name(source), [str(field) for field in frame if field != "geometry"]
    named, ids = figure_columns(fields, "population", columns.population_band), key_columns(fields).ids
    numeric = [
        own for own in fields if own not in ids and not is_row_number(own) and frame[own].head(99).map(is_number).any()
    ]
    column = people_among({own: own for own in dict.fromkeys(named + numeric)}, name, "column", columns)
    people = np.array(parse_numbers(frame[column].set_axis(frame.index + 1), name, columns.decimal, whole=Clues()))

    metric = crs_to_measure_in(frame.iloc[:1])
    shapes = frame.geometry if (frame.geom_type != "Point").all() else _around_points(frame.geometry, metric)
    cells = gpd.GeoDataFrame({"people": people}, geometry=valid_polygons(shapes))
    if (frame.geom_type != "Point").all() and cells.geometry.to_wkb().duplicated().any():
        raise InputError(f"{name} has several rows for one cell, as for years or ages. Keep one row with the total.")
    km2 = cells.to_crs(metric).area / 1e6
    unit = unit_of(name, [column], km2.median(), columns)
    cells["people"] *= km2 / unit.km2 if unit.km2 else 1
    return PeopleGrid(cells[(cells["people"] >= 0) & (km2 > 0)], column, unit)


def _around_points(points: gpd.GeoSeries, metric: str) -> gpd.GeoSeries:
    """Return the cells that points are the middles of. Points on no lattice are homes, and take up no ground."""
    for crs in (crs_of(points), metric):
        xy = shapely.get_coordinates(shapely.centroid(points.to_crs(crs).to_numpy()))
        if (steps := _steps(np.unique(xy, axis=0))) is not None:
            break
    sides = _ADDRESS_M * np.eye(2) if steps is None else steps
    return gpd.GeoSeries(shapely.polygons(xy[:, None] + _CORNERS @ sides), points.index, crs)


def _steps(xy: Array) -> Array | None:
    """Return the steps across and up by which most points reach a neighbour, if there are such steps.

    >>> _steps(np.argwhere(np.ones((3, 4))) * (100.0, 50.0)).tolist()
    [[100.0, 0.0], [0.0, 50.0]]
    """
    if len(xy) < len(_CORNERS):
        return None
    sample = xy[:: len(xy) // _SAMPLED + 1]
    offsets = xy[KDTree(xy).query(sample, range(2, min(len(xy), 9) + 1))[1]] - sample[:, None]
    lengths, steps, has_neighbour = np.hypot(*offsets.T).T, [], np.zeros(len(sample), bool)
    for axis in (0, 1):
        is_along = np.abs(offsets[..., axis]) > 3 * np.abs(offsets[..., 1 - axis])
        if not is_along.any():
            return None
        is_step = is_along & (lengths < (1 + _OFF_STEP) * lengths[is_along].min())
        steps.append((offsets[is_step] * np.sign(offsets[is_step][:, [axis]])).mean(axis=0))
        has_neighbour |= is_step.any(axis=1)
    in_steps = offsets[:, 0] @ np.linalg.inv(steps)
    is_on_lattice = (np.abs(in_steps - in_steps.round()) < 2 * _OFF_STEP).all(axis=1)
    return np.array(steps) if min(has_neighbour.mean(), is_on_lattice.mean()) > 0.5 else None
