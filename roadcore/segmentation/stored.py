"""Evidence that is kept on disk, tile by tile, and so can be handed to another process or machine."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import cv2
import numpy as np
import pyarrow as pa
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.geo import Grid, Window
from roadcore.segmentation.evidence import Evidence, blanked

_PLANES, _COLOURS = "planes.zst", "rgb.jpg"
_CODEC = "zstd"
"""Every stage reads each tile again. This takes an eighth of PNG's time to decode, for about the same size."""
_TILES_IN_MEMORY = 32
_NOTHING = shapely.Polygon()


class StoredTile(NamedTuple):
    """The folder that `write_tile` filled, and a hash of what it holds."""

    folder: Path
    content: str


def write_tile(folder: Path, planes: Array, rgb: Array) -> None:
    """Store one tile's evidence."""
    (folder / _PLANES).write_bytes(pa.compress(planes.tobytes(), _CODEC, asbytes=True))
    bgr = cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2BGR)
    (folder / _COLOURS).write_bytes(cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, 92])[1].tobytes())


@lru_cache(maxsize=_TILES_IN_MEMORY)
def _decoded(stored: StoredTile, tile: Window, colour: bool) -> Array:
    """Read a tile. A process keeps the last few, as the next block's margin lies on them."""
    if colour:
        bgr = np.asarray(cv2.imdecode(np.fromfile(stored.folder / _COLOURS, np.uint8), cv2.IMREAD_COLOR))
        return cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)
    planes = pa.decompress((stored.folder / _PLANES).read_bytes(), 3 * tile.height * tile.width, _CODEC, asbytes=True)
    return np.frombuffer(planes, np.uint8).reshape(tile.height, tile.width, 3)


class StoredEvidence(Evidence):
    """The evidence in some stored tiles, with no data on the `hidden` ground."""

    def __init__(
        self, grid: Grid, stored: Mapping[Window, StoredTile], is_mask: bool, hidden: BaseGeometry = _NOTHING
    ) -> None:
        self.stored, self.hidden = stored, hidden

        def load(tile: Window, colour: bool) -> Array:
            pixels = _decoded(stored[tile], tile, colour)
            return pixels if colour else blanked(pixels, hidden, grid, tile)

        # Only blanking is worth keeping here. All else is kept for the whole process, and not for each block.
        is_clear = hidden.is_empty
        super().__init__(grid, list(stored), load if is_clear else lru_cache(maxsize=4)(load), is_mask=is_mask)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredEvidence, (self.grid, self.stored, self.is_mask, self.hidden)

    def without(self, hidden: BaseGeometry) -> "StoredEvidence":
        return StoredEvidence(self.grid, self.stored, self.is_mask, shapely.union(self.hidden, hidden))

    def near(self, window: Window) -> "StoredEvidence":
        stored = {tile: self.stored[tile] for tile in self.tiles_in(window)}
        parts = shapely.get_parts(self.hidden)
        reaching = parts[shapely.intersects(parts, shapely.box(*self.grid.bounds(window)))]
        return StoredEvidence(
            self.grid, stored, self.is_mask, cast(BaseGeometry, shapely.multipolygons(reaching)) or _NOTHING
        )
