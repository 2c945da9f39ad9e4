"""Training samples from imagery and the map, with doubtful ground marked to be ignored."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import rasterio.features
import shapely

from roadcore.arrays import Array, Mask, distance_to, is_in_the_open
from roadcore.drawing import Drawing
from roadcore.geo import Grid, Window
from roadcore.probability import RoadProbability
from roadcore.reconstruction import road_surface
from roadcore.settings import Indicators
from roadcore.sources.imagery.rasters import detail_pixel_m
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import ATTRIBUTION, is_street
from roadcore.store.files import written_aside

_MAYBE_STREETS = ("service", "construction", "pedestrian", "busway", "raceway")
_SUSPECT = 0.3


@dataclass(frozen=True)
class MapLabels:
    """What a map says about the ground: streets, ways that may be streets, and ways that are not."""

    streets: Drawing
    maybe: Drawing
    others: Drawing

    @classmethod
    def of(cls, ways: gpd.GeoDataFrame, settings: Indicators, *, tracks_may_be_streets: bool = False) -> "MapLabels":
        """Sort the ways that are in the open."""
        ways = ways[is_in_the_open(ways)]
        street = is_street(ways, settings)
        doubtful_classes = (*_MAYBE_STREETS, "track") if tracks_may_be_streets else _MAYBE_STREETS
        maybe = (ways["highway"].isin(doubtful_classes) & ways["service"].isna()).to_numpy()
        return cls(*(Drawing(ways.geometry.to_numpy()[keep]) for keep in (street, maybe & ~street, ~street & ~maybe)))

    def draw(self, grid: Grid, window: Window, probability: Array | float = 0) -> tuple[Mask, Mask, Mask]:
        """Return the streets as one-pixel lines, the ground of ways that may be streets, and the suspect ground.

        That is whatever looks like a road, by a model's `probability`, and is not mapped at all. To call it background
        would teach the model to miss the very roads that the map lacks.
        """
        centre = self.streets.on(grid, window)
        away, from_maybe, from_others = (
            distance_to(lines) * grid.pixel_m
            for lines in (centre, self.maybe.on(grid, window), self.others.on(grid, window))
        )
        unmapped = (probability > _SUSPECT) & (away > 8) & (from_others > 4)
        return centre, (from_maybe < 5) & (away > 5), (distance_to(unmapped) * grid.pixel_m < 5) & (away > 5)


def write_samples(
    out: Path, scene: Scene, probability: RoadProbability, streets: gpd.GeoDataFrame, labels: MapLabels, tile_px: int
) -> int:
    """Write images/, labels/ and ignore/ as GeoTIFFs, with a dataset.toml for `roadcore train`. Count the tiles.

    `streets` are aligned and have widths. Those whose width is uncertain are ignored, not labelled.
    """
    pixel_m = detail_pixel_m(min(raster.pixel_m for raster in scene.rasters))
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, pixel_m, tile_px)
    streets = streets[is_in_the_open(streets)]
    lines, unsure = streets.geometry.to_numpy(), (streets["width_high_m"] > 1.45 * streets["width_m"]).to_numpy()
    surface = Drawing(road_surface(lines, streets["width_m"].to_numpy()))
    vague = Drawing(shapely.buffer(lines[unsure], streets["width_high_m"].to_numpy()[unsure] / 2))
    count = 0
    for tile in grid.tiles():
        road = surface.on(grid, tile)
        if not road.any() or (pixels := scene.read(tile, grid)).valid.mean() < 0.2:
            continue
        xy = grid.to_map(np.indices(road.shape)[::-1].transpose(1, 2, 0) + np.array([tile.col, tile.row]))
        patch = probability.around(xy, 1)
        centre, maybe, suspect = labels.draw(grid, tile, patch.at(patch.line, xy))
        doubtful = maybe | suspect
        ignore = ~pixels.valid | (doubtful & ~road) | (vague.on(grid, tile) & (distance_to(centre) * pixel_m > 1.5))
        layers = {"images": pixels.rgb.transpose(2, 0, 1), "labels": road[None] * 255, "ignore": ignore[None] * 255}
        for folder, bands in layers.items():
            (out / folder).mkdir(parents=True, exist_ok=True)
            profile = {
                "height": tile.height,
                "width": tile.width,
                "count": len(bands),
                "dtype": "uint8",
                "compress": "deflate",
            }
            with rasterio.open(
                out / folder / f"{tile.row}_{tile.col}.tif",
                "w",
                crs=grid.crs,
                transform=grid.transform(tile),
                **profile,
            ) as file:
                file.write(bands.astype(np.uint8))
        count += 1
    if count:
        with written_aside(out / "aligned.gpkg") as target:
            streets.to_file(target, layer="streets")
        note = f'# Model-labelled from {ATTRIBUTION}.\nformat_version = 1\nlabel = "surface"\n'
        (out / "dataset.toml").write_text(f"{note}pixel_size_m = {pixel_m}\n", encoding="utf-8")
    return count
