"""The Degree of Urbanisation on a grid of 1 km² cells (JRC, GHSL Data Package 2022, section 2.7.2)."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from roadcore.arrays import Array, Mask

UrbanClass = Literal["centre", "cluster"]


class Thresholds(NamedTuple):
    """The people that a cell needs on each km² of its land, and those that joined cells need in all."""

    density: int
    people: int


THRESHOLDS: dict[UrbanClass, Thresholds] = {"centre": Thresholds(1500, 50_000), "cluster": Thresholds(300, 5000)}
_BY_SIDES, _BY_CORNERS_TOO = ndimage.generate_binary_structure(2, 1), np.ones((3, 3), bool)
_MAJORITY = 5
"""A cell joins a centre that has this many of its eight neighbours."""
_HOLE_KM2 = 15


def urban_cells(people: Array, land_km2: Array, kind: UrbanClass) -> Mask:
    """Mark the cells of urban centres or, for `cluster`, those of urban clusters and centres together.

    >>> people = np.array([[30_000, 30_000, 400, 0, 400]])
    >>> [urban_cells(people, np.ones((1, 5)), kind).sum().item() for kind in ("centre", "cluster")]
    [2, 3]
    """
    centres = _with_holes_filled(_smoothed(_populous_groups(people, land_km2, "centre")))
    return centres if kind == "centre" else centres | (_populous_groups(people, land_km2, "cluster") > 0)


def dense_groups(people: Array, land_km2: Array, kind: UrbanClass) -> Array:
    """Number each group of joined cells that are dense enough, however few its people. Other cells are 0."""
    is_dense = (people > 0) & (people >= THRESHOLDS[kind].density * land_km2)
    return np.asarray(ndimage.label(is_dense, _BY_SIDES if kind == "centre" else _BY_CORNERS_TOO)[0])


def _populous_groups(people: Array, land_km2: Array, kind: UrbanClass) -> Array:
    groups = dense_groups(people, land_km2, kind)
    totals = np.bincount(groups.ravel(), people.ravel())
    return np.where(totals[groups] >= THRESHOLDS[kind].people, groups, 0)


def _smoothed(centres: Array) -> Mask:
    """Let each centre take the free cells that it has the majority around, until there are none."""
    centres = centres.copy()
    for number, box in enumerate(ndimage.find_objects(centres), 1):
        if box is None:
            continue
        cells = centres[box]  # a cell beyond a centre's box has at most three neighbours in it
        while True:
            neighbours = ndimage.convolve((cells == number).astype(int), _BY_CORNERS_TOO.astype(int), mode="constant")
            joining = (cells == 0) & (neighbours >= _MAJORITY)
            if not joining.any():
                break
            cells[joining] = number
    return np.asarray(centres > 0)


def _with_holes_filled(is_centre: Mask) -> Mask:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(is_centre) & ~is_centre)
    is_small = np.bincount(holes.ravel()) < _HOLE_KM2
    return np.asarray(is_centre | ((holes > 0) & is_small[holes]))
