"""Buildings and parcels, from any vector file or from OSM."""

from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, bounds_of, crs_of, project
from roadcore.notes import understood
from roadcore.settings import Columns
from roadcore.sources.formats.files import file_name
from roadcore.sources.maps.read import osm_buildings
from roadcore.sources.places import mismatch
from roadcore.sources.vectors import POINTS, POLYGONS, read_vectors, valid_polygons
from roadcore.text import counted

_LAYER_WORDS = ("parcel", "taxpar", "parzell", "flurst", "perceel", "lote", "predio")


def read_buildings(source: str | Path, within: Bounds | None, columns: Columns) -> gpd.GeoSeries:
    """Read the buildings that meet some bounds, or all of them. Both the bounds and the result are in degrees.

    Those of an OSM file are points, one corner of each. Any other file may hold polygons or points.
    """
    corners = osm_buildings(source, None, columns)
    if corners is None:
        frame = read_vectors(source, POLYGONS, POINTS, role="buildings", columns=columns, usual_layers=_building_layers)
        shapes = frame.geometry.to_crs(WGS84)
    else:
        shapes = gpd.GeoSeries(shapely.points(corners), crs=WGS84)
    if shapes.empty:
        raise InputError(f"{source} holds no buildings. Check that it is the right file.")
    here = shapes if within is None else shapes.cx[within[0] : within[2], within[1] : within[3]]
    if within is not None and here.empty:
        raise InputError(f"{source} has no buildings in the area. {mismatch(within, bounds_of(shapes))}")
    understood("buildings", f"{file_name(source)} has {counted(len(here), 'building')} in and around the job.")
    return cast(gpd.GeoSeries, here.reset_index(drop=True))


def _building_layers(names: list[str]) -> list[str]:
    """Pick the buildings from a download that has many layers, as Geofabrik's do."""
    return [name for name in names if "building" in name.lower()]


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
