"""Turns any imagery source into a scene of local files, or says what that would take."""

from collections.abc import Callable

import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.links import Link, is_url
from roadcore.notes import understood
from roadcore.settings import SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.imagery.cloud_masks import with_cloud, with_cloud_masks
from roadcore.sources.imagery.filling import Part, fill_area
from roadcore.sources.imagery.inspection import inspect_raster
from roadcore.sources.imagery.mirror import Remote, RemoteWindow, locate, mirror, remote_cloud, valid_ground
from roadcore.sources.imagery.rasters import Raster
from roadcore.sources.imagery.scene import (
    Scene,
    build_scene,
    describe_scene,
    open_scene,
    scene_from_headers,
)
from roadcore.sources.imagery.tile_links import PREFIX, is_template
from roadcore.sources.imagery.tile_server import fetch_tiles, wanted_tiles
from roadcore.sources.places import MARGIN_DEG, check_area, size_km2
from roadcore.text import counted

_TILE_MB = 0.02
"""An assumed size of one aerial JPEG tile of 256 pixels."""


def is_remote(source: str) -> bool:
    """Tell whether imagery has to be downloaded."""
    return is_url(source) or _is_catalogue(source) or bool(PREFIX.match(source))


def _is_catalogue(source: str) -> bool:
    return source.lower().startswith("stac:") or source.lower() in ("naip", "openaerialmap")


def resolve_imagery(
    source: str,
    within: BaseGeometry | None,
    settings: SourceSettings,
    downloads: Downloads,
    *,
    is_mask: bool = False,
    use_cloud_masks: bool = False,
) -> Scene:
    """Open or fetch imagery. `within`, in degrees, limits the work, and says where to look in a service.

    With `use_cloud_masks`, the cloud that a provider's own mask marks is cut out of its image.
    """
    source = Link(source)
    wanted = _wanted_ground(source, within, settings, is_mask=is_mask)
    if not is_remote(source):
        scene = open_scene(source, settings, wanted, is_mask=is_mask)
        if use_cloud_masks and not is_mask:
            scene = scene.model_copy(update={"rasters": tuple(with_cloud_masks(scene.rasters))})
    else:
        if wanted and is_template(source):
            given = settings.rasters.model_copy(update={"bands": None})
            rasters = [inspect_raster(str(file), given) for file in fetch_tiles(source, wanted, settings, downloads)]
        else:

            def copied(image: Remote, ground: BaseGeometry | None) -> tuple[list[Raster], BaseGeometry]:
                blocks = mirror(image, ground, settings, downloads)
                if use_cloud_masks and blocks and (cloud := remote_cloud(image, settings, downloads)) is not None:
                    blocks = [with_cloud(block, cloud) for block in blocks]
                return blocks, valid_ground(blocks if _is_catalogue(source) else [])

            rasters = _remote_parts(source, wanted, settings, downloads, copied)
        if not rasters:
            raise _nothing_there(source)
        scene = build_scene(rasters, settings, wanted)
    describe_scene(scene, source)
    return scene


def preview_imagery(
    source: str,
    within: BaseGeometry | None,
    settings: SourceSettings,
    downloads: Downloads,
    *,
    is_mask: bool = False,
) -> Scene | None:
    """Judge imagery as `resolve_imagery` does, but from headers and catalogues alone, and note any download's size.

    The scene gives the ground and the CRS, and cannot be read. A tile server has no header, and gives no scene.
    """
    source = Link(source)
    wanted = _wanted_ground(source, within, settings, is_mask=is_mask)
    if not is_remote(source):
        scene = scene_from_headers(source, settings, wanted, is_mask=is_mask)
    elif wanted and is_template(source):
        _, zoom, tiles = wanted_tiles(source, wanted, settings)
        size = f"about {len(tiles) * _TILE_MB:,.1f} MB if each is {_TILE_MB * 1000:g} kB"
        understood("download", f"The run asks for {counted(len(tiles), 'tile')} at zoom {zoom}: {size}.")
        return None
    else:

        def located(image: Remote, ground: BaseGeometry | None) -> tuple[list[RemoteWindow], BaseGeometry]:
            part = locate(image, ground, settings)
            return (
                ([part], project(part.scene.outline, part.scene.grid.crs, WGS84)) if part else ([], shapely.Polygon())
            )

        parts = _remote_parts(source, wanted, settings, downloads, located)
        if not parts:
            raise _nothing_there(source)
        size = f"about {sum(part.download_bytes for part in parts) / 1e6:,.1f} MB"
        more = " Where those have no valid pixels, it downloads older ones too." * _is_catalogue(source)
        understood("download", f"The run downloads {size} from {counted(len(parts), 'image')}.{more}")
        scene = build_scene([part.scene.rasters[0] for part in parts], settings, wanted)
    describe_scene(scene, source)
    return scene


def _wanted_ground(
    source: str, within: BaseGeometry | None, settings: SourceSettings, *, is_mask: bool
) -> BaseGeometry | None:
    """Return the ground to read, with its margin, having refused what should not be downloaded."""
    if is_remote(source):
        if is_mask:
            raise InputError("A mask must be a local file. Download it first.")
        if within is not None:
            check_area(size_km2(within), settings.limits)
        elif is_template(source) or _is_catalogue(source):
            raise InputError(f"{source} covers the world, so the job needs a place. Give --areas or --bbox.")
    return within and within.buffer(MARGIN_DEG, quad_segs=2)


def _remote_parts(
    source: Link,
    within: BaseGeometry | None,
    settings: SourceSettings,
    downloads: Downloads,
    read: Callable[[Remote, BaseGeometry | None], tuple[list[Part], BaseGeometry]],
) -> list[Part]:
    """Read the one image that a source names, or as many of a catalogue's as it takes to fill the ground."""
    from roadcore.sources.imagery.stac import catalogue_for, find_images  # pystac is slow to load

    if catalogue := catalogue_for(source, settings):
        assert within is not None  # noqa: S101  a catalogue with no place has been refused
        return fill_area(find_images(catalogue, within, settings, downloads), within, read)
    return read(Remote(source), within)[0]


def _nothing_there(source: str) -> InputError:
    return InputError(f"{source} has no valid pixel in the area. Check that it covers the place.")
