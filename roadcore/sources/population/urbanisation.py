"""The rules of the Degree of Urbanisation, on arrays of 1 km² cells (JRC, GHSL Data Package 2022, section 2.7.2).

Where built surface is known, they are those of the 2023 package: a cell whose land is a fifth built on is dense too,
and water has no say in smoothing.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from roadcore.arrays import Array, Mask

UrbanClass = Literal["centre", "cluster"]
BY_SIDES, BY_CORNERS_TOO = ndimage.generate_binary_structure(2, 1), np.ones((3, 3), bool)
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
_HOLE_KM2 = 15
_BUILT_ON, _MOSTLY_LAND_KM2 = 0.2, 0.5
_GROWTH_CELLS = 8
"""Along a shore, smoothing can take a centre beyond its own box."""


class Thresholds(NamedTuple):
    """The people that a cell needs on each km² of its land, and those that joined cells need in all."""

    density: int
    population: int


THRESHOLDS: dict[UrbanClass, Thresholds] = {"centre": Thresholds(1500, 50_000), "cluster": Thresholds(300, 5000)}


class Cells(NamedTuple):
    """What each cell has."""

    people: Array
    land_km2: Array
    built_km2: Array | None = None

    @property
    def edition(self) -> int:
        """The year of the rules that apply."""
        return 2022 if self.built_km2 is None else 2023


def urban_cells(cells: Cells, kind: UrbanClass) -> Mask:
    """Mark the cells of urban centres or, for `cluster`, those of urban clusters and centres together.

    >>> cells = Cells(np.array([[30_000, 30_000, 400, 0, 400]]), np.ones((1, 5)))
    >>> [urban_cells(cells, kind).sum().item() for kind in ("centre", "cluster")]
    [2, 3]
    """
    groups = _with_people(dense_groups(cells, kind), cells, THRESHOLDS[kind].population)
    return (
        _with_holes_filled(_smoothed(groups, cells))
        if kind == "centre"
        else urban_cells(cells, "centre") | (groups > 0)
    )


def towns(cells: Cells, least_people: float) -> dict[UrbanClass, Array]:
    """Number the cells of each urban centre, and of each cluster. Other cells are 0.

    A cluster that has a centre in it is that city's suburbs, and may span a region. Only its dense parts are towns.
    """
    is_centre = urban_cells(cells, "centre")
    clusters = ndimage.label((dense_groups(cells, "cluster") > 0) | is_centre, BY_CORNERS_TOO)[0]
    is_suburb = np.isin(clusters, clusters[is_centre])
    dense = ndimage.label((dense_groups(cells, "centre") > 0) & is_suburb & ~is_centre, BY_SIDES)[0]
    smaller = np.where(dense > 0, dense + clusters.max(), clusters * ~is_suburb)
    centres = ndimage.label(is_centre, BY_SIDES)[0]
    return {"centre": _with_people(centres, cells, least_people), "cluster": _with_people(smaller, cells, least_people)}


def dense_groups(cells: Cells, kind: UrbanClass) -> Array:
    """Number each group of joined cells that are dense enough, however few its people. Other cells are 0."""
    is_dense = (cells.people > 0) & (cells.people >= THRESHOLDS[kind].density * cells.land_km2)
    if kind == "centre" and cells.built_km2 is not None:
        is_dense |= (cells.built_km2 > 0) & (cells.built_km2 >= _BUILT_ON * cells.land_km2)
    return np.asarray(ndimage.label(is_dense, BY_SIDES if kind == "centre" else BY_CORNERS_TOO)[0])


def _with_people(groups: Array, cells: Cells, least: float) -> Array:
    totals = np.bincount(groups.ravel(), cells.people.ravel())
    return np.where(totals[groups] >= least, groups, 0)


def _smoothed(centres: Array, cells: Cells) -> Mask:
    """Let each centre take the free cells that it has the majority around, until there are none."""
    centres, has_a_say = centres.copy(), np.ones(centres.shape, bool)
    may_join = has_a_say
    if cells.built_km2 is not None:
        has_a_say = (cells.people > 0) | (cells.land_km2 >= _MOSTLY_LAND_KM2)
        may_join = has_a_say | (cells.built_km2 > 0)
    voters = ndimage.convolve(has_a_say.astype(int), _NEIGHBOURS, mode="constant", cval=1)
    for number, own in enumerate(ndimage.find_objects(centres), 1):
        if own is None:
            continue
        box = tuple(slice(max(side.start - _GROWTH_CELLS, 0), side.stop + _GROWTH_CELLS) for side in own)
        near = centres[box]
        while True:
            votes = ndimage.convolve(((near == number) & has_a_say[box]).astype(int), _NEIGHBOURS, mode="constant")
            joining = (near == 0) & may_join[box] & (2 * votes > voters[box])
            if not joining.any():
                break
            near[joining] = number
    return np.asarray(centres > 0)


def _with_holes_filled(is_centre: Mask) -> Mask:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(is_centre) & ~is_centre)
    is_small = np.bincount(holes.ravel()) < _HOLE_KM2
    return np.asarray(is_centre | ((holes > 0) & is_small[holes]))
