"""Reads a run's files for judging, and the little geometry that all the facts share.

Nothing in this package calls the code that made the files. A fault there must not be able to vouch for itself.
"""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from roadcore.arrays import optional
from roadcore.store.layers import layers_in, read_csv, read_layer
from roadcore.store.runs import Run

Array = NDArray[Any]
Outputs = Mapping[str, Any]
"""A run's layers and tables by name, with its `manifest`, its `inputs`, the `ways` that it read and its `folder`."""

_LAYERS = ("detected", "streets", "intersections", "surface", "changes", "areas", "grid", "covered")
_OPTIONAL_LAYERS = (
    "doubts",
    "street_land",
    "city_blocks",
    "corridors",
    "urban_extent",
    "witness",
    "second_map",
    "open_country",
    "open_space",
    "open_space_served",
)
"""Those that a run of an earlier release, or one with no such input, does not have."""
_TABLES = ("indicators", "indicators_total", "indicators_by_source")


def read_outputs(run: Run) -> dict[str, Any]:
    """Read a run's files as they are on disk, and not migrated: a run is held to the rules that it was made by."""
    manifest, ways = run.manifest, run.path / "osm.parquet"
    outputs: dict[str, Any] = {"manifest": manifest, "inputs": pd.DataFrame(manifest["inputs"]), "folder": run.path}
    file = run.path / "roads.gpkg"
    outputs |= {name: read_layer(file, name) for name in {*_LAYERS, *layers_in(file).intersection(_OPTIONAL_LAYERS)}}
    outputs |= {name: read_csv(run.path / f"{name}.csv") for name in _TABLES}
    outputs |= {name: run.layer(name) for name in ("further_land", "removed")}
    outputs["ways"] = run.ways() if ways.exists() else None
    return outputs


def rules(outputs: Outputs) -> dict[str, Any]:
    """Return the counting rules and benchmarks that the run was made with."""
    return dict(outputs["manifest"]["settings"]["indicators"])


def states_trust(outputs: Outputs) -> bool:
    """Tell a run that must have trust, street area and the rest from one of the first release, which had none."""
    return "definition" in rules(outputs)


def checked_shapes(layer: gpd.GeoDataFrame, kind: shapely.GeometryType) -> tuple[pd.DataFrame, Array]:
    """Return a layer's columns with `valid_geometry`, and its shapes with None for those that are not valid."""
    shapes = layer.geometry.to_numpy()
    valid = (shapely.get_type_id(shapes) == kind) & shapely.is_valid(shapes) & ~shapely.is_empty(shapes)
    table = pd.DataFrame(layer.drop(columns="geometry")).assign(valid_geometry=valid)
    named = table.set_axis([f"fid {number + 1}" for number in range(len(table))])
    return named, np.where(valid, shapes, np.array(None))


def lines_of(layer: gpd.GeoDataFrame) -> Array:
    """Return a layer's lines, with None for each that is not a valid one."""
    return checked_shapes(layer, shapely.GeometryType.LINESTRING)[1]


def is_moved(streets: gpd.GeoDataFrame) -> Array:
    """Mark the streets whose line a reviewer has changed."""
    return np.asarray(optional(streets, "corrected").astype("str").str.contains("moved", na=False))


def points_along(lines: Array, share: float = 0.5) -> Array:
    """Return the point at some share of each line's length."""
    return np.asarray(shapely.line_interpolate_point(lines, share, normalized=True))


def is_near(shapes: Array, others: Array, within_m: float) -> Array:
    """Mark the shapes that lie within some distance of any of the others."""
    if not len(others) or shapely.is_missing(shapes).all():
        return np.zeros(len(shapes), bool)
    found = shapely.STRtree(others).query(shapes, "dwithin", within_m)[0]
    return np.isin(np.arange(len(shapes)), found)


def holds_but_for(broken: Any, cost: Any, allowance: float) -> Array:
    """Return where a rule holds. Rows that break it are excused as long as their cost is within an allowance.

    Some rules restate a method simply, and a few odd places in any real city fall between the two. The allowance is
    far less than could move a figure by 5%.
    """
    broken = np.asarray(broken, bool)
    return np.asarray(~broken | (np.nansum(broken * np.asarray(cost, float)) <= allowance))


def overlaps_m2(polygons: Array, others: Array | None = None) -> Array:
    """Return the area that each polygon shares with some others or, given none, with those that come after it."""
    theirs = polygons if others is None else others
    one, other = shapely.STRtree(theirs).query(polygons)
    own_boxes, their_boxes = shapely.bounds(polygons)[one], shapely.bounds(theirs)[other]
    low, high = np.maximum(own_boxes[:, :2], their_boxes[:, :2]), np.minimum(own_boxes[:, 2:], their_boxes[:, 2:])
    keep = (low < high).all(axis=1) & ((one < other) | (others is not None))
    shared = shapely.intersection(polygons[one[keep]], theirs[other[keep]])
    return np.bincount(one[keep], shapely.area(shared), len(polygons)).astype(float)
