"""`segment`: from imagery to road probability, tile by tile."""

from typing import Any

from affine import Affine

from roadcore.config import sections
from roadcore.errors import InputError
from roadcore.parallel import cores, in_threads
from roadcore.probability import RoadProbability
from roadcore.segmentation.cloud import valid_and_cloudy
from roadcore.segmentation.devices import use_device, use_threads
from roadcore.segmentation.mosaic import join_tiles
from roadcore.segmentation.tiles import model_path, segment_tile
from roadcore.settings import Compute, Rasters, Segmentation, SourceSettings
from roadcore.sources.imagery.resolve import open_imagery
from roadcore.sources.values import RasterLike, raster_source


def segment(
    imagery: RasterLike,
    *,
    transform: Affine | None = None,
    crs: Any = None,
    method: str = "network",
    cloud: bool = True,
    sun_azimuth_deg: float | None = None,
    **options: Any,
) -> RoadProbability:
    """Find the probability of road at each pixel of aerial or satellite imagery of 0.1 to 1.5 m a pixel.

    The result is at 1 m, in the imagery's CRS if that is in true metres, and else in the UTM zone. It is worked out
    tile by tile, and kept compressed.

    Args:
        imagery: A file, a folder of files, an open rasterio dataset, or an array with its bands first or last.
        transform: For an array, the affine transform from its pixels to the map.
        crs: The CRS of an array, or of a file that names none.
        method: `network` is our own. `region_merging` (Zhou, Sun and Fu 2019) needs no model. `patch` (Manandhar et al.
            2019) needs a `model` that `adapt` has trained on the place's map.
        cloud: Whether to find cloud, and take the ground under it as not seen.
        sun_azimuth_deg: The direction of the sun from north, by which roofs are told from their shadows.
        options: The [settings](settings.md) of `segmentation`, `rasters` and `compute`, such as `model`, `bands` and
            `device`.
    """
    settings, rasters, compute = sections(options | {"method": method}, Segmentation, Rasters, Compute)
    if settings.method == "patch" and not settings.model:
        raise InputError("The patch method learns from a map. Give it model=roadcore.adapt(..., method='patch').")
    if (model := model_path(settings)) and not model.is_file():
        raise InputError(f"The model {model} does not exist. Give a file written by `roadcore train`.")
    source, rasters = raster_source(imagery, transform, crs, rasters)
    scene, known_cloud = open_imagery(
        source,
        SourceSettings(rasters=rasters, compute=compute),
        lambda image: valid_and_cloudy(image, find_cloud=cloud),
        use_cloud_masks=cloud,
    )
    use_device(compute.device)
    use_threads(max(1, cores() // len(scene.tiles())))
    tiles = in_threads(lambda tile: (tile, segment_tile(scene, tile, settings, sun_azimuth_deg)), scene.tiles())
    return join_tiles(scene, dict(tiles), settings, known_cloud, find_cloud=cloud).roads
