"""Copies the needed part of a remote image to local blocks, so that later stages need no network and no key."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache as once
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import numpy as np
import rasterio
import rasterio.features
import shapely
from requests.utils import requote_uri
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError, RefusedError, ServiceError, UnusableError
from roadcore.geo import WGS84, Grid, Window, project
from roadcore.links import Link, is_url
from roadcore.notes import collecting, repeat, understood, warn
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.http import Downloads
from roadcore.sources.imagery.bands import has_unmarked_alpha
from roadcore.sources.imagery.cloud_masks import CloudMask, pass_over, read_cloud
from roadcore.sources.imagery.inspection import inspect_raster, read_header, with_pixels
from roadcore.sources.imagery.rasters import FINEST_M, Raster, detail_pixel_m, opened, read_on_grid
from roadcore.sources.imagery.remote_file import RemoteFile
from roadcore.sources.imagery.scene import Scene, build_scene
from roadcore.sources.imagery.stac_items import Unusable
from roadcore.store.files import write_json
from roadcore.text import counted, listed

_BLOCK_PX = 2048
_OUTLINE_PIXEL_M = 2.0
_SLIVER_DEG, _OVERLAP_DEG = 3e-5, 1e-4
"""A gap narrower than about 6 m is not worth another image, and an image is read to about 10 m beyond its gap."""
_LEAST_SHARE = 1e-4
Part = TypeVar("Part")


@dataclass(frozen=True)
class Remote:
    """An image at a URL, with what a catalogue says of it."""

    url: Link
    bands: str | None = None
    nodata: float | None = None
    region: str | None = None
    about: dict[str, Any] = field(default_factory=dict)
    """Any of `date`, `licence` and `sun_azimuth_deg`."""
    cloud_mask: CloudMask | None = None


@dataclass(frozen=True)
class RemoteWindow:
    """The part of a remote image that a job needs, known from its header."""

    scene: Scene
    file_bytes: int

    @property
    def download_bytes(self) -> float:
        """About how much must be downloaded: that part's share of the file, or of its overview nearest 0.5 m."""
        raster = self.scene.rasters[0]
        share = min(self.scene.outline.area / (raster.width * raster.height * raster.pixel_m**2), 1)
        return self.file_bytes * share * min(raster.pixel_m / FINEST_M, 1) ** 2


class CandidateItem(NamedTuple):
    """An item with its footprint, which may be drawn loosely. `image` signs its link when it is called."""

    name: str
    footprint: BaseGeometry
    image: Callable[[], Remote] | Unusable


def over_http(remote: Remote, endpoint: str | None) -> Link:
    """Return the plain address of an `s3://` image, so that nothing ever looks for credentials.

    >>> image = Remote(Link("s3://open-data/a b.tif"))
    >>> over_http(image, None), over_http(image, "minio.example")
    ('https://open-data.s3.amazonaws.com/a%20b.tif', 'https://minio.example/open-data/a%20b.tif')
    """
    if not remote.url.lower().startswith("s3://"):
        return Link(requote_uri(remote.url.whole), shown=remote.url)
    bucket, _, key = remote.url.whole[len("s3://") :].partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket) or not re.fullmatch(r"[\w-]*", remote.region or ""):
        raise InputError(f"{remote.url} names no valid bucket. Write it like s3://bucket/image.tif.")
    host = f"s3.{remote.region}.amazonaws.com" if remote.region else "s3.amazonaws.com"
    if endpoint is None and "." not in bucket:  # a name with dots would not match Amazon's certificate
        address = f"https://{bucket}.{host}/{quote(key)}"
    else:
        server = Link(endpoint or host).whole.rstrip("/")
        address = f"{server if is_url(server) else f'https://{server}'}/{bucket}/{quote(key)}"
    return Link(address, shown=remote.url if remote.url.has_secret else None)


def _probed(remote: Remote, settings: SourceSettings) -> RemoteFile:
    return RemoteFile.probed(over_http(remote, settings.fetching.s3_endpoint), settings.fetching)


def _header(remote: Remote, url: RemoteFile, settings: Rasters) -> Raster:
    """Read an image's header. Of a catalogue's image that names no band, the file itself must show what it is."""
    if remote.about and not remote.bands and not settings.bands:
        with opened(url) as dataset:
            if dataset.count == 1 and dataset.dtypes[0].startswith("float"):
                raise InputError(f"{url} is one unnamed band of floats, as elevation is. Name it with --bands.")
            if dataset.count == 4 and dataset.dtypes[0] == "uint8" and has_unmarked_alpha(dataset):
                remote = replace(remote, bands="red,green,blue,alpha")
    return read_header(url, settings, nodata=remote.nodata, listed_bands=remote.bands)


def _scene_under(raster: Raster, within: BaseGeometry | None, settings: SourceSettings) -> Scene | None:
    is_elsewhere = within is not None and not within.intersects(shapely.box(*raster.bounds_in(WGS84)))
    return None if is_elsewhere else build_scene([raster], settings, within)


def locate(remote: Remote, within: BaseGeometry | None, settings: SourceSettings) -> RemoteWindow | None:
    """Read a remote image's header, and judge it against the limits. Return None if it lies elsewhere."""
    url = _probed(remote, settings)
    scene = _scene_under(_header(remote, url, settings.rasters), within, settings)
    return RemoteWindow(scene, url.size) if scene else None


def mirror(remote: Remote, within: BaseGeometry | None, settings: SourceSettings, downloads: Downloads) -> list[Raster]:
    """Return local rasters for the part of a remote image under a shape in degrees, at 0.5 m or 1 m.

    All that is learnt of the image is kept too, so while it is unchanged only its first bytes are asked for again.
    """
    url = _probed(remote, settings)

    def learnt(step: list[Any], find: Callable[[], Raster]) -> Raster:
        def keep(folder: Path) -> None:
            write_json(folder / "image.json", find().model_dump(exclude={"path"}))

        inputs = [*url.identity, remote.bands, remote.nodata, settings.rasters.model_dump(), *step]
        return Raster(path=url, **json.loads((downloads.entry("images", inputs, keep) / "image.json").read_bytes()))

    header = learnt(["header"], lambda: _header(remote, url, settings.rasters))
    if (scene := _scene_under(header, within, settings)) is None:
        return []
    raster = learnt(["pixels", within and within.bounds], lambda: with_pixels(header, within))
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, detail_pixel_m(raster.pixel_m), _BLOCK_PX)
    wanted = once(lambda: project(within, WGS84, grid.crs).buffer(150))
    about = {"date": raster.date, "licence": raster.licence} | {k: v for k, v in remote.about.items() if v is not None}
    stated = {"date": settings.rasters.iso_date, "licence": settings.rasters.licence}
    about |= {name: value for name, value in stated.items() if value}
    blocks = []
    for tile in grid.tiles():
        if within is None or wanted().intersects(shapely.box(*grid.bounds(tile))):
            inputs = [raster.model_dump(exclude={"path", "date", "licence"}), grid.crs, grid.pixel_m, grid.bounds(tile)]
            file = downloads.entry("mirror", inputs, partial(_copy, raster, grid, tile), lasting=True) / "block.tif"
            if file.exists():
                blocks.append(inspect_raster(str(file), Rasters()).model_copy(update=about))
    return blocks


def remote_cloud(remote: Remote, settings: SourceSettings, downloads: Downloads) -> BaseGeometry | None:
    """Return the cloud, in degrees, of the mask that a catalogue lists with an image, if it lists one that is there."""
    if (mask := remote.cloud_mask) is None:
        return None

    def keep(folder: Path) -> None:
        (folder / "cloud.wkb").write_bytes(read_cloud(mask._replace(path=url), WGS84).wkb)

    try:
        url = _probed(replace(remote, url=Link(mask.path)), settings)
        folder = downloads.entry("images", [*url.identity, "cloud", mask.values], keep)
    except (RefusedError, InputError) as error:
        pass_over(mask, error)
        return None
    understood("imagery", "Cloud is also taken from the masks that the catalogue lists.")
    return shapely.from_wkb((folder / "cloud.wkb").read_bytes())


def valid_extent(blocks: Sequence[Raster]) -> BaseGeometry:
    """Return the ground, in degrees, on which some copied blocks have valid pixels and no known cloud."""
    shapes = []
    for block in blocks:
        grid = Grid.over(block.bounds_in(block.crs), block.crs, _OUTLINE_PIXEL_M)
        if found := read_on_grid(block, grid, grid.whole):
            outlines = rasterio.features.shapes(found[1].astype(np.uint8), found[1], transform=grid.transform())
            valid = [project(shapely.geometry.shape(outline), block.crs, WGS84) for outline, _ in outlines]
            shapes += list(shapely.difference(shapely.make_valid(np.array(valid, object)), block.cloud_in(WGS84)))
    return shapely.union_all(shapes)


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


def fill_area(
    candidates: Iterable[CandidateItem],
    within: BaseGeometry,
    read: Callable[[Remote, BaseGeometry], tuple[Sequence[Part], BaseGeometry]],
) -> list[Part]:
    """Read images until no ground is bare, and return their parts. Shapes are in degrees.

    `read` gives an image's parts under a shape, and the ground that they show. An image that is gone, damaged or of no
    use is passed over with a warning. Any other failure is raised, as older imagery must not stand in for an outage.
    """
    parts: list[Part] = []
    bare, passed_over, service_failed = within, [], False
    for name, footprint, image in candidates:
        if (footprint & bare).area <= _LEAST_SHARE * within.area:
            continue
        if isinstance(image, Unusable):
            passed_over.append(f"{name}, as it {image.reason}")
            continue
        remote = image()
        try:
            with collecting() as notes:
                found, shown = read(remote, bare.buffer(_OVERLAP_DEG, quad_segs=1) & within)
        except (UnusableError, InputError) as error:
            passed_over.append(f"{name} ({str(error).partition('. ')[0].rstrip('.')})")
            service_failed |= isinstance(error, ServiceError)
            continue
        repeat(notes)
        parts += found
        bare = (bare - shown).buffer(-_SLIVER_DEG, join_style="mitre").buffer(_SLIVER_DEG, join_style="mitre")
    told = f"{counted(len(passed_over), 'item')} of the catalogue: {listed(passed_over)}"
    if passed_over and not parts:
        raise (ServiceError if service_failed else InputError)(
            f"No imagery here could be used. These were passed over: {told}. Widen --dates, or use another source."
        )
    if passed_over:
        warn(f"Passed over {told}. Older imagery fills their ground, where there is any.")
    return parts
