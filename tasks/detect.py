"""Tasks from pixels to detected streets."""

from dataclasses import dataclass, field, replace

import geopandas as gpd
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import Grid, Window
from roadcore.graph.network import Graph
from roadcore.graph.polylines import split
from roadcore.notes import warn
from roadcore.parallel import cores
from roadcore.segmentation import tiles
from roadcore.segmentation.devices import use_device, use_threads
from roadcore.segmentation.evidence import BLOCK_TILES, Evidence
from roadcore.segmentation.mosaic import summarise, write_probability
from roadcore.segmentation.runtime import release_networks
from roadcore.segmentation.stored import StoredEvidence, StoredTile, write_tile
from roadcore.settings import Centerline, Compute, Filters, Gaps, Segmentation, Width
from roadcore.sources.imagery.scene import Scene
from roadcore.width.measure import with_widths
from tasks.cache import Cache
from tasks.definition import mapped_task, task
from tasks.fetch import Imagery
from tasks.keys import fingerprint
from tasks.results import Result, cached, workspace

_ALL_CLOUD = 0.99
_MOST_SINGLE_TILES = 32
"""Up to this many tiles are each a task. More are segmented a block at a time, as each task has a cost."""


@dataclass(frozen=True)
class Tile:
    """All that segmenting one tile depends on, small enough to send to another machine.

    `scene` is only the tile, its margin and the images that reach them, so an image elsewhere may change freely.
    """

    scene: Scene
    core: Window
    window: Window = field(compare=False)
    """Where it lies in the whole scene, which another image may move without changing the tile."""
    settings: Segmentation
    sun_azimuth_deg: float | None
    cache: Cache
    threads: int = field(compare=False)
    device: str = field(default="auto", compare=False)


@dataclass(frozen=True, eq=False)
class SegmentedTile(Result):
    """One tile's evidence, in the files that `write_tile` makes, and where it lies in the scene."""

    window: Window


@fingerprint.register
def _(tile: SegmentedTile) -> list[object]:
    """Know a tile by its folder too: a mosaic points to it, and an equal tile under another key may be pruned."""
    return [tile.entry.content, tile.folder.name, tile.window]


@dataclass(frozen=True, eq=False)
class Mosaic(Result):
    """The evidence of all tiles, and the ground that it covers. Its files are probability.tif and overview.tif."""

    grid: Grid
    tiles: list[tuple[Window, str, str]]
    """Each tile with its folder in the cache, and the hash of its content."""
    covered: gpd.GeoDataFrame
    cloud: gpd.GeoDataFrame
    road_pixels: Array | None
    """Where the model sees road, and how surely. A mask, or a model that gives class numbers, does not say."""
    obscured: Array | None
    """Where the image shows too little detail for a street to be seen."""
    is_mask: bool
    has_infrared: bool

    def evidence(self) -> Evidence:
        """Open the tiles."""
        stored = {tile: StoredTile(self.cache.root / name, content) for tile, name, content in self.tiles}
        return StoredEvidence(self.grid, stored, self.is_mask, self.cloud.geometry.iloc[0])


@dataclass(frozen=True, eq=False)
class Centerlines(Result):
    """The (n, 2) points of all the lines, one line after another, and how many each has."""

    points: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Lines(Result):
    """Streets in the run's CRS and, if they were detected, the repaired `gaps` among them."""

    streets: gpd.GeoDataFrame
    gaps: gpd.GeoDataFrame | None


@task("cut tiles")
def cut_tiles(imagery: Imagery, settings: Segmentation, filters: Filters, compute: Compute) -> list[list[Tile]]:
    """List the tiles of each task. The tasks run side by side, so each is given only its share of the cores."""
    scene, windows = imagery.scene, imagery.scene.tiles()
    at_once = cores() if compute.dask_address else min(compute.workers or cores(), len(windows))
    threads = max(1, cores() // at_once)
    chosen = Segmentation() if scene.rasters[0].is_mask else settings
    side_px = scene.grid.tile_px * (BLOCK_TILES if len(windows) > _MOST_SINGLE_TILES else 1)
    blocks: dict[tuple[int, int], list[Tile]] = {}
    for window in windows:
        part, core = tiles.tile_scene(scene, window)
        tile = Tile(part, core, window, chosen, filters.sun_azimuth_deg, imagery.cache, threads, compute.device)
        blocks.setdefault((window.row // side_px, window.col // side_px), []).append(tile)
    return list(blocks.values())


@mapped_task("segment")
def segment_block(block: list[Tile]) -> list[SegmentedTile]:
    """Segment some neighbouring tiles. Each is cached on its own."""
    return [replace(segment(tile), window=tile.window) for tile in block]


@cached
def segment(tile: Tile) -> SegmentedTile:
    """Find the road probability and the ground cover of one tile."""
    if not tile.scene.rasters[0].is_mask:
        use_threads(tile.threads)
        use_device(tile.device)  # a Dask worker is a process of its own
    write_tile(workspace(), *tiles.segment_tile(tile.scene, tile.core, tile.settings, tile.sun_azimuth_deg))
    return SegmentedTile(tile.window)


@task("mosaic")
@cached
def mosaic(imagery: Imagery, segmented: list[list[SegmentedTile]], settings: Segmentation, filters: Filters) -> Mosaic:
    """Gather the tiles, set aside what cloud hides, and write the probability raster and an overview of the imagery."""
    if len(segmented) > 1:
        release_networks()  # the road networks are done with
    scene, folder = imagery.scene, workspace()
    is_mask, name = scene.rasters[0].is_mask, scene.rasters[0].path
    stored = {tile.window: StoredTile(tile.folder, tile.entry.content) for block in segmented for tile in block}
    whole = StoredEvidence(scene.grid, dict(sorted(stored.items())), is_mask)
    cloud, covered, road_pixels, obscured = summarise(whole, folder / "overview.tif", find_cloud=filters.cloud)
    cloud = shapely.union(cloud, imagery.cloud.geometry.iloc[0])
    if not cloud.is_empty:
        _tell_of_cloud(name, cloud.area / (cloud.area + covered.area))
    if not covered.area:
        raise InputError(f"{name} is empty: every pixel in the area is no-data. Give imagery that covers it.")
    write_probability(folder / "probability.tif", whole.without(cloud))
    root = imagery.cache.root
    return Mosaic(
        scene.grid,
        [(window, tile.folder.relative_to(root).as_posix(), tile.content) for window, tile in whole.stored.items()],
        covered=gpd.GeoDataFrame(geometry=[covered], crs=scene.grid.crs),
        cloud=gpd.GeoDataFrame(geometry=[cloud], crs=scene.grid.crs),
        road_pixels=road_pixels if not is_mask and tiles.gives_probability(settings) else None,
        obscured=None if is_mask else obscured,
        is_mask=is_mask,
        has_infrared=any("nir" in raster.roles for raster in scene.rasters),
    )


def _tell_of_cloud(name: str, share: float) -> None:
    advice = "If it is not cloud, set filters.cloud to false."
    if share > _ALL_CLOUD:
        raise InputError(
            f"{name} shows nothing but cloud. Give clear imagery, or count the map alone with `roadcore indicators`. "
            f"{advice}"
        )
    warn(f"Cloud hides {share:.1%} of the imagery, and that ground counts as not covered. {advice}")


@task("centerline")
@cached
def centerline(found: Mosaic, settings: Centerline) -> Centerlines:
    """Extract one graph of lines from all the tiles."""
    from roadcore.centerline.extract import extract_centerlines  # a job with no imagery need not load Numba

    lines = list(extract_centerlines(found.evidence(), settings).edges.values())
    return Centerlines(np.concatenate([np.empty((0, 2)), *lines]), np.array([len(line) for line in lines], int))


@task("repair gaps")
@cached
def repair_gaps(lines: Centerlines, found: Mosaic, gaps: Gaps, filters: Filters) -> Lines:
    """Join broken roads and remove false ones."""
    from roadcore.gaps.stage import detected_streets

    graph = Graph(split(lines.points, lines.sizes))
    return Lines(*detected_streets(graph, found.evidence(), gaps, filters, has_infrared=found.has_infrared))


@task("width")
@cached
def width(lines: Lines, imagery: Imagery | None, found: Mosaic | None, settings: Width) -> Lines:
    """Give detected or mapped streets their widths. With no imagery, these come from the map's tags."""
    scene = imagery.scene if imagery else None
    evidence = found.evidence() if found else None
    gaps = None if lines.gaps is None else lines.gaps.geometry.to_numpy()
    return Lines(with_widths(lines.streets, settings, scene, evidence, gaps), lines.gaps)
