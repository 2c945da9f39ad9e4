"""Draws shapes as pictures and as masks."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
import rasterio.features
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import Bounds, Grid, Window
from roadcore.graph.polylines import split
from roadcore.settings import Rasters
from roadcore.sources.imagery.inspection import read_header
from roadcore.sources.imagery.rasters import read_on_grid

Colour = tuple[int, int, int]
_PAPER = (244, 243, 238)


class Canvas:
    """A picture of some ground: RGB on paper, or RGBA on nothing."""

    def __init__(self, grid: Grid, *, transparent: bool = False) -> None:
        blank = (0, 0, 0, 0) if transparent else _PAPER
        self.grid = grid
        self.image: Array = np.full((1, grid.width, len(blank)), blank, np.uint8).repeat(grid.height, axis=0)

    def straight_alpha(self) -> Array:
        """Return a transparent picture as PNG wants it: drawing leaves colours multiplied by their alpha."""
        return cv2.cvtColor(self.image, cv2.COLOR_mRGBA2RGBA)

    @classmethod
    def over(cls, bounds: Bounds, crs: str, side_px: int, backdrop: Path | None = None) -> "Canvas":
        """Start a picture whose longer side is `side_px`, on a run's overview if there is one."""
        side_m = max(bounds[2] - bounds[0], bounds[3] - bounds[1], 1)
        canvas = cls(Grid.over(bounds, crs, side_m / side_px))
        if backdrop and backdrop.exists():
            raster = read_header(str(backdrop), Rasters())
            if found := read_on_grid(raster, canvas.grid, canvas.grid.whole):
                canvas.image[found[1]] = found[0][found[1], :3]
        return canvas

    def _paths(self, lines: Iterable[BaseGeometry]) -> list[Array]:
        shapes = np.array(list(lines), object)
        has_parts = (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any()
        xy, owner = shapely.get_coordinates(shapely.get_parts(shapes) if has_parts else shapes, return_index=True)
        points = np.rint(self.grid.to_pixel(xy).clip(-1e6, 1e6) * 8).astype(np.int32)
        return split(points, np.unique(owner, return_counts=True)[1])

    def lines(self, lines: Iterable[BaseGeometry], colour: Colour, thickness: int = 2) -> None:
        """Draw lines."""
        cv2.polylines(self.image, self._paths(lines), False, (*colour, 255), thickness, cv2.LINE_AA, 3)

    def fill(self, polygons: Iterable[BaseGeometry], colour: Colour, alpha: float) -> None:
        """Tint polygons."""
        tinted = self.image.copy()
        rings, owner = shapely.get_rings(shapely.get_parts(np.array(list(polygons), object)), return_index=True)
        paths, stops = self._paths(rings), np.bincount(owner).cumsum().tolist()
        for start, stop in pairwise([0, *stops]):
            if start < stop:
                cv2.fillPoly(tinted, paths[start:stop], (*colour, 255), cv2.LINE_8, 3)
        self.image = cv2.addWeighted(tinted, alpha, self.image, 1 - alpha, 0)

    def dots(self, points: Array, colour: Colour, radius: int) -> None:
        """Mark points."""
        for x, y in np.rint(self.grid.to_pixel(shapely.get_coordinates(points))).astype(int).tolist():
            cv2.circle(self.image, (x, y), radius, (*colour, 255), -1, cv2.LINE_AA)

    def save(self, path: Path, legend: Mapping[str, Colour], note: str = "") -> None:
        """Write a PNG, with a legend and a note beneath."""
        width = max(self.grid.width, 900)
        footer, x = np.full((58, width, 3), 40, np.uint8), 12
        font, white = cv2.FONT_HERSHEY_SIMPLEX, (255, 255, 255)
        for name, colour in legend.items():
            cv2.line(footer, (x, 18), (x + 20, 18), colour, 4)
            cv2.putText(footer, name, (x + 28, 23), font, 0.5, white, 1, cv2.LINE_AA)
            x += 50 + cv2.getTextSize(name, font, 0.5, 1)[0][0]
        cv2.putText(
            footer,
            note.replace("©", "(c)").encode("ascii", "replace").decode(),
            (12, 47),
            font,
            0.45,
            white,
            1,
            cv2.LINE_AA,
        )
        spare = width - self.grid.width
        image = np.pad(self.image, ((0, 0), (spare // 2, spare - spare // 2), (0, 0)), constant_values=255)
        path.write_bytes(cv2.imencode(".png", np.vstack([image, footer])[..., ::-1])[1].tobytes())


class Drawing:
    """Shapes that can be drawn on any window."""

    def __init__(self, shapes: Array) -> None:
        self._tree = shapely.STRtree(shapes)

    def on(self, grid: Grid, window: Window) -> Mask:
        """Return the pixels that the shapes cover."""
        return self.painted(grid, window, np.ones(len(self._tree.geometries))) > 0

    def painted(self, grid: Grid, window: Window, values: Array) -> Array:
        """Return, as bytes, the highest value of the shapes on each pixel."""
        near = self._tree.query(shapely.box(*grid.bounds(window)))
        near = near[np.argsort(values[near], kind="stable")]
        if not len(near):
            return np.zeros(window[2:], np.uint8)
        shapes = zip(self._tree.geometries[near], values[near].round().tolist(), strict=True)
        return np.asarray(
            rasterio.features.rasterize(shapes, window[2:], transform=grid.transform(window), dtype="uint8")
        )
