"""Turns any imagery source into a scene of local files, or says what that would take."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.links import Link, is_url
from roadcore.notes import understood
from roadcore.settings import SourceSettings
from roadcore.sources.http import Downloads
from roadcore.sources.imagery.cloud_masks import with_cloud, with_cloud_masks
from roadcore.sources.imagery.inspection import inspect_raster
from roadcore.sources.imagery.mirror import (
    Part,
    Remote,
    RemoteWindow,
    fill_area,
    locate,
    mirror,
    remote_cloud,
    valid_extent,
)
from roadcore.sources.imagery.rasters import Raster
from roadcore.sources.imagery.scene import (
    Scene,
    build_scene,
    describe_scene,
    open_scene,
    scene_from_headers,
)
from roadcore.sources.imagery.tile_server import PREFIX, fetch_tiles, is_template, wanted_tiles
from roadcore.sources.places import MARGIN_DEG, check_area, size_km2
from roadcore.sources.values import GivenArray
from roadcore.text import counted, listed

_TILE_MB = 0.02
"""An assumed size of one aerial JPEG tile of 256 pixels."""
_OVERLAP = 0.02
"""An image that shares less of its extent with others is taken to give all of it."""
_NOTHING_M2 = 100
"""An image that gives less than this gives only slivers at another's edge."""


class Stack(NamedTuple):
    """A scene of the images that show, and the cloud through which none does, in the scene's CRS."""

    scene: Scene
    cloud: BaseGeometry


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
    wanted = _wanted_extent(source, within, settings, is_mask=is_mask)
    if not is_remote(source):
        scene = open_scene(source, settings, wanted, is_mask=is_mask)
        if use_cloud_masks and not is_mask:
            scene = scene.model_copy(update={"rasters": tuple(with_cloud_masks(scene.rasters))})
    else:
        if wanted and is_template(source):
            given = settings.rasters.model_copy(update={"bands": None})
            rasters = [inspect_raster(str(file), given) for file in fetch_tiles(source, wanted, settings, downloads)]
        else:

            def copied(image: Remote, extent: BaseGeometry | None) -> tuple[list[Raster], BaseGeometry]:
                blocks = mirror(image, extent, settings, downloads)
                if use_cloud_masks and blocks and (cloud := remote_cloud(image, settings, downloads)) is not None:
                    blocks = [with_cloud(block, cloud) for block in blocks]
                return blocks, valid_extent(blocks if _is_catalogue(source) else [])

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
    wanted = _wanted_extent(source, within, settings, is_mask=is_mask)
    if not is_remote(source):
        scene = scene_from_headers(source, settings, wanted, is_mask=is_mask)
    elif wanted and is_template(source):
        _, zoom, tiles = wanted_tiles(source, wanted, settings)
        size = f"about {len(tiles) * _TILE_MB:,.1f} MB if each is {_TILE_MB * 1000:g} kB"
        understood("download", f"The run asks for {counted(len(tiles), 'tile')} at zoom {zoom}: {size}.")
        return None
    else:

        def located(image: Remote, extent: BaseGeometry | None) -> tuple[list[RemoteWindow], BaseGeometry]:
            part = locate(image, extent, settings)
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


def _wanted_extent(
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


def open_imagery(
    source: str, settings: SourceSettings, outline: Callable[[Scene], Sequence[BaseGeometry]], *, use_cloud_masks: bool
) -> Stack:
    """Open local imagery or an array, with its providers' cloud masks, and stack its images."""
    scene = open_scene(source, settings)
    if use_cloud_masks and not isinstance(source, GivenArray):
        scene = scene.model_copy(update={"rasters": tuple(with_cloud_masks(scene.rasters))})
    return stacked(scene, outline) if len(scene.rasters) > 1 else Stack(scene, scene.unfilled_cloud)


def stacked(scene: Scene, outline: Callable[[Scene], Sequence[BaseGeometry]]) -> Stack:
    """Leave out the images that are wholly hidden, cut the cloud out of those that overlap, and say what each gives.

    `outline` is given a scene of one image, and returns the shapes of its valid pixels and of its cloud.
    """
    boxes = shapely.intersection(shapely.box(*np.array(scene.extents).T), shapely.box(*scene.grid.bounds()))
    tree = shapely.STRtree(boxes)
    shown: dict[int, BaseGeometry] = {}
    clouds, rasters = [], list(scene.rasters)
    for index, box in enumerate(boxes):
        others = np.setdiff1d(tree.query(box), [index])
        cloud = scene.rasters[index].cloud_in(scene.grid.crs) & box
        clear = box - cloud
        if shapely.area(shapely.intersection(boxes[others], box)).sum() > _OVERLAP * box.area:
            valid, found = outline(_only(scene, [index]))
            clear, cloud = valid - found, cloud | found
            rasters[index] = with_cloud(rasters[index], project(found, scene.grid.crs, WGS84))
        if not cloud.is_empty:
            clouds.append(cloud)
        own = clear - shapely.union_all([shown[other] for other in others if other in shown])
        if own.area > _NOTHING_M2:
            shown[index] = own
    if not shown:  # the mosaic says what is wrong with such imagery
        return Stack(scene, scene.unfilled_cloud)
    cloud = shapely.union_all(clouds) if clouds else shapely.Polygon()
    left = cloud - shapely.union_all(list(shown.values())) if clouds else cloud
    _describe(scene, shown, cloud.area - left.area)
    return Stack(_only(scene.model_copy(update={"rasters": tuple(rasters)}), list(shown)), left)


def _only(scene: Scene, chosen: list[int]) -> Scene:
    rasters = tuple(scene.rasters[index] for index in chosen)
    return Scene(grid=scene.grid, rasters=rasters, extents=tuple(scene.extents[index] for index in chosen))


def _describe(scene: Scene, shown: dict[int, BaseGeometry], filled_m2: float) -> None:
    names = [Path(raster.path).name + f" ({raster.date})" * bool(raster.date) for raster in scene.rasters]
    whole_m2 = sum(part.area for part in shown.values())
    largest_first = sorted(shown, key=lambda index: -shown[index].area)
    shares = listed((f"{names[index]} {shown[index].area / whole_m2:.1%}" for index in largest_first), 12)
    understood("imagery", f"The newest image lies on top, and then the finest. The mosaic comes from: {shares}.")
    if unused := [name for index, name in enumerate(names) if index not in shown]:
        understood("imagery", f"Not used, as hidden or elsewhere: {counted(len(unused), 'image')}, {listed(unused)}.")
    if filled_m2 > _NOTHING_M2:
        understood("imagery", f"Cloud over {filled_m2 / whole_m2:.1%} of the mosaic is filled from images beneath.")
