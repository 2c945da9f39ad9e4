"""Adds vertices to lines, and moves them."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array


def insert_points(lines: Array, owners: Array, points: Array) -> Array:
    """Return the lines with each point made a vertex of its line, at exactly its coordinates.

    `points` is (n, 2), and `owners` gives the number of each one's line. A point that is a vertex already adds nothing.
    """
    lines = np.array(lines, object)
    along = shapely.line_locate_point(lines[owners], shapely.points(points.reshape(-1, 2)))
    groups = cast(dict[int, Array], pd.Series(np.arange(len(owners))).groupby(owners).indices)
    for owner, group in groups.items():
        xy = shapely.get_coordinates(lines[owner])
        known = np.concatenate([[0], np.hypot(*np.diff(xy, axis=0).T).cumsum()])
        fresh = [index for index in group[np.argsort(along[group])] if not (xy == points[index]).all(1).any()]
        slots = np.searchsorted(known, along[fresh]).clip(1, len(xy) - 1)
        lines[owner] = shapely.LineString(np.insert(xy, slots, points[fresh], axis=0))
    return lines


def as_complex(xy: Array) -> Array:
    """Return each point as one number, so that points can be compared, sorted and looked up whole."""
    return np.asarray(xy[..., 0] + 1j * xy[..., 1])


class Ends(NamedTuple):
    """Both ends of some lines, as (line, end, 2), and how many line ends lie at each, as (line, end)."""

    xy: Array
    degree: Array


def line_ends(lines: Array) -> Ends:
    """Find the ends of shapely lines.

    >>> line_ends(shapely.linestrings([[(0, 0), (1, 0)], [(1, 0), (1, 1)]])).degree.tolist()
    [[1, 2], [2, 1]]
    """
    xy = shapely.get_coordinates(shapely.get_point(np.asarray(lines, object)[:, None], [0, -1])).reshape(-1, 2, 2)
    _, place, uses = np.unique(as_complex(xy).ravel(), return_inverse=True, return_counts=True)
    return Ends(xy, uses[place].reshape(-1, 2))


def move_vertices(lines: Array, moves: Mapping[complex, Array]) -> Array:
    """Return the lines with every vertex at one of some places, given by `as_complex`, moved to its new place."""
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    places = as_complex(xy)
    for vertex in np.flatnonzero(np.isin(places, list(moves))):
        xy[vertex] = moves[places[vertex]]
    return np.asarray(shapely.linestrings(xy, indices=owner))
