"""The ground that a map speaks for: where it has data, whatever its header says and however far its ways trail.

An extract is cut along a boundary that the file does not record. Its header gives at best a box around that boundary,
and the ways that cross it are kept whole, so they trail into ground of which the file knows nothing else. The covered
ground is therefore worked out from the ways themselves:

1. Long dead ends are set aside as trailing.
2. The outline is the declared box or, with none, the hull of the other streets, half a block wide of them.
3. Wherever a large empty disc can be rolled in from outside, that ground is taken away. Only streets that run from
   junction to junction stop the disc, as beyond a cut there are only loose ends. A park or a lake that has data all
   round it cannot be reached like that, and stays covered.
4. A narrow strip of the wanted ground that few loose ends point into is a river or a park along its edge, not a cut,
   and is put back.
"""

from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import rasterio.features
import shapely
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, distance_to
from roadcore.geo import Grid, polygons_only
from roadcore.graph.noding import split_at_shared_points
from roadcore.graph.polylines import as_complex, end_points, left_of, unit

_FEWEST_JUNCTIONS = 8
"""With fewer, there is no telling a street from a trailing way, nor how large a block is."""
_MARGIN_M = (25.0, 100.0)
"""The least and the most that a street speaks for to each side."""
_TRAILING_M, _TRAILING_BLOCKS = 1000.0, 4
"""A dead end trails if it is longer than both of these."""
_DISC_M, _DISC_BLOCKS = 400.0, 3
"""The empty disc's radius is the larger of these. It bridges a river, and is stopped by a neighbouring town."""
_DEEP_MARGINS = 2.2
"""Empty ground that comes no more than this many margins from the streets is a map's corner, and no gap in it."""
_CORRIDOR_M = 20.0
"""A loose end in a gap speaks for this much to each side, which gives it an ordinary street density."""
_EDGE_M, _WIDE_EDGE_M, _WIDE_EDGE_SHARE = 200.0, 900.0, 0.06
"""A strip is narrow within the first of these, or within the second if it is only this share of the wanted ground."""
_LOOSE_END_M = _CORRIDOR_M + 5
_LOOSE_ENDS_PER_KM = 2.0
"""A cut through a town leaves a loose end every 100 m or so. A river bank has far fewer."""
_CELL_M, _MOST_CELLS = 20.0, 3000


class _Mesh(NamedTuple):
    """The roads that do not trail: the `mesh` between junctions, and the `loose` ones that end at the `tips`."""

    mesh: Array
    loose: Array
    tips: Array
    block_m: float | None
    """The length of a typical block, if there are enough junctions to tell."""


def mapped_extent(
    ways: gpd.GeoDataFrame,
    declared: BaseGeometry | None = None,
    wanted: BaseGeometry | None = None,
    least_disc_m: float = 0,
) -> BaseGeometry:
    """Return the ground that ways in a metric CRS speak for, within the extent that their file `declared`.

    Ways with a `highway` give the outline. Railways and waterways beside them only help to show that ground has data.
    `wanted` is the ground that the job asks about, if it says. `least_disc_m` is the radius of the widest gap that
    is known to be no cut.
    """
    is_road = ways["highway"].notna().to_numpy()
    roads = _sorted_roads(split_at_shared_points(ways.loc[is_road, ["geometry"]]).geometry.to_numpy())
    if roads.block_m is None:
        margin_m, radius_m = _MARGIN_M[1], _DISC_BLOCKS * _DISC_M
        hull: BaseGeometry = cast(BaseGeometry, shapely.multilinestrings(roads.mesh)).convex_hull.buffer(
            margin_m, quad_segs=2
        )
    else:
        margin_m, radius_m = float(np.clip(roads.block_m / 2, *_MARGIN_M)), max(_DISC_M, _DISC_BLOCKS * roads.block_m)
        hull = _hull_beside(np.concatenate([roads.mesh, roads.loose]), margin_m)
    outline = hull if declared is None else declared

    gaps = _gaps(roads.mesh, ways.geometry.to_numpy()[~is_road], outline, max(radius_m, least_disc_m), margin_m)
    in_gaps = roads.loose[shapely.STRtree(roads.loose).query(gaps, "intersects")]
    covered = _polygons(outline - (gaps - shapely.union_all(shapely.buffer(in_gaps, _CORRIDOR_M, quad_segs=1))))
    if wanted is None or roads.block_m is None:
        return covered
    asked = wanted if declared is None else _polygons(wanted & declared)
    return _polygons(shapely.union_all([covered, *_quiet_edges(covered, asked, roads.tips)]))


def _polygons(shape: BaseGeometry) -> BaseGeometry:
    return cast(BaseGeometry, polygons_only(np.array([shape]))[0])


def _sorted_roads(pieces: Array) -> _Mesh:
    """Sort pieces that run from junction to junction, or to where one way hands over to the next.

    Pieces that follow each other form a chain. Of a dead-end chain that is too long, only a first short piece next to
    the junction is kept.
    """
    ends = end_points(pieces).reshape(-1, 2)
    _, node, degree = np.unique(as_complex(ends), return_inverse=True, return_counts=True)
    piece, handover = np.tile(np.arange(len(pieces)), 2), degree[node] == 2
    links = coo_array((np.ones(handover.sum()), (piece[handover], node[handover])), (len(pieces), len(degree)))
    chain = connected_components(links @ links.T, directed=False)[1]
    is_dead_end = np.bincount(chain[piece], degree[node] == 1) > 0
    if (degree > 2).sum() < _FEWEST_JUNCTIONS or is_dead_end.all():
        return _Mesh(pieces, pieces[:0], pieces[:0], None)

    lengths = shapely.length(pieces)
    chain_m = np.bincount(chain, lengths)
    blocks_m = chain_m[~is_dead_end]
    block_m = float(np.quantile(blocks_m, 0.5, weights=blocks_m, method="inverted_cdf"))
    is_long = chain_m > max(_TRAILING_M, _TRAILING_BLOCKS * block_m)
    is_first_short_piece = (np.bincount(piece, degree[node] > 2) > 0) & (lengths <= block_m)
    is_loose = is_dead_end[chain] & (~is_long[chain] | is_first_short_piece)
    return _Mesh(pieces[~is_dead_end[chain]], pieces[is_loose], shapely.points(ends[degree[node] == 1]), block_m)


def _quiet_edges(covered: BaseGeometry, wanted: BaseGeometry, tips: Array) -> list[BaseGeometry]:
    """Return the uncovered strips of the wanted ground that show no sign of a cut.

    A road that ends on the wanted ground's own boundary was cut there, and so tells of no cut further in.
    """
    strips = shapely.get_parts(_polygons(wanted - covered))
    is_narrow, is_wide = (shapely.within(strips, covered.buffer(m, quad_segs=3)) for m in (_EDGE_M, _WIDE_EDGE_M))
    strips = strips[is_narrow | (is_wide & (shapely.area(strips) < _WIDE_EDGE_SHARE * wanted.area))]
    beside = covered.buffer(1, quad_segs=1)
    border = wanted.boundary
    shapely.prepare(border)
    inner_tips = tips[~shapely.dwithin(border, tips, _LOOSE_END_M)]
    pointed_at = shapely.STRtree(inner_tips).query(strips, "dwithin", _LOOSE_END_M)[0]
    frontier_km = shapely.length(shapely.intersection(shapely.boundary(strips), beside)) / 1000
    return list(strips[np.bincount(pointed_at, minlength=len(strips)) <= _LOOSE_ENDS_PER_KM * frontier_km])


def _hull_beside(roads: Array, margin_m: float) -> BaseGeometry:
    """Return the hull of the ground to both sides of the roads. Past a road's end, the map may have been cut."""
    xy, owner = shapely.get_coordinates(roads, return_index=True)
    same_road = owner[1:] == owner[:-1]
    starts, stops = xy[:-1][same_road], xy[1:][same_road]
    sideways = margin_m * left_of(unit(stops - starts))
    corners = np.concatenate([starts + sideways, starts - sideways, stops + sideways, stops - sideways])
    return shapely.Polygon(corners[ConvexHull(corners).vertices])


def _gaps(roads: Array, others: Array, outline: BaseGeometry, radius_m: float, margin_m: float) -> BaseGeometry:
    """Return the ground that a disc rolled in from outside can reach, less a margin beside the data."""
    reach = shapely.box(*shapely.total_bounds(roads)).buffer(3 * radius_m, join_style="mitre")
    left, bottom, right, top = reach.bounds
    cell_m = max(_CELL_M, max(right - left, top - bottom) / _MOST_CELLS)
    grid = Grid.over(reach.bounds, "", cell_m)

    data = _drawn(roads, grid)
    data |= _drawn(others, grid) & (distance_to(data) * cell_m < radius_m)
    from_data_m = distance_to(data) * cell_m
    centres, _ = ndimage.label(from_data_m > radius_m)
    swept = distance_to(centres == centres[0, 0]) * cell_m < radius_m - max(margin_m, 2 * cell_m)

    parts, _ = ndimage.label(swept & _drawn(np.array([outline]), grid))
    deep = np.isin(parts, np.unique(parts[from_data_m > max(_DEEP_MARGINS * margin_m, 4 * cell_m)])) & (parts > 0)
    # The outline may cross a cell anywhere, so a gap is taken a little past it.
    gap = swept & ndimage.binary_dilation(deep, iterations=3)
    shapes = rasterio.features.shapes(gap.astype(np.uint8), gap, transform=grid.transform())
    near = shapely.union_all([shapely.geometry.shape(shape) for shape, _ in shapes]).simplify(cell_m)
    return near | (outline - reach.buffer(-radius_m, join_style="mitre"))


def _drawn(shapes: Array, grid: Grid) -> Mask:
    if not len(shapes):
        return np.zeros((grid.height, grid.width), bool)
    size = (grid.height, grid.width)
    return np.asarray(rasterio.features.rasterize(shapes, size, transform=grid.transform(), dtype="uint8") > 0)
