"""Vector files of any common format, in any CRS."""

import json
import re
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import CRSError

from roadcore.errors import InputError
from roadcore.geo import WGS84
from roadcore.notes import warn
from roadcore.text import decode

POINTS, LINES, POLYGONS = 0, 1, 2
_KINDS = ("points", "lines", "polygons")


def existing(source: str | Path) -> Path:
    """Return the path of a file that must exist."""
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    return path


def read_vectors(
    source: str | Path, *dimensions: int, layer: str | None = None, crs: str | None = None, allow_empty: bool = False
) -> gpd.GeoDataFrame:
    """Read the features of some dimensions (`POINTS`, `LINES`, `POLYGONS`), flat and in the file's own CRS."""
    path = existing(source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on open rings and odd fields, which are mended or unused
            layers = _layers(path, layer)
    except (DataSourceError, DataLayerError, CRSError, ValueError, OSError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} could not be read ({str(error).split(';')[0]}). Give a whole GeoPackage, GeoJSON, GeoParquet, "
            "KML or shapefile (with its .shx and .dbf)."
        ) from error
    wanted = {name: part for name, frame in layers.items() if len(part := _only(frame, dimensions))}
    if not wanted and allow_empty:
        return gpd.GeoDataFrame(geometry=[], crs=WGS84)
    if not wanted:
        raise InputError(
            f"{path} holds no {' or '.join(_KINDS[d] for d in dimensions)}. Check that it is the right file."
        )
    if len(wanted) > 1 and path.suffix.lower() not in (".kml", ".kmz"):
        raise InputError(
            f"{path} has several layers: {', '.join(wanted)}. Choose one, as in {path}#{next(iter(wanted))}"
        )
    if lost := sum(int(layers[name].geometry.isna().sum()) for name in wanted):
        warn(f"{lost} features of {path.name} have no readable geometry, and are left out.")
    return _placed(pd.concat(wanted.values(), ignore_index=True), path, crs)


def split_layer(source: str | Path) -> tuple[str, str | None]:
    """Split `file.gpkg#layer`."""
    file, _, layer = str(source).rpartition("#")
    return (file, layer) if file and not Path(source).exists() else (str(source), None)


def _layers(path: Path, layer: str | None) -> dict[str, gpd.GeoDataFrame]:
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".geoparquet"):
        return {path.stem: gpd.read_parquet(path)}
    if suffix in (".geojson", ".json"):
        text = decode(path.read_bytes(), str(path))
        content = json.loads(text)
        if isinstance(content, dict) and content.get("features") == []:
            return {}
        frame = gpd.read_file(text.encode(), on_invalid="fix")
        noted = _noted_crs(content) if not _could_be_degrees(frame) and frame.crs == WGS84 else None
        return {path.stem: frame.set_crs(noted, allow_override=True) if noted else frame}
    targets = [str(path)]
    if suffix in (".zip", ".kmz"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if re.search(r"\.(shp|gpkg|geojson|kml)$", n, re.IGNORECASE)]
        targets = [f"/vsizip/{{{path}}}/{name}" for name in names if "__MACOSX" not in name]
    found = {str(name): target for target in targets for name, kind in pyogrio.list_layers(target) if kind}
    if layer and layer not in found:
        raise InputError(f"{path} has no layer {layer!r}. Its layers are: {', '.join(found)}.")
    return {name: gpd.read_file(t, layer=name, on_invalid="fix") for name, t in found.items() if layer in (None, name)}


def _noted_crs(content: dict[str, object]) -> str | None:
    """Find an EPSG code in a member such as `crs_note` or `srs`. GeoJSON has no standard place for one."""
    notes = " ".join(f"{key} {value}" for key, value in content.items() if re.search("crs|srs|epsg|proj", key.lower()))
    codes = set(re.findall(r"epsg\W*(\d{4,5})\b", notes.lower()))
    return f"EPSG:{codes.pop()}" if len(codes) == 1 else None


def _could_be_degrees(frame: gpd.GeoDataFrame) -> bool:
    return not (np.abs(frame.total_bounds) > (180.01, 90, 180.01, 90)).any()


def _only(frame: gpd.GeoDataFrame, dimensions: tuple[int, ...]) -> gpd.GeoDataFrame:
    if frame.geometry.name != "geometry":
        frame = frame.rename_geometry("geometry")
    shapes = shapely.force_2d(frame.geometry.to_numpy())
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(shapely.make_valid(parts[np.isin(shapely.get_dimensions(parts), dimensions)]))
    frame = frame.set_geometry(shapes, crs=frame.crs)
    return frame[np.isin(shapely.get_dimensions(shapes), dimensions) & ~shapely.is_empty(shapes)]


def _placed(frame: gpd.GeoDataFrame, path: Path, crs: str | None) -> gpd.GeoDataFrame:
    could_be_degrees = _could_be_degrees(frame)
    unknown = frame.crs is None or not (frame.crs.is_projected or frame.crs.is_geographic)
    if not unknown and (could_be_degrees or frame.crs.is_projected):
        return frame
    if not crs and not could_be_degrees:
        raise InputError(
            f"{path} names no CRS, and its coordinates are not degrees. Add its .prj file, or name it: "
            "--set columns.crs=EPSG:32633"
        )
    try:
        return frame.set_crs(crs or WGS84, allow_override=True)
    except CRSError as error:
        raise InputError(f"{crs!r} is not a CRS. Write it like EPSG:32633.") from error


def valid_polygons(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Mend self-crossing and overlapping rings, keeping the ground that they enclose."""
    mended = shapely.make_valid(shapes.to_numpy(), method="structure", keep_collapsed=False)
    return gpd.GeoSeries(mended, index=shapes.index, crs=shapes.crs)
