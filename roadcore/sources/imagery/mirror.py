"""Copies the needed part of a remote image to local blocks, so that later stages need no network and no key."""

from dataclasses import dataclass, field
from functools import cache as once
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from roadcore.geo import WGS84, Grid, Window, project
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.http import Service, is_page
from roadcore.sources.imagery.detail import FINEST_M, detail_pixel_m
from roadcore.sources.imagery.inspection import inspect_raster, read_header, with_pixels
from roadcore.sources.imagery.rasters import Raster, read_on_grid
from roadcore.sources.imagery.scene import Scene, build_scene

_BLOCK_PX = 2048


@dataclass(frozen=True)
class Remote:
    """An image at a URL, with what a catalogue says of it."""

    url: str
    bands: str | None = None
    nodata: float | None = None
    about: dict[str, Any] = field(default_factory=dict)
    """Any of `date`, `licence` and `sun_azimuth_deg`."""


@dataclass(frozen=True)
class Located:
    """The part of a remote image that a job needs, known from its header."""

    scene: Scene
    version: str
    """Differs for each content of the URL."""
    file_bytes: int | None

    @property
    def download_bytes(self) -> float | None:
        """About how much must be downloaded: that part's share of the file, or of its overview nearest 0.5 m."""
        raster = self.scene.rasters[0]
        share = min(self.scene.outline.area / (raster.width * raster.height * raster.pixel_m**2), 1)
        return self.file_bytes and self.file_bytes * share * min(raster.pixel_m / FINEST_M, 1) ** 2


def locate(remote: Remote, within: shapely.Geometry | None, settings: SourceSettings) -> Located | None:
    """Read a remote image's header, and judge it against the limits. Return None if it lies elsewhere."""
    service = Service("The image server", settings.fetching)
    answer = service.request("GET", remote.url, headers={"Range": "bytes=0-1023"}, stream=True)
    with answer:
        if answer.status_code != 206:
            if "html" in answer.headers.get("Content-Type", ""):
                raise service.unexpected(remote.url, answer, "an image")
            raise service.failure(
                remote.url, "does not serve byte ranges, so the image cannot be read in parts; download it first"
            )
        if is_page(answer):
            raise service.unexpected(remote.url, answer, "an image")
        version = [answer.headers.get(name) for name in ("ETag", "Last-Modified", "Content-Range")] + [
            answer.content.hex()
        ]
    given = settings.rasters.model_copy(update={"bands": settings.rasters.bands or remote.bands})
    raster = read_header(remote.url, given, nodata=remote.nodata)
    if within is not None and not within.intersects(shapely.box(*raster.bounds_in(WGS84))):
        return None
    size = answer.headers.get("Content-Range", "").rpartition("/")[2]
    return Located(build_scene([raster], settings, within), str(version), int(size) if size.isdecimal() else None)


def mirror(
    remote: Remote, within: shapely.Geometry | None, settings: SourceSettings, downloads: Downloads
) -> list[Raster]:
    """Return local rasters for the part of a remote image under a shape in degrees, at 0.5 m or 1 m."""
    if (located := locate(remote, within, settings)) is None:
        return []
    scene = located.scene
    raster = with_pixels(scene.rasters[0], settings.rasters, within, located.version)
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, detail_pixel_m(raster.pixel_m), _BLOCK_PX)
    wanted = once(lambda: project(within, WGS84, grid.crs).buffer(150))
    about = {"date": raster.date, "licence": raster.licence} | {k: v for k, v in remote.about.items() if v is not None}
    about |= {name: value for name in ("date", "licence") if (value := getattr(settings.rasters, name))}
    blocks = []
    for tile in grid.tiles():
        if within is None or wanted().intersects(shapely.box(*grid.bounds(tile))):
            inputs = [raster.model_dump(exclude={"path", "date", "licence"}), grid.crs, grid.pixel_m, grid.bounds(tile)]
            file = downloads.entry("mirror", inputs, partial(_copy, raster, grid, tile), lasting=True) / "block.tif"
            if file.exists():
                blocks.append(inspect_raster(str(file), Rasters()).model_copy(update=about))
    return blocks


def _copy(raster: Raster, grid: Grid, tile: Window, folder: Path) -> None:
    found = read_on_grid(raster, grid, tile)
    if found is None or not found[1].any():
        return
    pixels, valid = found
    profile = {"height": tile.height, "width": tile.width, "count": pixels.shape[2], "dtype": "uint8", "tiled": True}
    options = {"compress": "deflate", "predictor": 2, "zlevel": 1, "photometric": "minisblack"}
    with rasterio.open(
        folder / "block.tif", "w", crs=grid.crs, transform=grid.transform(tile), **profile, **options
    ) as file:
        file.write(np.moveaxis(pixels, 2, 0))
        file.descriptions = ("red", "green", "blue", "nir")[: file.count]
        file.write_mask(valid)
