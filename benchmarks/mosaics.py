"""Places with imagery and a whole map. A set of loose pictures becomes one, with its labels' centerlines as the map."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

from benchmarks.data import DATA, WORK, Case, cases, scene_case, tile_with_map
from roadcore.drawing import Drawing
from roadcore.settings import Rasters, Settings, SourceSettings
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.maps.read import read_map
from roadcore.sources.values import raster_source

_CRS, _LEFT, _TOP = "EPSG:32631", 500_000, 200_000
_APART_PX = 8


@dataclass(frozen=True)
class Place:
    """A scene, its ways in its CRS, and the `parts` of its ground that are labelled and may be scored."""

    scene: Scene
    ways: gpd.GeoDataFrame
    parts: list[shapely.Geometry]


def with_a_map(name: str, side_m: int = 400) -> Place:
    """Open one of the scenes, in square parts."""
    scene, ways = scene_case(name)
    left, bottom, right, top = scene.grid.bounds()
    x, y = np.meshgrid(np.arange(left, right, side_m), np.arange(bottom, top, side_m))
    return Place(scene, ways, list(shapely.box(x, y, x + side_m, y + side_m).ravel()))


def side_by_side(*sets: str, osm: str | None = None) -> Place:
    """Lay the pictures of some sets in rows. Only the first set's are scored. `osm` is a folder with their maps."""
    scored = list(cases(sets[0]))
    pictures = [*scored, *(case for name in sets[1:] for case in cases(name))]
    step = np.max([case.known.shape for case in pictures], 0) + _APART_PX
    across = int(np.ceil(len(pictures) ** 0.5))
    rgb, frames, parts = np.zeros((*step * (-(-len(pictures) // across), across), 3), np.uint8), [], []
    for number, case in enumerate(pictures):
        (row, column), (height, width) = step * divmod(number, across), case.known.shape
        rgb[row : row + height, column : column + width] = case.picture.rgb.clip(1) * case.known[..., None]
        shift = np.array([_LEFT + column - case.picture.grid.left, _TOP - row - case.picture.grid.top])
        ways = _ways_of(case, osm)
        frames.append(ways.set_geometry(ways.translate(*shift)).set_crs(_CRS, allow_override=True))
        parts.append(shapely.transform(case.ground, lambda xy, shift=shift: xy + shift))
    WORK.mkdir(exist_ok=True)
    image, lines = (WORK / f"{'+'.join(sets)}.{suffix}" for suffix in ("tif", "gpkg"))
    if not image.exists():
        profile = {"count": 3, "height": len(rgb), "width": rgb.shape[1], "dtype": "uint8", "nodata": 0, "crs": _CRS}
        with rasterio.open(image, "w", transform=rasterio.Affine(1, 0, _LEFT, 0, -1, _TOP), **profile) as file:
            file.write(rgb.transpose(2, 0, 1))
        pd.concat(frames).to_file(lines)
    return Place(open_scene(image, Settings()), read_map(lines).ways.to_crs(_CRS), parts[: len(scored)])


def _ways_of(case: Case, osm: str | None) -> gpd.GeoDataFrame:
    if osm is None:
        return gpd.GeoDataFrame({"highway": "residential", "geometry": case.reference})
    ways = tile_with_map(DATA / osm, case.name)[1].clip(case.ground, keep_geom_type=True).explode()
    ways["railway"] = ways["highway"].isna().map({True: "rail", False: None})
    return ways[["highway", "railway", "service", "tunnel", "bridge", "geometry"]]


def split(place: Place, seed: int) -> tuple[Scene, shapely.Geometry]:
    """Return the scene with a random half of its parts blanked, and that half."""
    order, grid = np.random.default_rng(seed).permutation(len(place.parts)), place.scene.grid
    hidden = shapely.union_all([place.parts[index] for index in order[: len(order) // 2]])
    pixels = place.scene.read(grid.whole)
    is_blank = ~pixels.valid | Drawing(shapely.get_parts(hidden)).on(grid, grid.whole)
    bands = np.ma.array(pixels.rgb, mask=np.dstack([is_blank] * 3)).transpose(2, 0, 1)
    source, rasters = raster_source(bands, grid.transform(), grid.crs, Rasters())
    return open_scene(source, SourceSettings(rasters=rasters)), hidden
