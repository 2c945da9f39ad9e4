"""The labelled data that the benchmarks measure on, and segmentation of it, kept between benchmarks."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from roadcore import centerlines, repair_gaps
from roadcore.arrays import Array, is_in_the_open
from roadcore.evaluation.scores import clip_lines, label_lines, line_scores
from roadcore.graph.noding import node_ways
from roadcore.probability import RoadProbability, mask_outline
from roadcore.segmentation import tiles
from roadcore.segmentation.tiles import model_path, segment_tile
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.scene import Scene, build_scene, open_scene
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import is_street
from roadcore.store.files import digest, file_hash, write_json
from roadcore.training.datasets import Dataset, Picture, labelled_files, read_ignored, read_label, read_picture

HERE = Path(__file__).parent
DATA = Path(os.environ.get("ROADCORE_TEST_DATA", HERE.parent.parent / "shared" / "data"))
WORK = HERE / "work"
TUNING = ("11278720_15", "10528795_15", "19678630_15", "21328975_15", "23129125_15", "25229185_15")
SETS = {
    "massachusetts": Dataset(path=DATA / "eval/massachusetts", hold_out=("*",)),
    "dubai": Dataset(path=DATA / "eval/dubai", label="surface", pixel_size_m=1, hold_out=("*",)),
    "dubai_city": Dataset(path=DATA / "eval/dubai_city", label="surface", pixel_size_m=1, hold_out=("*",)),
    "japan": Dataset(path=DATA / "eval/japan", label="surface", pixel_size_m=0.2, hold_out=("*",)),
    "tuning": Dataset(path=DATA / "train/massachusetts", hold_out=TUNING),
    "gap-fitting": Dataset(path=DATA / "train/massachusetts", hold_out=("*",)),
    "dubai-tuning": Dataset(path=DATA / "train/dubai", label="surface", pixel_size_m=1, hold_out=("tile?_005",)),
    "vegas": Dataset(path=DATA / "train/vegas", pixel_size_m=1, hold_out=("*",)),
    "japan-training": Dataset(path=DATA / "train/japan", label="surface", pixel_size_m=0.2, hold_out=("*",)),
    "japan-tuning": Dataset(path=DATA / "train/japan", label="surface", pixel_size_m=0.2, hold_out=("gsi_1??",)),
}
TUNING_SETS = ("tuning", "dubai-tuning", "japan-tuning")
"""The training pictures that no shipped network has learnt from."""


def segmented(scene: Scene, settings: Segmentation) -> RoadProbability:
    """Segment a scene as a run does, or read the result of an earlier benchmark."""
    model, grid = model_path(settings), scene.grid
    weights = model and not scene.rasters[0].is_mask and file_hash(model)
    code = [file_hash(file) for file in sorted(Path(tiles.__file__).parent.glob("*.py"))]
    file = WORK / f"{digest(scene.key(), settings.model_dump(), weights, code)}.npy"
    if not file.exists():
        arrays = np.zeros((2, grid.height, grid.width, 3), np.uint8)
        for tile in scene.tiles():
            packed = segment_tile(scene, tile, settings)
            arrays[(slice(None), *tile.within(grid.whole))] = [packed.pixels(tile, colour) for colour in (False, True)]
        WORK.mkdir(exist_ok=True)
        np.save(file, arrays)
    planes, rgb = np.load(file)
    return RoadProbability.of_planes(grid, planes, None if scene.rasters[0].is_mask else rgb)


@dataclass
class Case:
    """A picture with its label at 1 m."""

    name: str
    picture: Picture
    label: Array
    known: Array

    @cached_property
    def scene(self) -> Scene:
        """The picture as a run would open it."""
        return build_scene([self.picture.raster], Settings())

    @cached_property
    def ground(self) -> shapely.Geometry:
        """Where there is both imagery and a label."""
        return mask_outline(self.known, self.picture.grid.transform())

    @cached_property
    def reference(self) -> Array:
        """The label's centerlines."""
        return clip_lines(label_lines(self.label, self.picture.grid), self.ground)


def cases(name: str) -> Iterator[Case]:
    """Yield the pictures of one of `SETS` that show any road."""
    dataset = SETS[name]
    for files in labelled_files(dataset, held_out=True):
        picture = read_picture(files.image, pixel_size_m=dataset.pixel_size_m, resample_m=1.0)
        known = picture.valid & (~read_ignored(files.ignore, picture) if files.ignore else True)
        case = Case(files.image.stem, picture, read_label(files.label, picture) > 0.5, known)
        if len(case.reference):
            yield case


def scene_case(name: str) -> tuple[Scene, gpd.GeoDataFrame]:
    """Open one of the scenes that come with OSM, or a Massachusetts tile by its name. Ways are in the scene's CRS."""
    folder = DATA / "scenes" / name
    if not folder.exists():
        return tile_with_map(DATA / "eval/massachusetts", name)
    return _with_map(name, folder, folder / "osm.geojson", folder / "railways.geojson")


def tile_with_map(folder: Path, name: str) -> tuple[Scene, gpd.GeoDataFrame]:
    """Open a picture of a set that is labelled with OSM."""
    osm, railways = (folder / kind / f"{name}.geojson" for kind in ("osm", "railways"))
    return _with_map(name, folder / f"images/{name}.tif", osm, railways)


def _with_map(name: str, imagery: Path, osm: Path, railways: Path) -> tuple[Scene, gpd.GeoDataFrame]:
    """The data keeps railways in files of their own. They are put back into the map, as a user's would have them."""
    scene = open_scene(imagery, Settings())
    if railways.exists():
        features = [feature for file in (osm, railways) for feature in json.loads(file.read_bytes())["features"]]
        write_json(osm := WORK / f"{name}_with_railways.geojson", {"type": "FeatureCollection", "features": features})
    return scene, read_map(osm).ways.to_crs(scene.grid.crs)


def open_streets(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the streets that can be seen from above, cut at their junctions."""
    return node_ways(ways[is_street(ways, Settings().indicators) & is_in_the_open(ways)])


def detected_lines(probability: RoadProbability, settings: Settings) -> Array:
    """Go from road probability to detected lines as a run does."""
    lines = centerlines(probability, **dict(settings.centerline))
    return repair_gaps(lines, probability, **dict(settings.gaps), **dict(settings.filters)).geometry.to_numpy()


def detected_quality(probability: RoadProbability, case: Case, settings: Settings) -> float:
    """Return the Q of the lines that a run would detect on a labelled picture."""
    return line_scores(clip_lines(detected_lines(probability, settings), case.ground), case.reference)["quality"]


def print_table(title: str, rows: Mapping[str, Mapping[str, object]]) -> None:
    """Print rows of figures as Markdown."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    print(f"\n### {title}\n\n| | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, row in rows.items():
        cells = [f"{v:.3f}" if isinstance(v := row.get(column, ""), float) else str(v) for column in columns]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
