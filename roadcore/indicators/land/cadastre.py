"""Sorts a cadastre into city blocks and the gaps between them.

What lies along a street is street land, with its splayed corners, verges and medians. Open ground is not. A narrow gap
that leads off a street is a passage or a lane that the map lacks, and counts, unless a railway or a waterway runs in
it, or it runs on for so long without branching that it is likely to be one.
"""

from functools import partial
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore import parallel as blocks
from roadcore.arrays import Array, Mask
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import left_of, stations
from roadcore.indicators.land.transects import OPEN_GROUND_M
from roadcore.notes import understood
from roadcore.parallel import in_threads
from roadcore.text import counted

SLIVER_M = 1.5
"""A gap between parcels that is narrower than this is careless drawing, and no passage."""
_STEP_M = 4.0
_ALONG_OUTLINE = 0.3
"""The street inside a road's parcel is about half as long as the parcel's outline, and at least this share."""
_WIDEST_M, _WIDEST_IF_LONG_M, _LONG = 32.0, 60.0, 40.0
"""The most land for each metre of street in a road's parcel; more if its outline², over its area, shows it long."""
_CENTRAL = 0.2
"""A street is in the middle of a parcel if this share of the parcel's width lies on each side of it."""
_TELLING = 0.8
"""A field's value marks roads if this share of the land with that value looks like road, and most road has it."""
_NEARLY_ALL = 0.95
"""If it marks this much of what looks like road, the rest are private lots that a street happens to run down."""
_ENCLOSED_PARCELS, _ENCLOSED_STREET_M = 20, 500.0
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


def city_blocks(parcels: gpd.GeoDataFrame, lines: Array) -> Array:
    """Return the ground that is in parcels other than roads, as polygons that do not overlap.

    Args:
        parcels: Valid polygons in metres, with any fields as `read_parcels` gives them.
        lines: The centerlines of the streets that are not in tunnels.
    """
    shapes = parcels.geometry.to_numpy()
    street_m, central_m = blocks.rows_in_chunks(
        lambda own, near: _streets_inside(shapes[own], lines[near]), shapes, lines, reach_m=0, empty=np.empty((0, 2))
    ).T

    is_road = _with_the_like(_looks_like_road(shapes, street_m, central_m), parcels)
    is_outline = ~is_road & _encloses_others(shapes, street_m)
    if is_road.any():
        understood("parcels", f"Streets run along {counted(is_road.sum(), 'parcel')}, which count as street land.")
    if is_outline.any():
        understood("parcels", f"Left out, as drawn around many others: {counted(is_outline.sum(), 'polygon')}.")
    return _dissolved(shapes[~is_road & ~is_outline])


def _streets_inside(parcels: Array, lines: Array) -> Array:
    """Return, as (parcel, 2), the metres of street inside each parcel, and those of them that are in its middle."""
    along = stations(lines, _STEP_M)
    parcel, station = shapely.STRtree(np.asarray(shapely.points(along.xy))).query(parcels, "contains")
    street_m = np.bincount(parcel, along.span[station], len(parcels))
    width_m = shapely.area(parcels)[parcel] / street_m[parcel]
    aside = left_of(along.tangent[station]) * _CENTRAL * width_m[:, None]
    own = parcels.copy()
    own[street_m > 0] = shapely.from_wkb(shapely.to_wkb(own[street_m > 0]))  # prepared shapes are not thread-safe
    shapely.prepare(own[street_m > 0])
    left, right = (shapely.contains_xy(own[parcel], along.xy[station] + side * aside) for side in (1, -1))
    return np.column_stack([street_m, np.bincount(parcel, along.span[station] * (left & right), len(parcels))])


def _looks_like_road(parcels: Array, street_m: Array, central_m: Array) -> Mask:
    """Mark the parcels that a street runs down the middle of. A map that is a few metres off only clips a house's."""
    area_m2, outline_m = shapely.area(parcels), shapely.length(parcels)
    widest_m = np.where(outline_m**2 > _LONG * area_m2, _WIDEST_IF_LONG_M, _WIDEST_M)
    return np.asarray(
        (street_m > _ALONG_OUTLINE * outline_m) & (area_m2 < widest_m * street_m) & (central_m > street_m / 2)
    )


def _with_the_like(is_road: Mask, parcels: gpd.GeoDataFrame) -> Mask:
    """Where a field marks the roads, in whatever words, take its word, also for parcels that have no mapped street."""
    if not is_road.any():
        return is_road
    area_m2, marked = parcels.area.to_numpy(), np.zeros(len(parcels), bool)
    for name in parcels.columns.drop("geometry"):
        codes = parcels[name].to_numpy()
        road_m2 = pd.Series(area_m2[is_road]).groupby(codes[is_road]).sum()
        has_value = codes == road_m2.idxmax()
        if road_m2.max() > max(road_m2.sum() / 2, _TELLING * area_m2[has_value].sum()):
            marked |= has_value
    has_them_all = area_m2[marked & is_road].sum() > _NEARLY_ALL * area_m2[is_road].sum()
    return marked if has_them_all else marked | is_road


def _encloses_others(parcels: Array, street_m: Array) -> Mask:
    """Mark the outlines of whole districts that came in the same layer, and would hide all their streets."""
    large = np.flatnonzero(street_m > _ENCLOSED_STREET_M)
    if not len(large):
        return np.zeros(len(parcels), bool)
    owner, _ = shapely.STRtree(np.asarray(shapely.points(blocks.middles(shapely.bounds(parcels))))).query(
        parcels[large], "contains"
    )
    return np.bincount(large[owner], minlength=len(parcels)) > _ENCLOSED_PARCELS


def _dissolved(parcels: Array) -> Array:
    """Grow each parcel by half a sliver, unite them, and shrink the union again. Return it by cell."""
    tree = shapely.STRtree(parcels)

    def dissolved(cell: shapely.Polygon) -> Array:
        around = cell.buffer(2 * SLIVER_M, join_style="mitre")
        grown = shapely.buffer(parcels[np.sort(tree.query(around))], SLIVER_M / 2, join_style="mitre", mitre_limit=3)
        united = shapely.get_parts(shapely.union_all(grown) & around)
        shrunk = shapely.buffer(united, -SLIVER_M / 2, join_style="mitre", mitre_limit=3)
        parts = shapely.get_parts(shapely.intersection(shapely.make_valid(shrunk), cell))
        return np.asarray(parts[shapely.area(parts) > 0])

    return np.concatenate([np.empty(0, object), *in_threads(dissolved, blocks.cells_under(shapely.bounds(parcels)))])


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
    extent: BaseGeometry,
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
    rest = extent - built - streets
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
