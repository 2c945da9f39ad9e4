"""Vector files of any common format, in any CRS. Every vector input is read here, so all are read alike."""

import re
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

from roadcore.errors import InputError, NothingHereError
from roadcore.geo import WGS84, Bounds, crs_of, project
from roadcore.notes import understood, warn
from roadcore.settings import Columns
from roadcore.sources.formats.files import Member, existing, members, split_layer
from roadcore.sources.formats.geometry import could_be_degrees, with_outlines_filled
from roadcore.sources.formats.layers import (
    LINES,
    POINTS,
    POLYGONS,
    VECTOR_SUFFIXES,
    Layer,
    cad_layers,
    list_layers,
)
from roadcore.sources.formats.numbers import structured
from roadcore.sources.formats.streams import FOUND_IN
from roadcore.sources.formats.tables import TABLE_SUFFIXES
from roadcore.sources.formats.tiles import are_numbered, are_tiles, joined, stacked
from roadcore.sources.places import boxes_in, meets, mismatch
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
    "read_within",
    "valid_polygons",
]

ALL = "*"
_USUAL_LAYERS = {
    "buildings": re.compile(r"^(?!.*building.?part).*(building|edifica|geb(ä|ae)ude)", re.IGNORECASE),
    "parcels": re.compile(r"parcel|taxpar|parzell|flurst|perceel|lote|predio", re.IGNORECASE),
}
"""What picks a role's layer from a download that has others too."""
_NOTES = re.compile(r"readme|licen[cs]e|metadata", re.IGNORECASE)
_KINDS = ("point", "line", "polygon")
_UNREADABLE = (DataSourceError, DataLayerError, CRSError, ValueError, OSError)


def read_vectors(
    source: str | Path,
    *dimensions: int,
    role: str,
    columns: Columns,
    layer: str | None = None,
    together: Callable[[list[str]], list[str]] | None = None,
    also: Sequence[int] = (),
    within: Bounds | None = None,
) -> gpd.GeoDataFrame:
    """Read the features of some dimensions, flat and in the file's own CRS.

    Args:
        source: A file, a folder or an archive. The tiles of one layer are joined. Of different layers the user is
            asked for one, as `#layer`, or all, as `#*`, unless one has a name that is usual for the role.
        dimensions: Any of `POINTS`, `LINES` and `POLYGONS`. Where lines are not wanted, closed ones may be polygons.
        role: The input's name in what is understood of it.
        columns: The user's CRS and encoding.
        layer: The layer to read, if the source names none.
        together: Picks, from the layers' names, any that are known to belong together.
        also: The dimensions of features that are kept if they come with the others.
        within: Bounds in degrees. Features beyond them are not needed, and are left out where that is cheap.
    """

    def wanted(frame: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
        frame = with_outlines_filled(frame, name, role) if _takes_outlines(dimensions) else frame
        return _with_name(_only(frame, (*dimensions, *also)))

    if isinstance(source, GivenFrame):
        frame = wanted(with_index_as_columns(source.frame), source)
        if _only(frame, dimensions).empty:
            raise _lacking(source, dimensions)
        return _placed(frame, Path(source), columns.crs)
    file, suffix = split_layer(source)
    path, asked, read = existing(file), suffix or layer, dict[str, gpd.GeoDataFrame]()
    with _reading(path):
        layers = _named_layers(path, columns, dimensions, within)
        known = together(list(layers)) if together and not asked else []
        is_settled = bool(known) or asked == ALL
        for names in [known] if known else _candidates(layers, dimensions, asked, role, path):
            if not is_settled and len({layers[name].shapefile_fields for name in names} - {None}) > 1:
                raise _several(names, path)
            read |= {name: layers[name].read() for name in names}
            found = {name: own for name in names if len(own := wanted(read[name], layers[name].member.name))}
            if having := [name for name, own in found.items() if len(_only(own, dimensions))]:
                break
        else:
            if within and read and all(own.empty for own in read.values()):
                raise _elsewhere(source, within, next(iter(read.values())).attrs.get(FOUND_IN))
            raise _lacking(source, dimensions)
    parts = {name: _placed(found[name], path, columns.crs) for name in (found if known else having)}
    files = {layers[name].member for name in parts}
    if len(parts) == 1:
        frame = parts[having[0]]
    elif known or [file.suffix for file in files] == [".kml"]:  # its folders are parts of one drawing
        frame = stacked(list(parts.values()))
    elif is_settled or (_may_be_tiles(list(parts), files) and are_tiles(parts)):
        frame = joined(list(parts.values()))
    else:
        raise _several(having, path)
    names_layer = len(layers) > 1 or path.suffix.lower() == ".zip"
    _describe(frame, {name: read[name] for name in parts}, path, role, names_layer=names_layer)
    return frame


def read_within(
    source: str | Path, *dimensions: int, role: str, columns: Columns, within: Bounds | None, layer: str | None = None
) -> gpd.GeoDataFrame:
    """Read only the features that reach into some bounds in degrees, of which there must be one, or all of them."""
    frame = read_vectors(source, *dimensions, role=role, columns=columns, layer=layer, within=within)
    if within is None:
        return frame.reset_index(drop=True)
    crs = crs_of(frame).to_wkt()
    is_here = meets(shapely.bounds(frame.geometry.to_numpy()), boxes_in(within, crs))
    if not is_here.any():
        raise _elsewhere(source, within, project(shapely.box(*frame.total_bounds), crs, WGS84).bounds)
    return frame.loc[is_here].reset_index(drop=True)


def _takes_outlines(dimensions: Sequence[int]) -> bool:
    return POLYGONS in dimensions and LINES not in dimensions


def _elsewhere(source: str | Path, within: Bounds, found: Bounds | None) -> NothingHereError:
    advice = mismatch(within, found) if found else "Check that it is the right one, and its CRS."
    return NothingHereError(f"{source} has nothing in the area of this run. {advice}")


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
        layers = _named_layers(path, columns, [LINES])
        names = next(_candidates(layers, [LINES], asked, "lines", path))
        read = {name: frame for name in names if len(_only(frame := layers[name].read(), [LINES]))}
    if not read:
        raise _lacking(source, [LINES])
    if len(read) > 1:
        raise InputError(f"{path} has several layers: {listed(read, 40)}. Choose one, as in {path}#{next(iter(read))}")
    ((name, frame),) = read.items()
    return layers[name], _placed(frame, path, columns.crs).reset_index(drop=True)


def possible_layers(file: str | Path, dimensions: Sequence[int], columns: Columns) -> list[str]:
    """List the names of a file's layers that may hold features of some dimensions, as they would follow `#`."""
    path = existing(file)
    with _reading(path):
        layers = _named_layers(path, columns, dimensions)
        return next(filter(None, _candidates(layers, dimensions, ALL, "", path)), [])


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


def _named_layers(
    path: Path, columns: Columns, dimensions: Sequence[int], within: Bounds | None = None
) -> dict[str, Layer]:
    """Give each layer the shortest name that tells it from the others: its own, or its file's, or both."""
    layers = []
    for file in members(path, VECTOR_SUFFIXES) or members(path, (*TABLE_SUFFIXES, ".dxf")):
        if file.suffix == ".txt" and file.inner and _NOTES.search(file.name):
            continue
        own = list_layers(file, columns, within)
        layers += cad_layers(own[0]) if file.suffix == ".dxf" and own and _takes_outlines(dimensions) else own
    uses = Counter(name for layer in layers for name in set(_names_of(layer)))
    return {
        next((name for name in _names_of(layer) if uses[name] == 1), f"{layer.name} {number}"): layer
        for number, layer in enumerate(layers, 1)
    }


def _names_of(layer: Layer) -> list[str]:
    member = layer.member
    return [layer.name, member.stem, member.name, f"{member.name}/{layer.name}", f"{member.path.stem}/{layer.name}"]


def _candidates(
    layers: dict[str, Layer], dimensions: Sequence[int], asked: str | None, role: str, path: Path
) -> Iterator[list[str]]:
    """Yield the layers that may hold such features, and then those that may hold them as closed lines."""
    names, words = list(layers), None if asked else _USUAL_LAYERS.get(role)
    if asked and asked != ALL:
        alike = [name for name, layer in layers.items() if folded(asked) in map(folded, _names_of(layer))]
        if not (names := [asked] if asked in layers else alike):
            raise InputError(f"{path} has no layer {asked!r}. Its layers are: {listed(layers, 40)}.")
    if words:
        names = [name for name in names if words.search(f"{layers[name].name} {name}")] or names
    yield [name for name in names if layers[name].dimension in (None, *dimensions)]
    if _takes_outlines(dimensions):
        yield [name for name in names if layers[name].dimension == LINES]


def _may_be_tiles(names: list[str], files: set[Member]) -> bool:
    """Files and sheets may be. The layers that somebody has named in one database are not, unless they are numbered."""
    return len(files) > 1 or next(iter(files)).suffix in TABLE_SUFFIXES or are_numbered(names)


def _several(names: list[str], path: Path) -> InputError:
    return InputError(
        f"{path} has several layers: {listed(names, 40)}. Choose one, as in {path}#{names[0]} or, if they are parts "
        f"of one, all of them with #{ALL}"
    )


def _with_name(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give features the `name` that Overture keeps in `names.primary`."""
    nested = next((column for column in ("names.primary", "names") if column in frame), None)
    if nested is None or "name" in frame:
        return frame
    cells = [structured(cell) for cell in frame[nested]]
    if nested == "names" and not any(isinstance(cell, dict) for cell in cells):
        return frame
    names = [cell.get("primary") if isinstance(cell, dict) else cell for cell in cells]
    return frame.drop(columns=nested).assign(name=pd.array(names, "str"))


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
        why = "of another kind of geometry" + ", or in two tiles" * (len(read) > 1)
        understood(role, f"Left out of {path.name}: {counted(other, 'feature')} {why}.")
