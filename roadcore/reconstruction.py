"""Road surface from centerlines and widths (Zhou, Sun and Fu 2019, section 2.5), as polygons and not pixels."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, is_in_the_open, optional
from roadcore.geo import crs_to_measure_in
from roadcore.graph.polylines import end_points
from roadcore.parallel import cells_under, in_threads
from roadcore.provenance import provenance_of, with_provenance
from roadcore.settings import Width
from roadcore.sources.values import VectorLike
from roadcore.sources.vectors import read_rows
from roadcore.width.estimates import assumed_widths

_NONE = np.empty(0, object)
_CELLS_A_BATCH = 16


def reconstruct(streets: VectorLike) -> gpd.GeoDataFrame:
    """Draw the carriageway from centerlines and their widths (Zhou, Sun and Fu 2019, section 2.5).

    Args:
        streets: Lines in any CRS: a GeoDataFrame, an OSMnx graph or a file. One with no `width_m` takes the width that
            its `lanes`, `width` or `highway` suggest. Tunnels have no surface.

    Returns:
        Polygons in a metric CRS, which do not overlap, so that a junction counts once. They are cut on a 500 m grid.
    """
    rows = read_rows(streets)
    tags = pd.DataFrame(rows).filter(["width_m", "highway", "lanes", "width", "tunnel"]).reset_index(drop=True)
    lines = gpd.GeoDataFrame(tags, geometry=rows.geometry.to_crs(crs_to_measure_in(rows)).force_2d().array)
    lines = lines.explode(ignore_index=True)
    lines["width_m"] = optional(lines, "width_m").astype(float).fillna(assumed_widths(lines, Width())["width_m"])
    lines = lines[(lines.geom_type == "LineString") & (lines.length > 0)]
    return with_provenance(gpd.GeoDataFrame(geometry=carriageway(lines), crs=lines.crs), provenance_of(streets))


def carriageway(streets: gpd.GeoDataFrame) -> Array:
    """Return the surface of the streets that are not in tunnels, as polygons that do not overlap.

    The streets are lines in metres that meet at their ends, with `width_m` and perhaps `tunnel`. Where two
    streets of 100 by 10 m cross, the 100 m² that they share count once:

    >>> lines = shapely.linestrings([[(0, 50), (100, 50)], [(50, 0), (50, 100)]])
    >>> surface = carriageway(gpd.GeoDataFrame({"width_m": [10, 10]}, geometry=lines))
    >>> round(shapely.area(shapely.intersection(surface, shapely.box(0, 0, 100, 100))).sum())
    1900
    """
    in_the_open = is_in_the_open(streets)
    return road_surface(streets.geometry.to_numpy()[in_the_open], streets["width_m"].to_numpy()[in_the_open])


def road_surface(lines: Array, widths: Array, further: Array = _NONE) -> Array:
    """Return polygons that do not overlap and together are the union of the roads, so junctions count once.

    They are cut on a 500 m grid, which keeps each small. Any `further` polygons are taken in as well.
    """
    lines, radii = np.asarray(lines, object), np.asarray(widths, float) / 2
    nodes, node_radii = _discs(lines, radii)
    strips = shapely.buffer(lines, radii, quad_segs=3, cap_style="flat")
    wide = np.concatenate([strips, shapely.buffer(nodes, node_radii, quad_segs=5), further])
    tree = shapely.STRtree(wide)

    def paved(cells: Array) -> Array:
        pairs = tree.query(cells, predicate="intersects")
        cell, shape = pairs[:, np.lexsort(pairs[::-1])]
        used, group = np.unique(cell, return_inverse=True)
        united = shapely.buffer(shapely.geometrycollections(wide[shape], indices=group), 0)  # quicker than union_all
        parts = shapely.get_parts(shapely.intersection(united, cells[used]))
        return np.asarray(parts[shapely.area(parts) > 1e-6])

    cells = cells_under(shapely.bounds(wide))
    batches = [cells[first : first + _CELLS_A_BATCH] for first in range(0, len(cells), _CELLS_A_BATCH)]
    return np.concatenate([_NONE, *in_threads(paved, batches)])


def _discs(lines: Array, radii: Array) -> tuple[Array, Array]:
    """Return the nodes, and the radius of the disc that joins the strips at each.

    A disc is as wide as the second widest road there, so that a wide road's end does not bulge through a narrow one.
    """
    if not len(lines):
        return _NONE, np.empty(0)
    ends = end_points(lines).reshape(-1, 2)
    end_radii = np.tile(radii, 2)
    order = np.lexsort((-end_radii, ends[:, 1], ends[:, 0]))  # node by node, and at each the widest first
    ends, end_radii = ends[order], end_radii[order]
    widest = np.flatnonzero(np.concatenate([[True], np.diff(ends, axis=0).any(1)]))
    degrees = np.diff(widest, append=len(ends))
    second_widest = np.where(degrees > 1, widest + 1, widest)
    return np.asarray(shapely.points(ends[widest])), end_radii[second_widest]
