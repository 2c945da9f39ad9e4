"""Reads the points through which roads are traced."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.formats.numbers import as_text, parse_numbers
from roadcore.sources.vectors import LINES, POINTS, read_vectors
from roadcore.text import counted, find_column, folded, listed

_GROUPS = ("road", "road_id", "road_name", "group", "line", "line_id", "street", "street_name", "track", "route")
_LABELS = ("name", "id", "label", "title")
"""Columns that name the road in one file, and each point in another."""
_ORDERS = ("order", "seq", "sequence", "vertex_index", "point_order")


def read_seeds(source: str | Path, crs: str, columns: Columns) -> list[Array]:
    """Return each road's seeds as (n, 2) coordinates in `crs`: a line's vertices, or points with one road's name."""
    if crs == PLAIN_CRS and not columns.crs:
        columns = columns.model_copy(update={"crs": crs})
    frame = read_vectors(source, POINTS, LINES, role="seeds", columns=columns).to_crs(crs).reset_index(drop=True)
    is_point = (frame.geom_type == "Point").to_numpy()
    drawn = [
        part for shape in frame.geometry[~is_point] for part in (shapely.get_parts(shape) if shape.length else [shape])
    ]
    roads = [shapely.get_coordinates(shape) for shape in drawn]
    return roads + (_point_roads(frame[is_point], file_name(source), columns) if is_point.any() else [])


def _point_roads(points: gpd.GeoDataFrame, name: str, columns: Columns) -> list[Array]:
    fields = [str(column) for column in points.columns if column != "geometry" and any(as_text(points[column]))]
    if order := find_column(fields, None, _ORDERS, name):
        points = points.iloc[pd.Series(parse_numbers(points[order], name, ".")).argsort(kind="stable")]
    keys = pd.DataFrame({field: [folded(text) for text in as_text(points[field])] for field in fields}, points.index)
    column = find_column(fields, columns.seed_group, _GROUPS, name) or _label_of_roads(keys)
    sequence = f"the order of the column {order}" if order else "the order of the file"
    if column is None:
        understood("seeds", f"All points are taken for one road, in {sequence}.")
        if possible := [field for field in fields if _could_group(keys[field])]:
            warn(f"If the column {listed(possible)} of {name} tells its roads apart, set columns.seed_group.")
        return [shapely.get_coordinates(points.geometry)]
    roads = [road for _, road in points.groupby(keys[column], sort=False)]
    if alone := [as_text(road[column])[0] for road in roads if len(road) < 2]:
        raise InputError(
            f"In {name}, the {column} {alone[0]!r} has only one point. Add another, or check its spelling."
        )
    understood("seeds", f"The column {column} tells {counted(len(roads), 'road')} apart. Points are in {sequence}.")
    return [shapely.get_coordinates(road.geometry) for road in roads]


def _label_of_roads(keys: pd.DataFrame) -> str | None:
    """Return a column such as `name` if points share its values, so that it cannot be naming each point."""
    labels = [field for field in keys.columns if folded(field) in _LABELS]
    return next((field for field in labels if keys[field][keys[field] != ""].duplicated().any()), None)


def _could_group(keys: pd.Series) -> bool:
    sizes = keys.value_counts()
    return len(sizes) > 1 and sizes.min() > 1
