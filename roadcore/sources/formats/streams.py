"""Files of a whole region, of which only the features in some bounds are ever held in memory."""

import json
import re
from io import BytesIO
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely
from pyproj import CRS

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, project
from roadcore.sources.formats.files import Member
from roadcore.sources.places import bounds_as_stored, mismatch

_FEATURE_LINE = re.compile(rb'(\xef\xbb\xbf)?([^\n{]*\n)?([^\t\n{]*\t)?"?\{[^\n]*"coordinates"')
_FIRST_POINT = r'"coordinates"\s*:[\s\[]*(?P<lon>[-+.\deE]+)\s*,\s*(?P<lat>[-+.\deE]+)'
_HEAD_BYTES, _BLOCK_BYTES = 65_536, 4_000_000
_LONGEST_DEG = 0.5
"""A feature is looked at if it starts this near the bounds."""


def has_feature_lines(member: Member) -> bool:
    """Tell a table that has a GeoJSON feature on each line, perhaps after a country's code, as Microsoft's have."""
    return bool(_FEATURE_LINE.match(member.read(_HEAD_BYTES)))


def read_feature_lines(member: Member, within: Bounds | None) -> gpd.GeoDataFrame:
    """Read the features of such a file that reach into some bounds in degrees, or all of them."""
    boxes, parts, corners = bounds_as_stored(within or (-180, -90, 180, 90)), [], []
    with member.opened() as file:
        while lines := file.readlines(_BLOCK_BYTES):
            if lines[-1].rstrip().endswith(b'}"'):  # a program has saved it again as a table, with each cell in quotes
                lines = [line.replace(b'""', b'"').rstrip().removesuffix(b'"') for line in lines]
            found = pc.extract_regex(pa.array(lines, pa.binary()), _FIRST_POINT)
            xy = np.column_stack([pc.struct_field(found, axis).cast(pa.string()).cast(pa.float64()) for axis in (0, 1)])
            corners += [np.fmin.reduce(xy), np.fmax.reduce(xy)]
            near = np.flatnonzero(_meet(np.hstack([xy - _LONGEST_DEG, xy + _LONGEST_DEG]), boxes))
            parts.append(_features([lines[row][lines[row].index(b"{") :] for row in near], boxes, member))
    frame = pd.concat(parts, ignore_index=True)
    if within and frame.empty:
        raise _elsewhere(member, within, (*np.nanmin(corners, axis=0), *np.nanmax(corners, axis=0)))
    return frame


def _features(texts: list[bytes], boxes: list[Bounds], member: Member) -> gpd.GeoDataFrame:
    shapes = shapely.from_geojson(np.array(texts, object), on_invalid="ignore")
    if shapely.is_missing(shapes).any():
        raise InputError(f"{member.name} has a row that is cut short, or is no GeoJSON. Download it again.")
    inside = np.flatnonzero(_meet(shapely.bounds(shapes), boxes))
    fields = [json.loads(texts[row]).get("properties") or {} for row in inside]
    return gpd.GeoDataFrame(pd.DataFrame(fields, index=range(len(inside))), geometry=shapes[inside], crs=WGS84)


def _meet(bounds: Array, boxes: list[Bounds]) -> Mask:
    return np.asarray(
        np.any([(bounds[:, :2] <= box[2:]).all(1) & (bounds[:, 2:] >= box[:2]).all(1) for box in boxes], axis=0)
    )


def read_parquet(member: Member, within: Bounds | None) -> gpd.GeoDataFrame:
    """Read GeoParquet. Of a file with a `bbox` column, only the rows that reach into some bounds in degrees are."""
    file: Any = member.plain_path or BytesIO(member.read())
    schema, wanted = pq.read_schema(file), None
    if within and "bbox" in schema.names and pa.types.is_struct(schema.field("bbox").type) and schema.metadata:
        about = json.loads(schema.metadata.get(b"geo", "{}"))
        about = about.get("columns", {}).get(about.get("primary_column"), {})
        crs = CRS(about.get("crs") or WGS84).to_wkt()
        wanted = pc.scalar(False)
        for box in shapely.box(*np.transpose(bounds_as_stored(within))):
            left, bottom, right, top = project(box.segmentize(box.length / 64), WGS84, crs).bounds
            x_min, y_min, x_max, y_max = (pc.field("bbox", edge) for edge in ("xmin", "ymin", "xmax", "ymax"))
            wanted |= (x_min <= right) & (y_min <= top) & (x_max >= left) & (y_max >= bottom)
    frame = gpd.read_parquet(file, filters=wanted)
    if within and wanted is not None and frame.empty and about.get("bbox"):
        raise _elsewhere(member, within, project(shapely.box(*about["bbox"][:4]), crs, WGS84).bounds)
    return frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)


def _elsewhere(member: Member, within: Bounds, found: Bounds) -> InputError:
    return InputError(f"{member.path} has nothing in the area of this run. {mismatch(within, found)}")
