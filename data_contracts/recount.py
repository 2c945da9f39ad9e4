"""Counts every street figure again from the layers, as plainly as it can be done.

Areas are measured along parallel transects. The transects are laid end to end, so that a place on any of them is one
number. Each crossing of a polygon's edge then raises or lowers the count of the polygons that hold the transect there.
"""

from functools import partial
from itertools import pairwise
from operator import call
from typing import Any, NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from data_contracts.land import land_widths, polygons_of
from data_contracts.outputs import Array, Outputs, is_moved, lines_of, rules, states_trust
from roadcore.parallel import in_threads

_BORDER_M = (0.0011, 0.0007)
"""What lies exactly on a border belongs to the area that has it when both are moved this far east and north."""
_BLOCK_M = 2100
_SPACING_M, _FINE_SPACING_M = 3.0, 0.25
"""Between transects. They give only the difference from a layer, in which their own error cancels. The first release
has no layer of street land, so there they must be fine enough to give the land itself."""
_NOT_MEASURED = ["lanes", "tag", "class", "second_map"]
Weighed = tuple[Array, Array]
"""Shapes, each with a row of weights or with a radius."""
_BEARING = np.radians(31.7)
"""Oblique, as streets and grids so often run north or east."""
_AXES = np.array([[np.cos(_BEARING), -np.sin(_BEARING)], [np.sin(_BEARING), np.cos(_BEARING)]])


class _Crossings(NamedTuple):
    """Where transects cross edges, whether they go in (1) or out (-1), and whose edge each is."""

    place: Array
    step: Array
    shape: Array


class Transects:
    """Parallel lines over a box, and the parts of some grounds that lie in that box.

    >>> square = shapely.box(0, 0, 100, 100)
    >>> transects = Transects(square.bounds, np.array([square]), spacing_m=0.5)
    >>> cross = shapely.box([-20, 45], [45, -20], [120, 55], [55, 120])
    >>> transects.area(cross, dissolved=True).round(-1).tolist(), transects.area(cross).round(-1).tolist()
    ([1900.0], [2000.0])
    """

    def __init__(self, box: tuple[float, ...], extents: Array, spacing_m: float) -> None:
        left, bottom, right, top = box
        self._middle = np.array([left + right, bottom + top]) / 2
        self._reach_m = np.hypot(right - left, top - bottom) / 2 + spacing_m
        self._spacing_m, self._count = spacing_m, len(extents)
        self._grounds = self._crossings(shapely.intersection(extents, shapely.box(left, bottom, right, top)))

    def area(self, polygons: Array, *, dissolved: bool = False) -> Array:
        """Return the area of some polygons in each ground. Unless they are `dissolved`, an overlap counts twice."""
        found = self._crossings(polygons)
        if not len(found.place):
            return np.zeros(self._count)
        order = np.argsort(found.place)
        places, depth = found.place[order], found.step[order].cumsum()[:-1]
        covered_m = np.concatenate([[0], ((depth > 0 if dissolved else depth) * np.diff(places)).cumsum()])
        so_far_m = np.interp(self._grounds.place, places, covered_m)
        return self._spacing_m * np.bincount(self._grounds.shape, -self._grounds.step * so_far_m, self._count)

    def _crossings(self, shapes: Array) -> _Crossings:
        parts, owner = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        along_m, across_m = ((xy - self._middle) @ _AXES).T
        across = across_m / self._spacing_m
        next_transect = np.ceil(across.clip(*np.array([-1, 1]) * self._reach_m / self._spacing_m)).astype(int)
        passed = np.diff(next_transect) * (ring[1:] == ring[:-1])

        counts = np.abs(passed)
        edge = np.repeat(np.arange(len(passed)), counts)
        first = np.minimum(next_transect[:-1], next_transect[1:])
        transect = np.arange(len(edge)) + (first - counts.cumsum() + counts)[edge]
        share = (transect - across[edge]) / np.diff(across)[edge]
        at_m = (along_m[edge] + share * np.diff(along_m)[edge]).clip(-self._reach_m, self._reach_m)
        return _Crossings(transect * 3 * self._reach_m + at_m, -np.sign(passed)[edge], owner[part[ring[edge]]])


def recount(outputs: Outputs, shapes: Array) -> pd.DataFrame:
    """Return the sums over the covered part of each shape, from which all of its figures follow."""
    seen = _polygons(shapely.intersection(shapes, shapely.make_valid(outputs["covered"].geometry.iloc[0])))
    extents = shapely.transform(seen, lambda xy: xy + _BORDER_M)
    streets = outputs["streets"][~shapely.is_missing(lines_of(outputs["streets"]))]
    counts_for, land = 1 - streets["divided"] / 2, land_widths(outputs).loc[streets.index]
    in_the_open = streets["tunnel"].isna()
    further = shapely.make_valid(outputs["further_land"].geometry.to_numpy())

    is_assumed = streets["width_source"].isin(_NOT_MEASURED + ["neighbours"] * states_trust(outputs))
    per_metre = {
        "drawn_m": pd.Series(1.0, streets.index),
        "street_m": counts_for,
        "mapped_m": counts_for * streets["source"].isin(["osm", "file"]),
        "measured_m": ~is_assumed | (land["source"] == "given"),
        "below_m2": in_the_open * (land["width_m"] - land["low_m"]),
        "above_m2": in_the_open * (land["high_m"] - land["width_m"]),
    }
    for low, high in pairwise([0, *sorted(set(rules(outputs)["width_classes_m"])), np.inf]):
        name = f"km_width_{low:g}_{high:g}m" if high < np.inf else f"km_width_over_{low:g}m"
        per_metre[name] = counts_for * (streets["width_m"] >= low) * (streets["width_m"] < high) / 1000

    # Road is counted in the areas as they are, so it moves with them. Only the first release let it stay.
    surface = outputs["surface"].translate(*_BORDER_M if "street_land" in outputs else (0, 0))
    layers = {
        "intersections": outputs["intersections"].geometry.to_numpy(),
        "detected_m": lines_of(outputs["detected"]),
        "second_map_m": lines_of(outputs.get("second_map", streets.iloc[:0])),
        "corrected_m": np.concatenate([lines_of(outputs["removed"]), lines_of(streets[is_moved(streets)])]),
        "surface_m2": surface.to_numpy(),
        "land_layer_m2": polygons_of(outputs, "street_land"),
        "passage_m2": polygons_of(outputs, "street_land", kind="passage"),
        "corridor_m2": polygons_of(outputs, "corridors"),
    }
    weighed = [(streets.geometry.to_numpy(), pd.DataFrame(per_metre).to_numpy(float))]
    weighed += [(layer, np.ones((len(layer), 1))) for layer in layers.values()]
    drawings = [
        _drawing(streets[in_the_open], streets["width_m"], further[:0]),
        _drawing(streets[in_the_open & ("city_blocks" not in outputs)], land["width_m"], further),
        *((layers[name], np.zeros(len(layers[name]))) for name in ("surface_m2", "land_layer_m2")),
    ]
    names = [*per_metre, *layers, "paved_m2", "land_m2"]
    spacing_m = _SPACING_M if "street_land" in outputs else _FINE_SPACING_M
    sums = pd.DataFrame(_sums(weighed, drawings, extents, len(names), spacing_m), columns=names)
    sums[["paved_m2", "land_m2"]] += sums[["surface_m2", "land_layer_m2"]].to_numpy()
    if "city_blocks" in outputs:  # the land is the gap between them, which the suite `street_land` judges
        sums["land_m2"] = sums["land_layer_m2"]
    elif "street_land" not in outputs:
        sums["land_layer_m2"] = sums["land_m2"]
    return sums.assign(area_m2=shapely.area(shapes), seen_m2=shapely.area(seen))


def _sums(layers: list[Weighed], drawings: list[Weighed], extents: Array, columns: int, spacing_m: float) -> Array:
    """Add up block by block. A shape counts in the block of its south-west corner, and a drawing wherever it lies."""
    corners = [np.nan_to_num(shapely.bounds(shapes)[:, :2]) // _BLOCK_M for shapes, _ in layers]
    owned = [cast(dict[tuple[int, int], Any], pd.DataFrame(corner).groupby([0, 1]).indices) for corner in corners]
    boxes = [shapely.bounds(shapes) + radii[:, None] * (-1, -1, 1, 1) for shapes, radii in drawings]
    trees = [shapely.STRtree(np.asarray(shapely.box(*box.T))) for box in boxes]
    spans = {tuple(span) for box in boxes for span in (box[np.isfinite(box[:, 0])] // _BLOCK_M).astype(int).tolist()}
    blocks = {(x, y) for x0, y0, x1, y1 in spans for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)}
    tree, jobs, rows = shapely.STRtree(extents), [], []
    for x, y in sorted(blocks.union(*owned)):
        block = shapely.box(*(np.array([x, y, x + 1, y + 1]) * _BLOCK_M))
        own = [_rows(layer, index.get((x, y), [])) for layer, index in zip(layers, owned, strict=True)]
        drawn = [_rows(drawing, np.sort(near.query(block))) for drawing, near in zip(drawings, trees, strict=True)]
        reach = shapely.box(*shapely.total_bounds(np.concatenate([[block], *(shapes for shapes, _ in own)])))
        rows.append(np.sort(tree.query(reach)))
        jobs.append(partial(_block_sums, own, drawn, block.bounds, extents[rows[-1]], spacing_m))
    sums = np.zeros((len(extents), columns))
    for near, found in zip(rows, in_threads(call, jobs), strict=True):
        sums[near] += found
    return sums


def _valid(shapes: Array) -> Array:
    is_broken = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_valid(shapes)
    return np.where(is_broken, shapely.make_valid(np.where(is_broken, shapes, np.array(None))), shapes)


def _rows(layer: Weighed, rows: Any) -> Weighed:
    return layer[0][rows], layer[1][rows]


def _block_sums(
    layers: list[Weighed], drawings: list[Weighed], block: tuple[float, ...], extents: Array, spacing_m: float
) -> Array:
    """Add up the layers, and then by how much the surface and the land, drawn again, exceed their layers."""
    extents = shapely.from_wkb(shapely.to_wkb(extents))  # a prepared shape must not be shared between threads
    shapely.prepare(extents)
    layers = [(_valid(shapes), weights) for shapes, weights in layers]
    sums = []
    for shapes, weights in layers:
        extent, shape, amount = inside(shapes, extents)
        sums += [np.bincount(extent, amount * weight[shape], len(extents)) for weight in weights.T]
    transects = Transects(block, extents, spacing_m)
    for drawing, (stored, _) in zip(drawings[:2], drawings[2:], strict=True):
        sums.append(transects.area(_widened(*drawing), dissolved=True) - transects.area(_valid(stored)))
    return np.column_stack(sums).astype(float)


def _polygons(shapes: Array) -> Array:
    """Drop the lines and points that are left where two shapes merely touch."""
    return np.array([s if s.geom_type.endswith("Polygon") else s.buffer(0) for s in shapes], object)


def inside(shapes: Array, extents: Array) -> tuple[Array, Array, Array]:
    """Return each ground and shape that meet, and the area, the length or else the count of what they share."""
    extent, shape = shapely.STRtree(shapes).query(extents)
    shared, dimension = shapes[shape], shapely.get_dimensions(shapes[shape])
    is_box = np.isclose(shapely.area(extents), shapely.area(shapely.envelope(extents)), rtol=1e-12, atol=0)
    by_box = is_box[extent] & (dimension == 2)  # which is far quicker to cut by
    for number in np.unique(extent[by_box]):
        pairs = by_box & (extent == number)
        shared[pairs] = _cut_to_box(shared[pairs], extents[number])
    meets = by_box.copy()
    meets[~by_box] = shapely.intersects(extents[extent[~by_box]], shared[~by_box])
    cut = np.flatnonzero(meets & ~by_box)
    cut = cut[~shapely.contains(extents[extent[cut]], shared[cut])]
    shared[cut] = shapely.intersection(shared[cut], extents[extent[cut]])
    return extent, shape, meets * np.choose(dimension, [1, shapely.length(shared), shapely.area(shared)])


def _cut_to_box(polygons: Array, box: BaseGeometry) -> Array:
    try:
        return np.asarray(shapely.clip_by_rect(polygons, *box.bounds))
    except shapely.errors.GEOSException:  # the quick way fails on a hair's breadth of polygon
        return np.asarray(shapely.intersection(polygons, box))


def _drawing(streets: gpd.GeoDataFrame, width_m: pd.Series, polygons: Array) -> Weighed:
    """Return the shapes to widen, and by how much: a disc at an end is as wide as the second widest street there."""
    lines, radius = streets.geometry.to_numpy(), width_m[streets.index].fillna(0).to_numpy() / 2
    xy = np.vstack([shapely.get_coordinates(shapely.get_point(lines, end)) for end in (0, -1)])
    ends = pd.DataFrame(xy, columns=["x", "y"]).assign(radius=np.tile(radius, 2)).sort_values(["x", "y", "radius"])
    discs = ends.groupby(["x", "y"]).tail(2).drop_duplicates(["x", "y"])
    shapes = np.concatenate([lines, shapely.points(discs["x"], discs["y"]), polygons])
    return shapes, np.concatenate([radius, discs["radius"], np.zeros(len(polygons))])


def _widened(shapes: Array, radii: Array) -> Array:
    """Return lines as flat-ended strips, and points as discs."""
    is_end, widened = shapely.get_dimensions(shapes) == 0, shapes.copy()
    widened[is_end] = shapely.buffer(shapes[is_end], radii[is_end], quad_segs=4)
    widened[~is_end] = shapely.buffer(shapes[~is_end], radii[~is_end], quad_segs=3, cap_style="flat")
    return widened
