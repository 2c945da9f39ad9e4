"""Turns any imagery source into a scene of local files."""

import shapely

from roadcore.errors import InputError
from roadcore.geo import km2
from roadcore.parallel import in_threads
from roadcore.redaction import is_url, redact
from roadcore.settings import SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.imagery.mirror import Remote, mirror
from roadcore.sources.imagery.rasters import Raster, inspect_raster
from roadcore.sources.imagery.scene import Scene, build_scene, check_area, image_files
from roadcore.sources.imagery.tile_server import fetch_tiles, is_template

MARGIN_DEG = 0.0012
"""Read about 100 m past the areas, so that junctions on their border are whole."""


def resolve_imagery(
    source: str,
    within: shapely.Geometry | None,
    settings: SourceSettings,
    downloads: Downloads,
    *,
    is_mask: bool = False,
) -> Scene:
    """Open or fetch imagery. `within`, in degrees, limits the work, and says where to look in a service."""
    if (
        is_url(source)
        or source.lower().startswith(("stac:", "tms:", "xyz:"))
        or source.lower() in ("naip", "openaerialmap")
    ):
        if is_mask:
            raise InputError("A mask must be a local file. Download it first.")
        if within is not None:
            check_area(km2(within), settings)
        rasters = _fetch(source, within and within.buffer(MARGIN_DEG, quad_segs=2), settings, downloads)
    else:
        rasters = in_threads(
            lambda file: inspect_raster(str(file), settings.rasters, is_mask=is_mask), image_files(source)
        )
    if not rasters:
        raise InputError(f"{redact(source)} has no valid pixel in the area. Check that it covers the place.")
    return build_scene(rasters, settings, within and within.buffer(MARGIN_DEG, quad_segs=2))


def _fetch(
    source: str, within: shapely.Geometry | None, settings: SourceSettings, downloads: Downloads
) -> list[Raster]:
    from roadcore.sources.imagery.stac import catalogue_for, find_images

    catalogue = catalogue_for(source, settings)
    if not catalogue and not is_template(source):
        return mirror(Remote(source), within, settings, downloads)
    if within is None:
        raise InputError(f"{redact(source)} covers the world, so the job needs a place. Give --areas or --bbox.")
    if catalogue:
        return [
            block
            for image in find_images(catalogue, within, settings, downloads)
            for block in mirror(image, within, settings, downloads)
        ]
    given = settings.rasters.model_copy(update={"bands": None})
    return [inspect_raster(str(file), given) for file in fetch_tiles(source, within, settings, downloads)]
