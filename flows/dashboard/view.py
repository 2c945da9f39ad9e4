"""A finished run, held in memory for the map."""

import threading
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, with_alpha
from roadcore.audit.plots import backdrop
from roadcore.drawing import Canvas, Colour
from roadcore.errors import InputError, RoadcoreError
from roadcore.geo import Grid, polygons_only
from roadcore.indicators.land.stage import ALONG_STREETS
from roadcore.reporting.labels import LAND_KINDS
from roadcore.settings import Rasters
from roadcore.sources.imagery.inspection import read_header
from roadcore.sources.imagery.rasters import read_on_grid
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import is_street
from roadcore.store.layers import records
from roadcore.store.runs import Run

TILE_PX = 256
_MAPPED, _BY_HAND = (40, 150, 255), (80, 255, 170)
BY_SOURCE = {"osm": _MAPPED, "file": _MAPPED, "detected": (255, 214, 10), "traced": _BY_HAND, "drawn": _BY_HAND}
BY_WIDTH = {0: (120, 220, 255), 5: (90, 220, 130), 7: (255, 230, 60), 10: (255, 140, 30), 14: (255, 50, 90)}
_SURFACE, _URBAN_EXTENT = (110, 225, 255), (220, 110, 230)
_OPEN_COUNTRY, _OPEN_SPACE = (200, 185, 120), (40, 190, 90)
_FAR_M = 12
"""A map with larger pixels than this shows a whole city, and is drawn more simply."""
OVERLAYS = (
    "source",
    "width",
    "surface",
    "probability",
    "gaps",
    "intersections",
    "ways",
    "street_land",
    "urban_extent",
    "open_country",
    "open_space",
)


def points_of(line: BaseGeometry) -> list[list[float]]:
    """Return a line's x and y, to a centimetre."""
    return list(shapely.get_coordinates(line).round(2).tolist())


class RunView:
    """Draws a run's tiles. The map works in the run's own metres: zoom z has 2**z pixels to the metre."""

    def __init__(self, run: Run) -> None:
        self.run, self.crs = run, run.manifest["crs"]
        self._layers: dict[str, tuple[gpd.GeoDataFrame, shapely.STRtree]] = {}
        self._rasters: dict[str, Scene] = {}
        self._lock = threading.Lock()

    def near(self, name: str, shape: BaseGeometry) -> gpd.GeoDataFrame:
        """Return the features of a layer whose boxes meet a shape."""
        layer, tree = self._indexed(name)
        return layer.iloc[tree.query(shape)]

    def _shapes(self, name: str, box: BaseGeometry) -> Array:
        tree = self._indexed(name)[1]
        return np.asarray(tree.geometries[tree.query(box)])

    def _indexed(self, name: str) -> tuple[gpd.GeoDataFrame, shapely.STRtree]:
        with self._lock:
            if name not in self._layers:
                layer = self._other_ways() if name == "ways" else self.run.layer(name)
                self._layers[name] = layer, shapely.STRtree(layer.geometry.to_numpy())
        return self._layers[name]

    def _other_ways(self) -> gpd.GeoDataFrame:
        """Return the mapped roads and paths that are not counted, such as service roads."""
        ways = self.run.ways()
        ways = ways[~is_street(ways, self.run.rules)]
        return ways.loc[ways["highway"].notna(), ["highway", "name", "geometry"]]

    @cached_property
    def _scene(self) -> Scene | None:
        file = self.run.path / "scene.json"
        return Scene.model_validate_json(file.read_bytes()) if file.exists() else None

    def scene(self) -> Scene:
        """Return the run's imagery: its sources if they are as they were, else the overview that it keeps."""
        if self._scene is None:
            raise InputError("This run has no imagery. Choose a run that was made with --imagery.")
        made, files = (
            (self.run.path / "scene.json").stat().st_mtime,
            [Path(raster.path) for raster in self._scene.rasters],
        )
        if all(file.is_file() and file.stat().st_mtime <= made for file in files):
            return self._scene
        return self._kept("overview.tif")

    def _kept(self, name: str) -> Scene:
        """Return a raster that the run keeps, or that of each of its towns."""
        assert self._scene  # noqa: S101  only a run with imagery has any
        if name not in self._rasters:
            settings = Rasters(bands="gray,other") if name == "probability.tif" else Rasters()
            rasters = tuple(read_header(str(file), settings) for file in self.run.rasters(name))
            extents = tuple(raster.bounds_in(self.crs) for raster in rasters)
            self._rasters[name] = Scene(grid=self._scene.grid, rasters=rasters, extents=extents)
        return self._rasters[name]

    def tile(self, name: str, zoom: int, x: int, y: int) -> tuple[bytes, str]:
        """Return a tile of the imagery or of an overlay, and its media type."""
        side = TILE_PX / 2.0**zoom
        grid = Grid(crs=self.crs, left=x * side, top=-y * side, pixel_m=side / TILE_PX, height=TILE_PX, width=TILE_PX)
        image = self._imagery(grid) if name == "imagery" else self._overlay(name, grid)
        if image[..., 3].min() == 255:
            return cv2.imencode(".jpg", image[..., 2::-1])[1].tobytes(), "image/jpeg"
        return cv2.imencode(".png", image[..., [2, 1, 0, 3]])[1].tobytes(), "image/png"

    def _imagery(self, grid: Grid) -> Array:
        kept = backdrop(self.run.out, grid) if self.run.manifest["kind"] != "run" else None
        if kept and (self._scene is None or kept.under(grid.bounds())):
            pixels = kept.read(grid.whole, grid)
            return with_alpha(pixels.rgb, pixels.valid)
        if self._scene is None:
            return np.zeros((TILE_PX, TILE_PX, 4), np.uint8)
        overview = self._kept("overview.tif")
        is_far = grid.pixel_m > max(0.8 * min(raster.pixel_m for raster in overview.rasters), 1.5)
        try:
            pixels = (overview if is_far else self.scene()).read(grid.whole, grid)
        except RoadcoreError:
            pixels = overview.read(grid.whole, grid)
        return with_alpha(pixels.rgb, pixels.valid)

    def _overlay(self, name: str, grid: Grid) -> Array:
        canvas = Canvas(grid, transparent=True)
        box = shapely.box(*grid.bounds(grid.whole.grown(8)))
        thickness = 1 + (grid.pixel_m < 5) + (grid.pixel_m < 1)
        if name == "probability":
            canvas.image[:] = (255, 40, 160, 0)
            for raster in self._kept("probability.tif").under(grid.bounds()) if self._scene else ():
                if found := read_on_grid(raster, grid, grid.whole):
                    canvas.image[..., 3][found[1]] = found[0][..., 0][found[1]] * 0.85
            return canvas.image
        is_far = grid.pixel_m > _FAR_M
        if name == "surface" and is_far:  # every street is narrower than a pixel
            canvas.lines(self._shapes("streets", box), _SURFACE, 1)
        elif name == "surface":
            # A city's surface is too large to load for the sake of one tile.
            surface = self.run.layer(name, box.bounds).geometry.to_numpy()
            canvas.fill(shapely.clip_by_rect(surface, *box.bounds), _SURFACE, 0.55)
        elif name == "street_land":
            self._draw_land(canvas, box, is_far=is_far)
        elif name == "urban_extent":
            canvas.lines(shapely.boundary(self._shapes(name, box)), _URBAN_EXTENT, 3)
        elif name == "open_country":
            canvas.fill(shapely.clip_by_rect(self._shapes(name, box), *box.bounds), _OPEN_COUNTRY, 0.6)
        elif name == "open_space":
            canvas.fill(shapely.clip_by_rect(self._shapes("open_space_served", box), *box.bounds), _OPEN_SPACE, 0.2)
            canvas.fill(shapely.clip_by_rect(self._shapes(name, box), *box.bounds), _OPEN_SPACE, 0.7)
        elif name == "ways":
            canvas.lines(self._shapes(name, box), (230, 230, 230), max(thickness - 1, 1))
        elif name == "gaps":
            canvas.lines(self._shapes(name, box), (255, 60, 190), thickness + 2 * (not is_far))
        elif name == "intersections":
            points = self._shapes(name, box)[: 0 if is_far else None]  # from afar they would hide the streets
            canvas.dots(points, (20, 30, 30), 2 * thickness - 1)
            canvas.dots(points, (255, 255, 255), 2 * thickness - 2)
        else:
            streets, tree = self._indexed("streets")
            rows = tree.query(box)
            classes = (
                streets["source"].iloc[rows]
                if name == "source"
                else pd.cut(streets["width_m"].iloc[rows], [*BY_WIDTH, 999], right=False, labels=list(BY_WIDTH))
            )
            colours: dict[Any, Colour] = dict(BY_SOURCE) if name == "source" else dict(BY_WIDTH)
            for key, colour in colours.items():
                canvas.lines(tree.geometries[rows[classes == key]], colour, thickness)
        return canvas.straight_alpha()

    def _draw_land(self, canvas: Canvas, box: BaseGeometry, *, is_far: bool) -> None:
        if is_far:
            canvas.lines(self._shapes("streets", box), LAND_KINDS[ALONG_STREETS][1], 1)
        else:
            for kind, land in self.run.layer("street_land", box.bounds).groupby("kind"):
                canvas.fill(
                    polygons_only(shapely.intersection(land.geometry.to_numpy(), box)), LAND_KINDS[str(kind)][1], 0.55
                )

    def pick(self, x: float, y: float, within_m: float) -> dict[str, Any] | None:
        """Return the intersection or else the street nearest to a point."""
        point = shapely.Point(x, y)
        for name, reach in (("intersections", within_m / 2), ("streets", within_m)):
            found = self.near(name, point.buffer(reach))
            distances = found.distance(point).to_numpy()
            if len(found) and distances.min() <= reach:
                nearest = found.iloc[[int(distances.argmin())]]
                return {"layer": name, "points": points_of(nearest.geometry.iloc[0]), "fields": records(nearest)[0]}
        return None
