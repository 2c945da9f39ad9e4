"""Tasks from pixels to detected streets."""

from dataclasses import dataclass, field, replace

import geopandas as gpd

import roadcore
from roadcore.arrays import Array
from roadcore.geo import Grid, Window
from roadcore.parallel import cores
from roadcore.probability import BLOCK_TILES, RoadProbability, StoredTile
from roadcore.segmentation import tiles
from roadcore.segmentation.devices import use_device, use_threads
from roadcore.segmentation.mosaic import join_tiles, write_overview, write_probability
from roadcore.segmentation.runtime import release_networks
from roadcore.settings import Centerline, Compute, Filters, Gaps, Segmentation, Width
from roadcore.sources.imagery.scene import Scene
from tasks.adapt import Model
from tasks.engine.cache import Cache
from tasks.engine.definition import mapped_task, task
from tasks.engine.keys import fingerprint
from tasks.engine.results import Result, cached, workspace
from tasks.fetch import Imagery

_FACTS = ("road_pixels", "obscured", "is_mask", "has_infrared")
_MOST_SINGLE_TILES = 32
"""Up to this many tiles are each a task. More are segmented a block at a time, as each task has a cost."""


@dataclass(frozen=True)
class TileJob:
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
    """One tile's probability, as files, and where it lies in the scene."""

    window: Window


@fingerprint.register
def _(tile: SegmentedTile) -> list[object]:
    """Know a tile by its folder too: a mosaic points to it, and an equal tile under another key may be pruned."""
    return [tile.entry.content, tile.folder.name, tile.window]


@dataclass(frozen=True, eq=False)
class Mosaic(Result):
    """The probability of all tiles, and the ground that it covers. Its files are probability.tif and overview.tif."""

    grid: Grid
    tiles: list[tuple[Window, str, str]]
    """Each tile with its folder in the cache, and the hash of its content."""
    covered: gpd.GeoDataFrame
    cloud: gpd.GeoDataFrame
    footprints: gpd.GeoDataFrame
    road_pixels: Array | None
    obscured: Array | None
    is_mask: bool
    has_infrared: bool

    def probability(self) -> RoadProbability:
        """Open the tiles."""
        stored = {tile: StoredTile(self.cache.root / name, content) for tile, name, content in self.tiles}
        shapes = {name: getattr(self, name).geometry.iloc[0] for name in ("covered", "cloud")}
        facts = {name: getattr(self, name) for name in _FACTS} | {"footprints": self.footprints.geometry.to_numpy()}
        return RoadProbability.of_tiles(self.grid, stored, **shapes, **facts)


@dataclass(frozen=True, eq=False)
class Lines(Result):
    """Streets in the run's CRS."""

    streets: gpd.GeoDataFrame


@task("cut tiles")
def cut_tiles(
    imagery: Imagery, model: Model | None, settings: Segmentation, filters: Filters, compute: Compute
) -> list[list[TileJob]]:
    """List the tiles of each task. The tasks run side by side, so each is given only its share of the cores."""
    scene, windows = imagery.scene, imagery.scene.tiles()
    at_once = cores() if compute.dask_address else min(compute.workers or cores(), len(windows))
    threads = max(1, cores() // at_once)
    chosen = Segmentation() if scene.rasters[0].is_mask else model.applied_to(settings) if model else settings
    side_px = scene.grid.tile_px * (BLOCK_TILES if len(windows) > _MOST_SINGLE_TILES else 1)
    blocks: dict[tuple[int, int], list[TileJob]] = {}
    for window in windows:
        part, core = tiles.tile_scene(scene, window)
        tile = TileJob(part, core, window, chosen, filters.sun_azimuth_deg, imagery.cache, threads, compute.device)
        blocks.setdefault((window.row // side_px, window.col // side_px), []).append(tile)
    return list(blocks.values())


@mapped_task("segment")
def segment_block(block: list[TileJob]) -> list[SegmentedTile]:
    """Segment some neighbouring tiles. Each is cached on its own."""
    return [replace(segment(tile), window=tile.window) for tile in block]


@cached
def segment(tile: TileJob) -> SegmentedTile:
    """Find the road probability and the ground cover of one tile."""
    if not tile.scene.rasters[0].is_mask:
        use_threads(tile.threads)
        use_device(tile.device)  # a Dask worker is a process of its own
    tiles.segment_tile(tile.scene, tile.core, tile.settings, tile.sun_azimuth_deg).write(workspace())
    return SegmentedTile(tile.window)


@task("mosaic")
@cached
def mosaic(imagery: Imagery, segmented: list[list[SegmentedTile]], settings: Segmentation, filters: Filters) -> Mosaic:
    """Gather the tiles, set aside what cloud hides, and write the probability raster and an overview of the imagery."""
    if len(segmented) > 1:
        release_networks()  # the road networks are done with
    stored = {tile.window: StoredTile(tile.folder, tile.entry.content) for block in segmented for tile in block}
    cloud = imagery.cloud.geometry.iloc[0]
    roads, overview, grid = join_tiles(imagery.scene, stored, settings, cloud, find_cloud=filters.cloud)
    write_overview(workspace() / "overview.tif", overview, grid)
    write_probability(workspace() / "probability.tif", roads)
    root = imagery.cache.root
    return Mosaic(
        roads.grid,
        [(window, tile.folder.relative_to(root).as_posix(), tile.content) for window, tile in sorted(stored.items())],
        covered=gpd.GeoDataFrame(geometry=[roads.covered], crs=roads.crs),
        cloud=gpd.GeoDataFrame(geometry=[roads.cloud], crs=roads.crs),
        footprints=gpd.GeoDataFrame(geometry=roads.footprints, crs=roads.crs),
        **{name: getattr(roads, name) for name in _FACTS},
    )


@task("centerline")
@cached
def centerline(found: Mosaic, settings: Centerline) -> Lines:
    """Trace the middle of each road."""
    return Lines(roadcore.centerlines(found.probability(), **dict(settings)))


@task("repair gaps")
@cached
def repair_gaps(lines: Lines, found: Mosaic, gaps: Gaps, filters: Filters) -> Lines:
    """Join broken roads and remove false ones."""
    return Lines(roadcore.repair_gaps(lines.streets, found.probability(), **dict(gaps), **dict(filters)))


@task("width")
@cached
def width(lines: Lines, imagery: Imagery | None, found: Mosaic | None, settings: Width) -> Lines:
    """Give detected or mapped streets their widths. They are calibrated later, all together."""
    roads, options = found.probability() if found else None, settings.model_dump(exclude={"survey"})
    return Lines(roadcore.measure_widths(lines.streets, imagery and imagery.picture, roads=roads, **options))
