"""Vector files of any common format, in any CRS. Every vector input is read here, so all are read alike."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import CRSError

from roadcore.errors import InputError
from roadcore.geo import WGS84, Bounds, crs_of
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import existing, members, split_layer
from roadcore.sources.formats.layers import (
    LINES,
    POINTS,
    POLYGONS,
    VECTOR_SUFFIXES,
    Layer,
    could_be_degrees,
    list_layers,
)
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.sources.values import GivenFrame, VectorLike, as_frame, vector_source, with_index_as_columns
from roadcore.text import counted, folded, listed

__all__ = [
    "LINES",
    "POINTS",
    "POLYGONS",
    "possible_layers",
    "read_layer_of_lines",
    "read_rows",
    "read_vectors",
    "valid_polygons",
]

_KINDS = ("point", "line", "polygon")
_UNREADABLE = (DataSourceError, DataLayerError, CRSError, ValueError, OSError)


def read_vectors(
    source: str | Path,
    *dimensions: int,
    role: str,
    columns: Columns,
    layer: str | None = None,
    usual_layers: Callable[[list[str]], list[str]] | None = None,
    also: Sequence[int] = (),
    within: Bounds | None = None,
) -> gpd.GeoDataFrame:
    """Read the features of some dimensions (`POINTS`, `LINES`, `POLYGONS`), flat and in the file's own CRS.

    `source` is a file, a folder or an archive, and may end in `#layer`, which overrides `layer`. If it has several
    layers with such features the user is asked, unless `usual_layers` picks from their names. Features of the
    dimensions in `also` are kept if they come with the others. `role` names the input in what is understood of it.
    Features beyond the bounds `within`, in degrees, are not needed, and are left out where the format makes that cheap.
    """
    if isinstance(source, GivenFrame):
        frame = _only(with_index_as_columns(source.frame), (*dimensions, *also))
        if _only(frame, dimensions).empty:
            raise _lacking(source, dimensions)
        return _placed(frame, Path(source), columns.crs)
    file, suffix = split_layer(source)
    path = existing(file)
    with _reading(path):
        layers = _named_layers(path, columns, within)
        asked = suffix or layer
        usual = usual_layers(list(layers)) if usual_layers and not asked else []
        names = [_find_layer(layers, asked, path)] if asked else usual or _possible(layers, dimensions, path)
        read = {name: layers[name].read() for name in names}
    having = [name for name in names if len(_only(read[name], dimensions))]
    if not having:
        raise _lacking(source, dimensions)
    if not usual:
        _check_one(layers, having, path)
        read = {name: read[name] for name in having}
    parts = [_placed(_only(found, (*dimensions, *also)), path, columns.crs) for found in read.values()]
    frame = parts[0] if len(parts) == 1 else pd.concat([p.to_crs(crs_of(parts[0])) for p in parts], ignore_index=True)
    _describe(frame, read, path, role, names_layer=len(layers) > 1 or path.suffix.lower() == ".zip")
    return frame


def _lacking(source: str | Path, dimensions: Sequence[int]) -> InputError:
    kinds = " or ".join(f"{_KINDS[dimension]}s" for dimension in dimensions)
    return InputError(f"{source} holds no {kinds}. Check that it is the right one.")


def read_rows(given: VectorLike) -> gpd.GeoDataFrame:
    """Return the features of a frame or a graph just as they are, or the lines of a file."""
    if isinstance(given, str | Path):
        return read_vectors(vector_source(given), LINES, role="lines", columns=Columns())
    return as_frame(given)


def read_layer_of_lines(source: str | Path, columns: Columns) -> tuple[Layer, gpd.GeoDataFrame]:
    """Return the one layer that has a file's lines, and every row of it: those that are no lines too."""
    file, asked = split_layer(source)
    path = existing(file)
    with _reading(path):
        layers = _named_layers(path, columns)
        names = [_find_layer(layers, asked, path)] if asked else _possible(layers, [LINES], path)
        read = {name: frame for name in names if len(_only(frame := layers[name].read(), [LINES]))}
    if not read:
        raise _lacking(source, [LINES])
    if len(read) > 1:
        raise _several(list(read), path)
    ((name, frame),) = read.items()
    return layers[name], _placed(frame, path, columns.crs).reset_index(drop=True)


def possible_layers(file: str | Path, dimensions: Sequence[int], columns: Columns) -> list[str]:
    """List the names of a file's layers that may hold features of some dimensions, as they would follow `#`."""
    path = existing(file)
    with _reading(path):
        return [name for name, layer in _named_layers(path, columns).items() if layer.dimension in (None, *dimensions)]


def valid_polygons(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Mend self-crossing and overlapping rings, keeping the ground that they enclose."""
    mended = shapely.make_valid(shapes.to_numpy(), method="structure", keep_collapsed=False)
    return gpd.GeoSeries(mended, index=shapes.index, crs=shapes.crs)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on open rings and odd fields, which are mended or unused
            yield
    except _UNREADABLE as error:
        raise InputError(
            f"{path} could not be read ({str(error).split(';')[0]}). Give a whole GeoPackage, GeoJSON, GeoParquet, "
            "KML or shapefile (with its .shx and .dbf)."
        ) from error


def _named_layers(path: Path, columns: Columns, within: Bounds | None = None) -> dict[str, Layer]:
    """Give each layer the shortest name that tells it from the others: its own, or its file's, or both."""
    files = members(path, VECTOR_SUFFIXES) or members(path, TABLE_SUFFIXES)
    layers = [layer for file in files for layer in list_layers(file, columns, within)]
    uses = Counter(name for layer in layers for name in set(_names_of(layer)))
    return {
        next((name for name in _names_of(layer) if uses[name] == 1), f"{layer.name} {number}"): layer
        for number, layer in enumerate(layers, 1)
    }


def _names_of(layer: Layer) -> list[str]:
    return [layer.name, layer.member.stem, layer.member.name, f"{layer.member.name}/{layer.name}"]


def _find_layer(layers: dict[str, Layer], asked: str, path: Path) -> str:
    if asked in layers:
        return asked
    found = [name for name, layer in layers.items() if folded(asked) in map(folded, _names_of(layer))]
    if len(found) > 1:
        raise _several(found, path)
    if not found:
        raise InputError(f"{path} has no layer {asked!r}. Its layers are: {listed(layers, 40)}.")
    return found[0]


def _possible(layers: dict[str, Layer], dimensions: Sequence[int], path: Path) -> list[str]:
    """List the layers that may hold such features. Shapefiles are many and large, so they are not read to find out."""
    names = [name for name, layer in layers.items() if layer.dimension is None or layer.dimension in dimensions]
    if sum(layers[name].member.suffix == ".shp" for name in names) > 1:
        raise _several(names, path)
    return names


def _check_one(layers: dict[str, Layer], names: list[str], path: Path) -> None:
    """Ask which of several layers is meant. The folders of one KML file are parts of one drawing."""
    files = {layers[name].member for name in names}
    if len(names) > 1 and not (len(files) == 1 and files.pop().suffix == ".kml"):
        raise _several(names, path)


def _several(names: list[str], path: Path) -> InputError:
    return InputError(f"{path} has several layers: {listed(names, 40)}. Choose one, as in {path}#{names[0]}")


def _only(frame: gpd.GeoDataFrame, dimensions: Sequence[int]) -> gpd.GeoDataFrame:
    if frame.geometry.name != "geometry":
        frame = frame.rename_geometry("geometry")
    shapes = shapely.force_2d(frame.geometry.to_numpy())
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[index])
        of_kinds = (parts[shapely.get_dimensions(parts) == dimension] for dimension in dimensions)
        shapes[index] = shapely.union_all(shapely.make_valid(next(filter(len, of_kinds), parts[:0])))
    frame = frame.set_geometry(shapes, crs=frame.crs)
    return frame[np.isin(shapely.get_dimensions(shapes), dimensions) & ~shapely.is_empty(shapes)]


def _placed(frame: gpd.GeoDataFrame, path: Path, crs: str | None) -> gpd.GeoDataFrame:
    if not np.isfinite(shapely.get_coordinates(frame.geometry.to_numpy())).all():
        raise InputError(f"{path} has coordinates that are not numbers. Export it again, or delete those features.")
    in_degrees = could_be_degrees(frame)
    if _has_crs(frame) and (in_degrees or crs_of(frame).is_projected):
        return frame
    if not crs and not in_degrees:
        raise InputError(
            f"{path} names no CRS, and its coordinates are not degrees, with longitude first. Add its .prj file, "
            "or name it: --set columns.crs=EPSG:32633"
        )
    try:
        return frame.set_crs(crs or WGS84, allow_override=True)
    except CRSError as error:
        raise InputError(f"{crs!r} is not a CRS. Write it like EPSG:32633.") from error


def _has_crs(frame: gpd.GeoDataFrame) -> bool:
    return frame.crs is not None and (frame.crs.is_projected or frame.crs.is_geographic)


def _describe(
    frame: gpd.GeoDataFrame, read: dict[str, gpd.GeoDataFrame], path: Path, role: str, *, names_layer: bool
) -> None:
    """Say what was read, and what was not."""
    kinds = Counter(shapely.get_dimensions(frame.geometry.to_numpy()).tolist())
    content = " and ".join(counted(count, _KINDS[dimension]) for dimension, count in sorted(kinds.items()))
    layers = f" (layer{'s' * (len(read) > 1)} {listed(read)})" if names_layer else ""
    is_stated = all(_has_crs(found) and found.crs == frame.crs for found in read.values())
    crs = crs_of(frame).name + ("" if is_stated else ", which the file does not state")
    understood(role, f"{path.name}{layers} has {content} in {crs}.")
    shapes = np.concatenate([found.geometry.to_numpy() for found in read.values()])
    lost = int((shapely.is_missing(shapes) | shapely.is_empty(shapes)).sum())
    if lost:
        warn(f"{path.name} has {counted(lost, 'feature')} with no readable geometry, which cannot be used.")
    if other := len(shapes) - lost - len(frame):
        understood(role, f"Left out of {path.name}: {counted(other, 'feature')} of another kind of geometry.")
