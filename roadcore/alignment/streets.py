"""Lays each mapped street on the middle of the road in the image, keeping junctions joined."""

from typing import Literal

import geopandas as gpd
import numpy as np
import shapely

from roadcore.alignment.texture import align_by_texture, ransac_parabola
from roadcore.arrays import Array
from roadcore.graph import polylines
from roadcore.graph.network import Graph
from roadcore.sources.imagery.scene import Scene
from roadcore.width import cross_section
from roadcore.width.strips import image_strips, place_strips

Method = Literal["kerbs", "texture"]


def align_streets(streets: gpd.GeoDataFrame, scene: Scene, method: Method = "kerbs") -> gpd.GeoDataFrame:
    """Return the streets moved sideways, with `aligned_width_m`: NaN where the road was not found.

    `kerbs` takes the middle between the kerbs that the cross-section model finds; `texture` needs no model.
    """
    lines = streets.geometry.to_numpy()
    strips = place_strips(lines, 14.0, 30)
    found: dict[int, Array] = {}
    for indexes, rgb in image_strips(strips, scene):
        found.update(zip(indexes.tolist(), cross_section.kerb_chances(rgb) if method == "kerbs" else rgb, strict=True))
    widths, sideways = np.full(len(lines), np.nan), {}
    for line, group in strips.by_line():
        if seen := [index for index in range(group.start, group.stop) if index in found]:
            values = np.array([found[index] for index in seen])
            if method == "kerbs":
                offsets, widths[line] = (
                    np.diff(values @ cross_section.EDGES, axis=1)[:, 0] / 2,
                    cross_section.pooled_width(values)[0],
                )
            else:
                offsets, widths[line] = align_by_texture(values)
            sideways[line] = strips.along[seen], ransac_parabola(strips.along[seen], offsets)
    return streets.assign(aligned_width_m=widths).set_geometry(_shifted(Graph.of(lines), sideways), crs=streets.crs)


def _shifted(graph: Graph, sideways: dict[int, tuple[Array, Array]]) -> list[shapely.LineString]:
    """Move each node to where its streets' offsets agree best, and bend the streets to follow."""
    moves = {}
    for node, edges in graph.nodes.items():
        matrix, pull = 0.1 * np.eye(2), np.zeros(2)
        for edge in set(edges) & set(sideways):
            normal = polylines.left_of(polylines.heading(graph.leaving(node, edge), 8))
            offset = sideways[edge][1][0] if graph.ends(edge)[0] == node else -sideways[edge][1][-1]
            matrix, pull = matrix + np.outer(normal, normal), pull + offset * normal
        moves[node] = np.linalg.solve(matrix, pull)
    lines = []
    for edge, line in zip(graph.edges, graph.lines(), strict=True):
        points = shapely.get_coordinates(shapely.segmentize(line, 6))
        along = polylines.distances(points)
        offsets = np.interp(along, *sideways[edge]) if edge in sideways else np.zeros(len(along))
        move = offsets[:, None] * polylines.left_of(polylines.unit(np.gradient(points, axis=0)))
        ease = min(10, along[-1] / 2)
        for node, distance in zip(graph.ends(edge), (along, along[-1] - along), strict=True):
            move += np.clip(1 - distance / ease, 0, 1)[:, None] * (moves[node] - move)
        points = points + move
        points[[0, -1]] = [node + moves[node] for node in graph.ends(edge)]
        lines.append(shapely.LineString(points))
    return lines
