"""`RoadProbability`: what a model makes of imagery, kept tile by tile so that it can be larger than memory."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, cast

import cv2
import numpy as np
import pyarrow as pa
import rasterio.features
import rasterio.windows
import shapely
from affine import Affine
from rasterio.transform import array_bounds
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, with_alpha
from roadcore.config import sections
from roadcore.errors import InputError
from roadcore.geo import Bounds, Grid, Window, group_by_cell
from roadcore.parallel import in_threads, middles
from roadcore.settings import Compute, Rasters, SourceSettings
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.values import RasterLike, raster_source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_DATA, OPEN, VEGETATION, SHADOW, ROOF = range(5)
"""The values of `Patch.cover`."""
LINE, SURFACE, COVER = range(3)
"""The planes of `Patch.planes`. The first two are probabilities from 0 to 255."""
BLOCK_TILES = 2
"""A block is a square of this many tiles each way."""
_PLANES, _COLOURS = "planes.zst", "rgb.jpg"
_CODEC = "zstd"
"""Every stage reads each tile again. This takes an eighth of PNG's time to decode, for about the same size."""
_TILES_IN_MEMORY = 32
_PLOTTED_PX, _ROAD_COLOUR = 2000, (255, 214, 10)
_NOTHING = shapely.Polygon()
_SPECK_PX = 64
"""Islands and holes of fewer pixels are noise, such as black pixels taken for no-data."""


@dataclass(frozen=True)
class Patch:
    """The planes on a window, and the imagery's colours if they were asked for."""

    grid: Grid
    window: Window
    planes: Array
    rgb: Array | None = None

    @property
    def line(self) -> Array:
        """Probability, from 0 to 1, of lying on a road's centre band."""
        return self.planes[..., LINE] / np.float32(255)

    @property
    def cover(self) -> Array:
        """What covers the ground."""
        return self.planes[..., COVER]

    @property
    def valid(self) -> Mask:
        """Where there is imagery."""
        return np.asarray(self.cover != NO_DATA)

    def to_pixel(self, xy: Array) -> Array:
        """Turn map coordinates into this patch's (column, row)."""
        return np.asarray(self.grid.to_pixel(xy) - (self.window.col, self.window.row))

    def pixel_under(self, xy: Array) -> Array:
        """Round `to_pixel`, so that a tie does not depend on where the patch begins."""
        return np.asarray(np.rint(self.grid.to_pixel(xy)).astype(int) - (self.window.col, self.window.row))

    def to_map(self, pixels: Array) -> Array:
        """Undo `to_pixel`."""
        return self.grid.to_map(pixels + np.array([self.window.col, self.window.row]))

    def at(self, array: Array, xy: Array) -> Array:
        """Return the values of one of this patch's arrays at the pixels under map points."""
        pixels = self.pixel_under(xy)
        rows, cols = pixels[..., 1].clip(0, array.shape[0] - 1), pixels[..., 0].clip(0, array.shape[1] - 1)
        return np.asarray(array[rows, cols])


class Tile(Hashable, Protocol):
    """One tile's pixels, however they are kept."""

    def pixels(self, window: Window, colour: bool) -> Array:
        """Return the planes or, with `colour`, the imagery, as (row, column, 3)."""
        ...


@dataclass(frozen=True, eq=False)
class ArrayTile:
    """A tile as it is."""

    planes: Array
    rgb: Array

    def pixels(self, window: Window, colour: bool) -> Array:  # noqa: ARG002
        return self.rgb if colour else self.planes


@dataclass(frozen=True, eq=False)
class PackedTile:
    """A tile that is compressed in memory, in about a tenth of the room."""

    files: Mapping[str, bytes]

    @classmethod
    def of(cls, planes: Array, rgb: Array) -> Self:
        """Compress a tile's planes and colours."""
        bgr = cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2BGR)
        jpeg = cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, 92])[1].tobytes()
        return cls({_PLANES: pa.compress(planes.tobytes(), _CODEC, asbytes=True), _COLOURS: jpeg})

    def write(self, folder: Path) -> None:
        """Put it in a folder, for a `StoredTile`."""
        for name, content in self.files.items():
            (folder / name).write_bytes(content)

    def pixels(self, window: Window, colour: bool) -> Array:
        return _unpacked(self, window, colour)


class StoredTile(NamedTuple):
    """A packed tile in a folder, which another process or machine can read, and a hash of what it holds."""

    folder: Path
    content: str

    def pixels(self, window: Window, colour: bool) -> Array:
        return _unpacked(self, window, colour)


class RoadProbability:
    """The probability of road at each pixel, on a north-up grid in a metric CRS.

    `segment` makes one from imagery. Make one yourself from any other model's output.

    Args:
        mask: An array of (row, column), as booleans, 0 and 1, 0 to 255, or floats from 0 to 1. NaN and masked pixels
            are ground that was not seen. It may also be a file, a folder of tiles, or an open rasterio dataset.
        transform: For an array, the affine transform from its pixels to the map.
        crs: For an array, its CRS. One that is not in true metres is resampled to the UTM zone.
        options: The [settings](settings.md) of `rasters`, such as `road_values=[2, 3]` for a mask of classes.

    >>> mask = np.zeros((40, 60), bool)
    >>> mask[17:24] = True
    >>> roads = RoadProbability(mask, transform=Affine(1, 0, 500_000, 0, -1, 40), crs="EPSG:32631")
    >>> roads.shape, roads.read(((16, 18), (0, 2))).tolist()
    ((40, 60), [[0.0, 0.0], [1.0, 1.0]])
    """

    grid: Grid
    tiles: Mapping[Window, Tile]
    is_mask = False
    """Whether it is a mask, which has no colours or ground cover, and is taken at its word."""
    has_infrared = False
    is_known_model = False
    """Whether the model is the shipped one, so that the limits on confidence hold for it."""
    may_know_the_map = False
    """Whether the model was trained by its user, most likely on a map, and so is no witness to one."""
    cloud: BaseGeometry = _NOTHING
    """The ground that cloud hides, where there is no data."""
    imagery: Scene | None = None
    """The images that it was found in."""
    footprints: Array = np.empty(0, object)
    """The ground on which each image lies on top."""
    road_pixels: Array | None = None
    """Where the model sees road, and how surely. A mask, or a model that gives class numbers, does not say."""
    obscured: Array | None = None
    """Where the imagery shows too little detail for a street to be seen."""

    def __init__(self, mask: RasterLike, *, transform: Affine | None = None, crs: Any = None, **options: Any) -> None:
        rasters, compute = sections(options, Rasters, Compute)
        source, rasters = raster_source(mask, transform, crs, rasters)
        scene = open_scene(source, SourceSettings(rasters=rasters, compute=compute), is_mask=True)
        tiles = in_threads(lambda tile: (tile, mask_tile(scene, tile)), scene.tiles())
        self.grid, self.tiles, self.is_mask, self.footprints = scene.grid, dict(tiles), True, scene.footprints()

    @classmethod
    def of_tiles(cls, grid: Grid, tiles: Mapping[Window, Tile], **facts: Any) -> Self:
        """Make one of tiles that are ready. The `facts` are its other attributes."""
        made = cls.__new__(cls)
        vars(made).update(grid=grid, tiles=tiles, **facts)
        return made

    @classmethod
    def of_planes(cls, grid: Grid, planes: Array, rgb: Array | None = None) -> Self:
        """Make one of whole planes. Without `rgb` they are taken for a mask's."""
        picture = np.repeat(planes[..., :1], 3, 2) if rgb is None else rgb
        tiles = {tile: ArrayTile(*(own[tile.within(grid.whole)] for own in (planes, picture))) for tile in grid.tiles()}
        return cls.of_tiles(grid, tiles, is_mask=rgb is None)

    def __repr__(self) -> str:
        return f"<RoadProbability: {self.grid.height} by {self.grid.width} pixels of {self.grid.pixel_m:g} m>"

    @property
    def crs(self) -> str:
        """The CRS, whose unit is the metre."""
        return self.grid.crs

    @property
    def transform(self) -> Affine:
        """The transform from pixels to the map."""
        return self.grid.transform()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.grid.height, self.grid.width

    @cached_property
    def covered(self) -> BaseGeometry:
        """The ground that has data: the valid pixels that no cloud hides."""
        parts = in_threads(lambda tile: mask_outline(self.patch(tile).valid, self.grid.transform(tile)), self.tiles)
        return joined_outlines(parts, self.grid)

    def read(self, window: rasterio.windows.Window | tuple[tuple[int, int], tuple[int, int]] | None = None) -> Array:
        """Return the probability from 0 to 1, with NaN where there is no data.

        Args:
            window: A rasterio window, or `((first row, last row + 1), (first column, last column + 1))`. By default,
                everything.
        """
        ranges = window.toranges() if isinstance(window, rasterio.windows.Window) else window
        (top, bottom), (left, right) = np.rint(ranges or ((0, self.grid.height), (0, self.grid.width))).astype(int)
        patch = self.patch(Window(top, left, bottom - top, right - left))
        return np.where(patch.valid, patch.line, np.nan)

    def plot(self, ax: "Axes | None" = None, *, imagery: bool = True) -> "Axes":
        """Draw the probability over its imagery, and return the axes, on which frames in its CRS can be drawn too.

        Args:
            ax: The matplotlib axes to draw on. By default, new ones.
            imagery: Whether to draw the imagery under it.
        """
        from matplotlib import pyplot as plt

        step = math.ceil(max(self.shape) / _PLOTTED_PX)
        picture, road = np.zeros((2, -(-self.grid.height // step), -(-self.grid.width // step), 4), np.uint8)
        for tile in self.tiles:
            patch = self.patch(tile, colour=True)
            paste(picture, shrunk(with_alpha(np.asarray(patch.rgb), patch.valid), tile, step), tile, step)
            paste(road[..., 3], shrunk(patch.planes[..., LINE], tile, step), tile, step)
        road[..., :3] = _ROAD_COLOUR
        ax, (left, bottom, right, top) = ax or plt.subplots()[1], self.grid.bounds()
        if imagery:
            ax.imshow(picture, extent=(left, right, bottom, top))
        ax.imshow(road, extent=(left, right, bottom, top), alpha=0.7)
        return ax

    def without(self, cloud: BaseGeometry) -> Self:
        """Return a copy with no data on some more ground."""
        changed = copy(self)
        changed.cloud = shapely.union(self.cloud, cloud)
        vars(changed).pop("covered", None)
        return changed

    def near(self, window: Window) -> Self:
        """Return no more than a job needs that reads only inside a window."""
        parts = shapely.get_parts(self.cloud)
        reaching = parts[shapely.intersects(parts, shapely.box(*self.grid.bounds(window)))]
        cloud = cast(BaseGeometry, shapely.multipolygons(reaching)) or _NOTHING
        tiles = {tile: self.tiles[tile] for tile in self.tiles_in(window)}
        return self.of_tiles(self.grid, tiles, is_mask=self.is_mask, cloud=cloud)

    def near_ground(self, bounds: Bounds) -> Self:
        """Return no more than a job needs that reads only inside some bounds on the map."""
        return self.near(self.grid.around(np.array(bounds), self.grid.pixel_m))

    def tiles_in(self, window: Window) -> list[Window]:
        """List the tiles that meet a window."""
        return [tile for tile in self.grid.tiles(window) if tile in self.tiles]

    def blocks(self, side_px: int | None = None) -> list[Window]:
        """List the blocks that have any tile, row by row."""
        coarser = self.grid.model_copy(update={"tile_px": side_px or BLOCK_TILES * self.grid.tile_px})
        return sorted({block for tile in self.tiles for block in coarser.tiles(tile)})

    def by_block(self, boxes: Array) -> list[Array]:
        """Group the indexes of boxes by the block that owns them, as `roadcore.parallel` explains."""
        return group_by_cell(self.grid.to_pixel(middles(boxes)), BLOCK_TILES * self.grid.tile_px)

    def patch(self, window: Window, *, colour: bool = False) -> Patch:
        """Read any window. Ground outside the tiles is no-data."""
        arrays = [np.zeros((window.height, window.width, 3), np.uint8) for _ in range(1 + colour)]
        for tile in self.tiles_in(window):
            part = tile.meet(window)
            for index, array in enumerate(arrays):
                pixels = self.tiles[tile].pixels(tile, True) if index else self._planes(tile)
                array[part.within(window)] = pixels[part.within(tile)]
        return Patch(self.grid, window, *arrays)

    def around(self, xy: Array, margin_m: float, *, colour: bool = False) -> Patch:
        """Read the window that holds some map points and a margin."""
        return self.patch(self.grid.around(xy, margin_m), colour=colour)

    def groups(self, xy: Array) -> Iterator[Array]:
        """Yield the indexes of map points tile by tile, the order in which reading is cheap."""
        yield from group_by_cell(self.grid.to_pixel(xy), self.grid.tile_px)

    def sample(self, xy: Array) -> Array:
        """Return the three planes at each of (n, 2) map points."""
        values = np.zeros((len(xy), 3), np.uint8)
        pixels = np.rint(self.grid.to_pixel(xy)).astype(int)
        for group in group_by_cell(pixels, self.grid.tile_px):
            cols, rows = pixels[group].T
            top, left = (int(first) // self.grid.tile_px * self.grid.tile_px for first in (rows[0], cols[0]))
            for tile in self.tiles_in(Window(top, left, 1, 1)):
                inside = (rows < tile.row + tile.height) & (cols < tile.col + tile.width)
                values[group[inside]] = self._planes(tile)[rows[inside] - tile.row, cols[inside] - tile.col]
        return values

    def _planes(self, tile: Window) -> Array:
        if self.cloud.is_empty:
            return self.tiles[tile].pixels(tile, False)
        cloud = shapely.clip_by_rect(self.cloud, *self.grid.bounds(tile))
        return _blanked(self.tiles[tile], tile, cloud, self.grid.transform(tile))


@lru_cache(maxsize=_TILES_IN_MEMORY)
def _unpacked(tile: PackedTile | StoredTile, window: Window, colour: bool) -> Array:
    """A process keeps the last few tiles, as the next block's margin lies on them."""
    name = _COLOURS if colour else _PLANES
    packed = tile.files[name] if isinstance(tile, PackedTile) else (tile.folder / name).read_bytes()
    if colour:
        return np.asarray(cv2.imdecode(np.frombuffer(packed, np.uint8), cv2.IMREAD_COLOR_RGB))
    planes = pa.decompress(packed, 3 * window.height * window.width, _CODEC, asbytes=True)
    return np.frombuffer(planes, np.uint8).reshape(window.height, window.width, 3)


def mask_tile(scene: Scene, tile: Window) -> PackedTile:
    """Return a tile of a mask, which is its own probability."""
    pixels = scene.read(tile)
    road = pixels.rgb.max(2)
    return PackedTile.of(np.dstack([road, road, np.where(pixels.valid, OPEN, NO_DATA).astype(np.uint8)]), pixels.rgb)


def checked(roads: object) -> RoadProbability:
    """Return a stage's argument, having refused anything but a `RoadProbability`."""
    if not isinstance(roads, RoadProbability):
        raise InputError(
            f"A {type(roads).__name__} is not a RoadProbability. Make one with roadcore.segment(imagery), or with "
            "roadcore.RoadProbability(mask, transform=..., crs=...)."
        )
    return roads


@lru_cache(maxsize=_TILES_IN_MEMORY // 2)
def _blanked(tile: Tile, window: Window, cloud: BaseGeometry, transform: Affine) -> Array:
    planes = tile.pixels(window, False)
    if cloud.is_empty:
        return planes
    unseen = rasterio.features.rasterize([cloud], planes.shape[:2], transform=transform)
    return np.where(unseen[..., None], np.uint8(NO_DATA), planes)


def shrunk(pixels: Array, tile: Window, step: int) -> Array:
    """Return a tile's part of a picture of the whole that has one pixel for `step`."""
    row, col, height, width = tile
    size = -(-(col + width) // step) - col // step, -(-(row + height) // step) - row // step
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def paste(picture: Array, part: Array, tile: Window, step: int) -> None:
    """Put what `shrunk` gives in its place."""
    row, col = tile.row // step, tile.col // step
    picture[row : row + part.shape[0], col : col + part.shape[1]] = part


def mask_outline(valid: Mask, transform: Affine) -> BaseGeometry:
    """Return the outline of a (row, column) mask on the map, less its specks and pinholes. North must be up.

    >>> mask_outline(np.ones((20, 30), bool), Affine(2, 0, 100, 0, -2, 500)).bounds
    (100.0, 460.0, 160.0, 500.0)
    """
    if valid.all():
        height, width = valid.shape
        return cast(BaseGeometry, shapely.box(*array_bounds(height, width, transform)))
    solid = valid.astype(np.uint8)
    if solid.size > 4 * _SPECK_PX:
        solid = rasterio.features.sieve(solid, _SPECK_PX)
    shapes = rasterio.features.shapes(solid, solid > 0, transform=transform)
    polygons = [shapely.geometry.shape(item) for item, _ in shapes]
    return shapely.union_all(shapely.make_valid(polygons or [shapely.Polygon()]))


def joined_outlines(parts: Sequence[BaseGeometry], grid: Grid) -> BaseGeometry:
    """Make one outline of the tiles' own, without the pixels' steps."""
    return shapely.make_valid(shapely.union_all(parts, grid_size=1e-3).simplify(0.75 * grid.pixel_m))
