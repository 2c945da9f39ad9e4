"""Arrays, frames and graphs that are given in the place of files, so that they are read as files are."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias, Union

import geopandas as gpd
import numpy as np
import rasterio
from affine import Affine
from rasterio.io import DatasetReader

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.links import check_local
from roadcore.settings import Rasters

if TYPE_CHECKING:
    import networkx as nx

RasterLike: TypeAlias = str | Path | Array | DatasetReader
VectorLike: TypeAlias = Union[str, Path, gpd.GeoDataFrame, gpd.GeoSeries, "nx.MultiGraph[Any]"]
_MOST_BANDS = 16


class GivenFrame(str):
    """Features in memory. The text is what messages call them."""

    __slots__ = ("frame",)
    frame: gpd.GeoDataFrame


class GivenArray(str):
    """Pixels in memory, as a GeoTIFF that GDAL can open. The text is what messages call them."""

    __slots__ = ("file", "identity")
    file: rasterio.MemoryFile
    identity: tuple[str, str]

    @classmethod
    def of(cls, array: Array, transform: Affine | None, crs: Any) -> Self:
        """Take (row, column) values, with any bands first or last."""
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"The array has the shape {array.shape}. Give rows and columns, and perhaps bands.")
        if (transform is None) != (crs is None):
            raise InputError("An array needs both transform= and crs= to have a place on Earth.")
        bands = array[None] if array.ndim == 2 else array
        bands = np.moveaxis(bands, 2, 0) if bands.shape[2] <= _MOST_BANDS < bands.shape[0] else bands
        kind = {"bool": "uint8", "float16": "float32"}.get(bands.dtype.name, bands.dtype.name)
        pixels = np.ascontiguousarray(np.ma.getdata(bands), kind)
        given, size = cls("the array"), dict(zip(("count", "height", "width"), pixels.shape, strict=True))
        given.file = rasterio.MemoryFile(ext=".tif")
        given.identity = str([transform, crs, size]), hashlib.sha256(pixels.data).hexdigest()
        layout = {"tiled": True, "alpha": "unspecified", "photometric": "minisblack"}
        with given.file.open(driver="GTiff", dtype=kind, transform=transform, crs=crs, **size, **layout) as dataset:
            dataset.write(pixels)
            if np.ma.is_masked(bands):
                dataset.write_mask(~np.ma.getmaskarray(bands).all(0))
        return given

    @contextmanager
    def opened(self) -> Iterator[DatasetReader]:
        """Open the image for one thread."""
        with rasterio.open(self.file.name) as dataset:
            yield dataset


def raster_source(given: RasterLike, transform: Affine | None, crs: Any, settings: Rasters) -> tuple[str, Rasters]:
    """Return a raster as a source, and the settings to read it by. For a file, `crs` serves only if it names none."""
    if isinstance(given, DatasetReader) and Path(given.name).exists():
        given = given.name
    elif isinstance(given, DatasetReader):
        given, transform, crs = given.read(masked=True), given.transform, given.crs
    if isinstance(given, str | Path):
        check_local(given, "Outside a flow, a raster")
        if transform is not None:
            raise InputError(f"transform= is for an array, and {given} is a file. Leave it out.")
        return str(given), settings.model_copy(update={"crs": str(crs)}) if crs else settings
    array = np.asanyarray(given)
    if transform is None and not settings.pixel_size_m:
        raise InputError("An array needs transform= and crs= or, if it has no place on Earth, pixel_size_m=.")
    return GivenArray.of(array, transform, crs), settings


def vector_source(given: VectorLike) -> str:
    """Return features as a source."""
    if isinstance(given, str | Path):
        check_local(given, "Outside a flow, a vector source")
        return given if isinstance(given, str) else str(given)
    source = GivenFrame("the graph" if is_graph(given) else "the GeoDataFrame")
    source.frame = as_frame(_one_direction(given) if is_graph(given) else given)
    return source


def _one_direction(graph: Any) -> Any:
    """Leave out the second edge of each two-way street, which would only be read to be dropped."""
    if not (graph.is_multigraph() and graph.is_directed()):
        return graph
    kept = graph.__class__(**graph.graph)
    kept.add_nodes_from(graph.nodes(data=True))
    for u, v, key, tags in graph.edges(keys=True, data=True):
        back = kept.get_edge_data(v, u, key)
        if not (back and tags.get("oneway") is False and back.get("length", 0) == tags.get("length")):
            kept.add_edges_from([(u, v, key, tags)])
    return kept


def is_graph(value: object) -> bool:
    """Tell a networkx graph, without loading networkx."""
    return hasattr(value, "is_multigraph")


def as_frame(given: Any) -> gpd.GeoDataFrame:
    """Return a frame, a series of shapes, or the edges of an OSMnx graph with `u`, `v` and `key`, as a frame."""
    if is_graph(given):
        import osmnx

        if not given.is_multigraph() or "crs" not in given.graph or not given.edges:
            raise InputError("The graph needs edges and a `crs`, as OSMnx gives them. Make it with osmnx.graph_from_*.")
        given = osmnx.convert.graph_to_gdfs(given, nodes=False)
    frame = given.to_frame("geometry") if isinstance(given, gpd.GeoSeries) else given
    if not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"A {type(given).__name__} holds no features. Give a file, a GeoDataFrame or an OSMnx graph.")
    if frame.crs is None:
        raise InputError("The GeoDataFrame has no CRS. Give it one with set_crs.")
    return frame


def with_index_as_columns(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return a frame as its file would be. An index with a name, such as OSMnx's `u` and `v`, is among the columns."""
    named = [name for name in frame.index.names if name and name not in frame]
    plain = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    plain.attrs = {}
    return plain
