"""Writes a cloud-optimised GeoTIFF whose tiles were compressed elsewhere.

Compressing, and making the overviews, is nearly all the work of writing a city's raster, and GDAL can only do it in one
place. Here each block does its own with `encode_block`. GDAL then writes an empty file, with the georeference and the
directories, and the tiles are added to it in the order that the format asks for. So a rerun compresses only
the blocks that changed. `python -m benchmarks libraries` sets this beside GDAL's own writer.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

import cv2
import numpy as np
import rasterio.shutil
import tifffile

from roadcore.arrays import Array
from roadcore.geo import Grid, Window
from roadcore.store.rasters import NO_DATA

TILE_PX = 512
_BLOCK_LEVELS = 3
"""A block is encoded whole, at half its size and at a quarter, where it is one tile."""
BLOCK_PX = TILE_PX * 2 ** (_BLOCK_LEVELS - 1)
_CLASSIC_TIFF_BYTES = 2**31


class EncodedTile(NamedTuple):
    """One compressed tile. Level 0 is the whole raster, and each further level is half the size of the last."""

    level: int
    row: int
    col: int
    data: Array


class EncodedBlock(NamedTuple):
    """A block's tiles, and its pixels at the first level that is too coarse for it to have a tile of its own."""

    window: Window
    tiles: list[EncodedTile]
    coarse: Array


def encode_block(window: Window, bands: Array) -> EncodedBlock:
    """Compress (row, column, band) bytes that begin at a multiple of `BLOCK_PX`, and their overviews."""
    tiles: list[EncodedTile] = []
    for level in range(_BLOCK_LEVELS):
        tiles += _tiles(bands, level, (window.row >> level) // TILE_PX, (window.col >> level) // TILE_PX)
        bands = _halved(bands)
    return EncodedBlock(window, tiles, bands)


def _tiles(bands: Array, level: int, first_row: int = 0, first_col: int = 0) -> Iterator[EncodedTile]:
    """Yield the tiles that hold any data."""
    for row, col in np.ndindex(*(-(-side // TILE_PX) for side in bands.shape[:2])):
        part = bands[row * TILE_PX : (row + 1) * TILE_PX, col * TILE_PX : (col + 1) * TILE_PX]
        if part.min() != NO_DATA:
            room = (0, TILE_PX - part.shape[0]), (0, TILE_PX - part.shape[1]), (0, 0)
            data = zlib.compress(np.pad(part, room, constant_values=NO_DATA).tobytes(), 1)
            yield EncodedTile(level, first_row + row, first_col + col, np.frombuffer(data, np.uint8))


def _halved(bands: Array) -> Array:
    """Average the valid ones of each four pixels. An odd last row or column is dropped, as GDAL's overviews drop it."""
    height, width = (side // 2 for side in bands.shape[:2])
    bands = bands[: 2 * height, : 2 * width]
    if not bands.size:
        return np.empty((height, width, bands.shape[2]), np.uint8)
    if bands.max() != NO_DATA:
        return cv2.resize(bands, (width, height), interpolation=cv2.INTER_AREA)
    valid = (bands != NO_DATA).astype(np.float32)
    total, share = (cv2.resize(part, (width, height), interpolation=cv2.INTER_AREA) for part in (bands * valid, valid))
    return np.where(share > 0, np.rint(total / np.maximum(share, 0.25)), NO_DATA).astype(np.uint8)


def write_cog(path: Path, grid: Grid, names: Sequence[str], scale: float, blocks: Iterable[EncodedBlock]) -> None:
    """Write a raster of two or more bands from its compressed blocks, of which one is in memory at a time.

    Args:
        path: The file to write.
        grid: The raster's size and place.
        names: The description of each band.
        scale: What a reader multiplies the stored bytes by.
        blocks: As `encode_block` gives them. Ground that is in none is no-data.
    """
    levels = 1
    while max(grid.height, grid.width) >> (levels - 1) > TILE_PX and min(grid.height, grid.width) >> levels:
        levels += 1
    coarse = np.full((grid.height >> _BLOCK_LEVELS, grid.width >> _BLOCK_LEVELS, len(names)), NO_DATA, np.uint8)

    def every_tile(coarse: Array) -> Iterator[EncodedTile]:
        for window, tiles, piece in blocks:
            row, col = window.row >> _BLOCK_LEVELS, window.col >> _BLOCK_LEVELS
            coarse[row : row + piece.shape[0], col : col + piece.shape[1]] = piece
            yield from (tile for tile in tiles if tile.level < levels)
        for level in range(_BLOCK_LEVELS, levels):
            yield from _tiles(coarse, level)
            coarse = _halved(coarse)

    with tempfile.TemporaryFile(dir=path.parent) as waiting:
        places = {}
        for level, row, col, data in every_tile(coarse):
            places[level, row, col] = waiting.tell(), waiting.write(data.tobytes())
        _write_empty(path, grid, names, scale, levels, is_big=waiting.tell() > _CLASSIC_TIFF_BYTES)
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for level in reversed(range(levels)):
                page = tiff.pages[level].aspage()
                offsets, sizes = np.zeros((2, *page.chunked[:2]), int)
                tiff.filehandle.seek(0, 2)
                for _, row, col in sorted(place for place in places if place[0] == level):
                    start, sizes[row, col] = places[level, row, col]
                    waiting.seek(start)
                    encoded = waiting.read(sizes[row, col])
                    # GDAL's header promises each tile's size before it, and its last four bytes again after it.
                    offsets[row, col] = tiff.filehandle.tell() + 4
                    tiff.filehandle.write(struct.pack("<I", len(encoded)) + encoded + encoded[-4:])
                page.tags["TileOffsets"].overwrite(offsets.ravel().tolist())
                page.tags["TileByteCounts"].overwrite(sizes.ravel().tolist())


def _write_empty(path: Path, grid: Grid, names: Sequence[str], scale: float, levels: int, *, is_big: bool) -> None:
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{number}"><Description>{name}</Description>'
        f"<NoDataValue>{NO_DATA}</NoDataValue><Scale>{scale}</Scale></VRTRasterBand>"
        for number, name in enumerate(names, 1)
    )
    factors = " ".join(str(2**level) for level in range(1, levels))
    nothing = (
        f'<VRTDataset rasterXSize="{grid.width}" rasterYSize="{grid.height}"><SRS>{escape(grid.crs)}</SRS>'
        f"<GeoTransform>{', '.join(map(repr, grid.transform().to_gdal()))}</GeoTransform>{bands}"
        f"<OverviewList>{factors}</OverviewList></VRTDataset>"
    )
    layout = {"blocksize": TILE_PX, "overviews": "force_use_existing", "bigtiff": "yes" if is_big else "no"}
    with rasterio.Env(GDAL_CACHEMAX=32 << 20):
        rasterio.shutil.copy(nothing, path, driver="COG", compress="deflate", sparse_ok=True, **layout)
