"""Road surface from centerlines and widths (Zhou, Sun and Fu 2019, section 2.5), as polygons and not pixels."""

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.parallel import in_threads

_BLOCK_M = 500.0


def carriageway(streets: gpd.GeoDataFrame, extra_m: Array | float = 0.0) -> Array:
    """Return the surface of the streets that are not in tunnels, as polygons that do not overlap.

    Args:
        streets: Lines in metres that meet at their ends, with `width_m` and perhaps `tunnel`.
        extra_m: Added to the whole width, as for sidewalks: one number, or one for each street.

    Where two streets of 100 by 10 m cross, the 100 m² that they share count once:

    >>> lines = shapely.linestrings([[(0, 50), (100, 50)], [(50, 0), (50, 100)]])
    >>> surface = carriageway(gpd.GeoDataFrame({"width_m": [10, 10]}, geometry=lines))
    >>> round(shapely.area(shapely.intersection(surface, shapely.box(0, 0, 100, 100))).sum())
    1900
    """
    in_the_open = streets.reindex(columns=["tunnel"])["tunnel"].isna().to_numpy()
    widths = streets["width_m"].to_numpy() + extra_m
    return road_surface(streets.geometry.to_numpy()[in_the_open], widths[in_the_open])


def road_surface(lines: Array, widths: Array) -> Array:
    """Return polygons that do not overlap and together are the union of the roads, so junctions count once.

    They are cut on a 500 m grid, which keeps each small.
    """
    if not len(lines):
        return np.empty(0, object)
    return merged(_strips(np.asarray(lines, object), np.asarray(widths, float) / 2))


def merged(strips: Array) -> Array:
    """Return the union of one or more polygons, cut on the same grid."""
    tree = shapely.STRtree(strips)

    def block(box: shapely.Geometry) -> Array:
        whole = shapely.union_all(strips[tree.query(box, predicate="intersects")])
        parts = shapely.get_parts(shapely.intersection(whole, box))
        return np.asarray(parts[shapely.area(parts) > 1e-6])

    return np.concatenate(in_threads(block, _blocks(strips)))


def _strips(lines: Array, radii: Array) -> Array:
    """Return each line's flat-ended strip, and a disc at each node that joins them.

    A disc is as wide as the second widest road there, so that a wide road's end does not bulge through a narrow one.
    """
    ends = np.concatenate([shapely.get_coordinates(shapely.get_point(lines, index)) for index in (0, -1)])
    end_radii = np.tile(radii, 2)
    order = np.lexsort((-end_radii, ends[:, 1], ends[:, 0]))  # node by node, and at each the widest first
    ends, end_radii = ends[order], end_radii[order]
    widest = np.flatnonzero(np.concatenate([[True], np.diff(ends, axis=0).any(1)]))
    degrees = np.diff(widest, append=len(ends))
    second_widest = np.where(degrees > 1, widest + 1, widest)
    discs = shapely.buffer(shapely.points(ends[widest]), end_radii[second_widest], quad_segs=5)
    chunks = np.array_split(np.arange(len(lines)), 8)
    flat = in_threads(lambda chunk: shapely.buffer(lines[chunk], radii[chunk], quad_segs=3, cap_style="flat"), chunks)
    return np.concatenate([*flat, discs])


def _blocks(shapes: Array) -> Iterator[shapely.Geometry]:
    """Yield the squares of the grid that the shapes' boxes reach."""
    bounds = shapely.bounds(shapes[~shapely.is_empty(shapes)])
    spans = np.unique(np.floor(bounds / _BLOCK_M).astype(int), axis=0)
    cells = {(x, y) for x0, y0, x1, y1 in spans for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)}
    for x, y in sorted(cells):
        yield shapely.box(x * _BLOCK_M, y * _BLOCK_M, (x + 1) * _BLOCK_M, (y + 1) * _BLOCK_M)
