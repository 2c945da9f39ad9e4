"""From parcels as they come to city blocks: with no roads among them, no overlaps and no slivers between them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore import blocks
from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import left_of, stations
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
