"""Finds the roundabouts that a map has no tag for, as Overture's and Geofabrik's have none."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array, Mask
from roadcore.graph.polylines import left_of, stations, unit

_LONGEST_RING_M = 450
_ROUNDNESS = 0.72
"""Area against that of a circle of the same perimeter. An oval twice as long as wide has 0.84."""
_SAMPLES = 16
_SHARPEST_TURN = np.radians(58)
"""In a sixteenth of the way round, a circle turns by 22 degrees and that oval by 51. A block's corner turns by more."""
_LONGEST_STRAIGHT = 3
_BARELY_A_TURN = np.radians(4)


def with_roundabouts(streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Tag as roundabouts the rings of one-way streets that curve all the way round, with traffic circling one way.

    The streets are cut at their junctions.
    """
    tags = streets.reindex(columns=["oneway", "junction"]).astype("str")
    direction = tags["oneway"].map({"yes": 1, "-1": -1}).fillna(0).to_numpy()
    chosen = np.flatnonzero((direction != 0) & (streets.length < _LONGEST_RING_M))
    lines = streets.geometry.to_numpy()[chosen]
    faces = np.asarray(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shapely.polygonize(lines)))))
    around = shapely.length(faces)
    faces = faces[(around < _LONGEST_RING_M) & (4 * np.pi * shapely.area(faces) > _ROUNDNESS * around**2)]
    faces = faces[np.array([_curves_evenly(face.exterior) for face in faces], bool)]
    face, line = shapely.STRtree(lines).query(shapely.boundary(faces), "covers")
    circles = _all_one_way_round(faces, face, lines[line], direction[chosen[line]])
    on_ring = np.isin(np.arange(len(streets)), chosen[line[circles[face]]]) & tags["junction"].isna()
    return streets.assign(junction=tags["junction"].mask(on_ring, "roundabout")) if on_ring.any() else streets


def _curves_evenly(ring: shapely.LinearRing) -> bool:
    """Tell a circle or an oval from a block, which has straight sides and corners."""
    places = shapely.line_interpolate_point(ring, np.arange(2 * _SAMPLES) / (2 * _SAMPLES), normalized=True)
    xy = shapely.get_coordinates(places)
    before, after = unit(xy - np.roll(xy, 2, 0)), unit(np.roll(xy, -2, 0) - xy)
    turns = np.arccos(np.einsum("ij,ij->i", before, after).clip(-1, 1))
    return bool(turns.max() < _SHARPEST_TURN and (turns < _BARELY_A_TURN).sum() <= 2 * _LONGEST_STRAIGHT)


def _all_one_way_round(faces: Array, face: Array, lines: Array, direction: Array) -> Mask:
    """Mark the faces that lie on the same side of the traffic on all of their `lines`."""
    middles = stations(lines, np.inf)
    inward = shapely.get_coordinates(shapely.centroid(faces[face])) - middles.xy
    side = np.sign(np.einsum("ij,ij->i", inward, left_of(middles.tangent))) * direction
    return np.asarray(np.abs(np.bincount(face, side, len(faces))) == np.bincount(face, minlength=len(faces)))
