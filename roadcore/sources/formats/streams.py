"""Files of a whole region, of which only the features in some bounds are ever held in memory."""

import csv
import json
import re
from io import BytesIO
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import shapely
from pyproj import CRS

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, project
from roadcore.sources.formats.files import Member
from roadcore.sources.formats.geometry import coordinate_columns, has_coordinates, shape_column, table_features
from roadcore.sources.places import bounds_as_stored, boxes_in, meets

FOUND_IN = "found_in"
"""The attribute of a frame that has the bounds, in degrees, of all that its file holds."""
_FEATURE_LINE = re.compile(rb'(\xef\xbb\xbf)?([^\n{]*\n)?([^\t\n{]*\t)?"?\{[^\n]*"coordinates"')
_FIRST_POINT = r'"coordinates"\s*:[\s\[]*(?P<x>[-+.\deE]+)\s*,\s*(?P<y>[-+.\deE]+)'
_FIRST_VERTEX = r"(?:^|\()\s*(?P<x>-?\d+(?:\.\d+)?) (?P<y>-?\d+(?:\.\d+)?)(?:$|[ ,)])"
_HEAD_BYTES, _BLOCK_BYTES = 65_536, 4_000_000
_LONGEST_DEG = 0.5
"""A feature is looked at if it starts this near the bounds."""
_EDGES = ("xmin", "ymin", "xmax", "ymax")


def is_large(member: Member) -> bool:
    """Tell a file that is worth reading in part."""
    return len(member.read(_BLOCK_BYTES)) == _BLOCK_BYTES


def has_feature_lines(member: Member) -> bool:
    """Tell a file that has a GeoJSON feature on each line, perhaps after a country's code, as Microsoft's have."""
    return bool(_FEATURE_LINE.match(member.read(_HEAD_BYTES)))


def read_feature_lines(member: Member, within: Bounds | None) -> gpd.GeoDataFrame:
    """Read the features of such a file that reach into some bounds in degrees, or all of them."""
    boxes, parts, corners = bounds_as_stored(within or (-180, -90, 180, 90)), [], []
    with member.opened() as file:
        while lines := (file.read(_BLOCK_BYTES) + file.readline()).splitlines():
            if lines[-1].rstrip().endswith(b'}"'):  # a program has saved it again as a table, with each cell in quotes
                lines = [line.replace(b'""', b'"').rstrip().removesuffix(b'"') for line in lines]
            xy = _first_points(pa.array(lines, pa.binary()), _FIRST_POINT)
            corners += [np.fmin.reduce(xy), np.fmax.reduce(xy)]
            near = np.flatnonzero(_is_near(xy, boxes, _LONGEST_DEG))
            parts.append(_features([lines[row][lines[row].index(b"{") :] for row in near], boxes, member))
    return _part_of(pd.concat(parts, ignore_index=True), corners)


def _first_points(texts: Any, pattern: str) -> Array:
    found = pc.extract_regex(texts, pattern)
    return np.column_stack([pc.struct_field(found, axis).cast(pa.string()).cast(pa.float64()) for axis in (0, 1)])


def _is_near(xy: Array, boxes: list[Bounds], reach: float) -> Mask:
    return meets(np.hstack([xy - reach, xy + reach]), boxes)


def _part_of(frame: gpd.GeoDataFrame, corners: list[Array]) -> gpd.GeoDataFrame:
    frame.attrs[FOUND_IN] = (*np.fmin.reduce(corners).tolist(), *np.fmax.reduce(corners).tolist())
    return frame


def _features(texts: list[bytes], boxes: list[Bounds], member: Member) -> gpd.GeoDataFrame:
    shapes = shapely.from_geojson(np.array(texts, object), on_invalid="ignore")
    if shapely.is_missing(shapes).any():
        raise InputError(f"{member.name} has a row that is cut short, or is no GeoJSON. Download it again.")
    inside = np.flatnonzero(meets(shapely.bounds(shapes), boxes))
    features = (json.loads(texts[row]) for row in inside)
    fields = [({"id": own["id"]} if "id" in own else {}) | (own.get("properties") or {}) for own in features]
    return gpd.GeoDataFrame(pd.DataFrame(fields, index=range(len(inside))), geometry=shapes[inside], crs=WGS84)


def plain_delimiter(member: Member) -> str | None:
    """Return what parts the columns, if a text file's first line is a header with coordinates, as publishers write."""
    return next((mark for mark in ",;\t" if len(header := _header(member, mark)) > 1 and has_coordinates(header)), None)


def _header(member: Member, delimiter: str) -> list[str]:
    first = member.read(_HEAD_BYTES).splitlines()[0]
    return next(csv.reader([first.decode("utf-8-sig", "replace")], delimiter=delimiter), [])


def read_plain_table(member: Member, delimiter: str, within: Bounds | None) -> gpd.GeoDataFrame:
    """Read such a table, such as Google's buildings, less the rows that are in degrees and far from some bounds."""
    header = _header(member, delimiter)
    boxes, parts, corners, row = bounds_as_stored(within or (-180, -90, 180, 90)), [], [], 2
    pair, column = coordinate_columns(header), shape_column(header)
    with member.opened() as file:
        for batch in pyarrow.csv.open_csv(
            file,
            pyarrow.csv.ReadOptions(block_size=4 * _BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string()), strings_can_be_null=True),
        ):
            places = pc.binary_join_element_wise(*(batch[name] for name in pair), " ") if pair else batch[column]
            xy = _first_points(places, _FIRST_VERTEX)
            corners += [np.fmin.reduce(xy), np.fmax.reduce(xy)]
            is_unplaced = ~(np.abs(xy) <= (180, 90)).all(axis=1)
            kept = np.flatnonzero(is_unplaced | _is_near(xy, boxes, _LONGEST_DEG / (50 if pair else 1)))
            parts.append(batch.take(kept).to_pandas().set_axis(row + kept))
            row += len(batch)
    return _part_of(table_features(pd.concat(parts), member.name), corners)


def read_parquet(member: Member, within: Bounds | None) -> gpd.GeoDataFrame:
    """Read GeoParquet, or a table with shapes or coordinates. With a `bbox`, only the rows in some bounds are read."""
    file: Any = member.plain_path or BytesIO(member.read())
    schema, wanted = pq.read_schema(file), None
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    about = geo.get("columns", {}).get(geo.get("primary_column"), {})
    crs = CRS(about.get("crs") or WGS84).to_wkt()
    name = about.get("covering", {}).get("bbox", {}).get("xmin", ["bbox"])[0]
    has_boxes = name in schema.names and set(getattr(schema.field(name).type, "names", ())) >= set(_EDGES)
    if within and has_boxes and about.get("crs", WGS84):
        x_min, y_min, x_max, y_max = (pc.field(name, edge) for edge in _EDGES)
        wanted = pc.scalar(False)
        for left, bottom, right, top in boxes_in(within, crs):
            wanted |= (x_min <= right) & (y_min <= top) & (x_max >= left) & (y_max >= bottom)
    if not geo:
        cells = pq.read_table(file, filters=wanted).to_pandas(ignore_metadata=True)
        return table_features(cells.set_axis(cells.index + 1), member.name).reset_index(drop=True)
    frame = gpd.read_parquet(file, filters=wanted)
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    if about.get("bbox"):
        corners = np.reshape(about["bbox"], (2, -1))[:, :2]
        frame.attrs[FOUND_IN] = project(shapely.box(*corners.ravel()), crs, WGS84).bounds
    return frame
