"""Sorts the ground between city blocks into street land and the rest.

What lies along a street is street land, with its splayed corners, verges and medians. Open ground is not. A narrow gap
that leads off a street is a passage or a lane that the map lacks, and counts, unless a railway or a waterway runs in
it, or it runs on for so long without branching that it is likely to be one.
"""

from functools import partial
from typing import NamedTuple, cast

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore import blocks
from roadcore.arrays import Array, Mask
from roadcore.graph.groups import linked_groups
from roadcore.indicators.land.transects import OPEN_GROUND_M
from roadcore.parallel import in_threads

_MARGIN_M = 3 * OPEN_GROUND_M
_HAIR_M, _LEAST_M2 = 0.05, 0.01
_BESIDE = 0.25
"""A piece of the gap that has this share of its outline on a street lies beside it, and does not lead off it."""
_CORNER_M2 = 40.0
_BARRED = 0.15
"""A railway or a waterway runs along a piece if this share of the piece's outline is as long as the line inside it."""
_ACROSS_STREET_M = 25.0
_CORRIDOR_M, _BRANCHING = 400.0, 2.0
"""Pieces that span more than this length are a corridor, unless they are together this many times as long."""
_NONE = np.empty(0, object)


class StreetBuffers(NamedTuple):
    """What is drawn along the streets, each as polygons that do not overlap."""

    measured: Array
    """Around the streets that have parcels on both sides, out to the farther side."""
    clipped: Array
    """Land that counts only outside the parcels."""
    whole: Array
    """Land that counts wherever it lies."""


class SortedGaps(NamedTuple):
    """Polygons that do not overlap. The first three are street land."""

    between_parcels: Array
    along_streets: Array
    passages: Array
    corridors: Array


def sort_gaps(city_blocks: Array, strips: StreetBuffers, barriers: Array) -> SortedGaps:
    """Sort the ground outside the blocks. `barriers` are the lines of railways and waterways."""
    trees = [shapely.STRtree(shapes) for shapes in (city_blocks, *strips, barriers)]
    cells = blocks.cells_under(shapely.bounds(np.concatenate([city_blocks, *strips])))
    found = in_threads(partial(_sort_cell, trees), cells)
    between, along, offshoots = (np.concatenate([_NONE, *(parts[kind] for parts in found)]) for kind in range(3))
    offshoots = offshoots[_lead_off(offshoots, np.concatenate([between, along]))]
    is_corridor = _in_corridors(offshoots)
    return SortedGaps(between, along, offshoots[~is_corridor], offshoots[is_corridor])


def _sort_cell(trees: list[shapely.STRtree], cell: shapely.Polygon) -> list[Array]:
    around = cell.buffer(_MARGIN_M, join_style="mitre")
    near = [tree.geometries[np.sort(tree.query(around))] for tree in trees]
    united = [shapely.union_all(shapely.intersection(shapes, around)) for shapes in near]
    built, measured, clipped, whole = (_polygonal(shape) for shape in united[:-1])
    kinds = _sorted(around, built, united[-1], measured=measured, clipped=clipped, whole=whole)
    return [_pieces(shape & cell) for shape in kinds]


def _sorted(
    ground: BaseGeometry,
    built: BaseGeometry,
    barriers: BaseGeometry,
    *,
    measured: BaseGeometry,
    clipped: BaseGeometry,
    whole: BaseGeometry,
) -> list[BaseGeometry]:
    """Return the land between parcels, that along other streets, and the narrow gaps that are along no street.

    The last three arguments are the `StreetBuffers`, each as one shape.
    """
    streets = measured | clipped | whole
    if built.is_empty:
        return [measured, streets - measured, shapely.Polygon()]
    rest = ground - built - streets
    cores = rest.buffer(-OPEN_GROUND_M / 2, join_style="mitre")
    pieces = _pieces(rest - cores.buffer(OPEN_GROUND_M / 2 + _HAIR_M, join_style="mitre").buffer(0))
    outline_m = shapely.length(pieces)
    shapely.prepare([built, measured])
    is_charted = shapely.dwithin(built, pieces, _HAIR_M) | shapely.dwithin(measured, pieces, _HAIR_M)
    is_kept = is_charted & (shapely.length(shapely.intersection(pieces, barriers)) < _BARRED * outline_m)
    pieces = pieces[is_kept]

    on_street = _share_of_outline_on(pieces, streets)
    is_beside = (on_street > _BESIDE) | ((on_street > 0) & (shapely.area(pieces) < _CORNER_M2))
    between = _polygonal(shapely.union_all([measured - built, *pieces[is_beside]]))
    along = _polygonal((clipped - built) | whole) - between
    return [between, along, cast(BaseGeometry, shapely.multipolygons(pieces[~is_beside])) or shapely.Polygon()]


def _share_of_outline_on(pieces: Array, streets: BaseGeometry) -> Array:
    """Measure it at points a metre or so apart, which is far quicker than to cut each outline."""
    counts = np.ceil(shapely.length(pieces)).astype(int).clip(8, 400)
    piece = np.repeat(np.arange(len(pieces)), counts)
    place = (np.arange(len(piece)) - np.repeat(counts.cumsum() - counts, counts) + 0.5) / counts[piece]
    points = shapely.line_interpolate_point(shapely.boundary(pieces)[piece], place, normalized=True)
    widened = streets.buffer(_HAIR_M, join_style="bevel")
    shapely.prepare(widened)
    return np.asarray(np.bincount(piece, shapely.contains(widened, points), len(pieces)) / counts)


def _pieces(shape: BaseGeometry) -> Array:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return np.asarray(parts[shapely.area(parts) > _LEAST_M2])


def _polygonal(shape: BaseGeometry) -> BaseGeometry:
    return cast(BaseGeometry, shapely.multipolygons(_pieces(shape))) or shapely.Polygon()


def _groups(pieces: Array, within_m: float) -> Array:
    return linked_groups(shapely.STRtree(pieces).query(pieces, "dwithin", within_m).T, len(pieces))


def _lead_off(pieces: Array, streets: Array) -> Mask:
    """Mark the pieces that a street touches, or that are joined to one which it does."""
    group = _groups(pieces, _HAIR_M)
    touched = shapely.STRtree(pieces).query(streets, "dwithin", 2 * _HAIR_M)[1]
    return np.isin(group, group[touched])


def _in_corridors(pieces: Array) -> Mask:
    """Mark the pieces that follow each other, across any streets, in one long line."""
    if not len(pieces):
        return np.zeros(0, bool)
    group, boxes = _groups(pieces, _ACROSS_STREET_M), shapely.bounds(pieces)
    low, high = np.full((group.max() + 1, 2), np.inf), np.full((group.max() + 1, 2), -np.inf)
    np.minimum.at(low, group, boxes[:, :2])
    np.maximum.at(high, group, boxes[:, 2:])
    span_m, length_m = np.hypot(*(high - low).T), np.bincount(group, shapely.length(pieces) / 2)
    return np.asarray(((span_m > _CORRIDOR_M) & (length_m < _BRANCHING * span_m))[group])
