"""A cadastre, or census blocks, from any vector file."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, crs_of, project
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.places import mismatch
from roadcore.sources.vectors import POLYGONS, read_vectors, valid_polygons
from roadcore.text import counted

_LAYER_WORDS = ("parcel", "taxpar", "parzell", "flurst", "perceel", "lote", "predio")


def read_parcels(source: str | Path, within: Bounds, crs: str, columns: Columns) -> gpd.GeoDataFrame:
    """Return, as valid polygons in a CRS, the parcels that lie in some bounds in degrees.

    Their fields may mark which are roads, for which it only matters which parcels share a value. So each field that
    has repeated values is kept as numbers, with -1 for an empty cell.
    """
    frame = read_vectors(source, POLYGONS, role="parcels", columns=columns, usual_layers=_parcel_layers)
    box = shapely.box(*within)
    left, bottom, right, top = project(box.segmentize(box.length / 64), WGS84, crs_of(frame).to_wkt()).bounds
    boxes = shapely.bounds(frame.geometry.to_numpy())
    is_here = (boxes[:, :2] <= (right, top)).all(axis=1) & (boxes[:, 2:] >= (left, bottom)).all(axis=1)
    if not is_here.any():
        theirs = project(shapely.box(*frame.total_bounds), crs_of(frame).to_wkt(), WGS84).bounds
        raise InputError(f"{source} has no parcels in the area. {mismatch(within, theirs)}")
    frame = frame.loc[np.asarray(is_here, bool)].reset_index(drop=True)
    understood("parcels", f"{file_name(source)} has {counted(len(frame), 'parcel')} in and around the job.")

    shapes = frame.geometry.to_crs(crs)
    is_broken = ~shapes.is_valid
    shapes[is_broken] = valid_polygons(cast(gpd.GeoSeries, shapes[is_broken]))
    fields = [frame[name] for name in frame if name != "geometry" and _may_name_a_class(frame[name])]
    codes = {f"field_{number}": pd.factorize(cells)[0].astype(np.int32) for number, cells in enumerate(fields)}
    return gpd.GeoDataFrame(codes, geometry=shapes)[shapes.area > 0].reset_index(drop=True)


def _may_name_a_class(cells: pd.Series) -> bool:
    return pd.api.types.infer_dtype(cells) in ("string", "integer", "boolean") and not cells.is_unique


def _parcel_layers(names: list[str]) -> list[str]:
    """Pick the parcels from a download that has other layers too, if only one is named so."""
    found = [name for name in names if any(word in name.lower() for word in _LAYER_WORDS)]
    return found if len(found) == 1 else []
