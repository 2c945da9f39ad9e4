"""The labelled data that the benchmarks measure on, and segmentation of it, kept between benchmarks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.metrics.lines import clip_lines, label_lines
from roadcore.segmentation.evidence import Evidence
from roadcore.segmentation.footprint import mask_outline
from roadcore.segmentation.tiles import model_path, segment_tile
from roadcore.settings import Segmentation, Settings
from roadcore.sources.pictures import Picture, read_label, read_picture
from roadcore.sources.scene import Scene, build_scene
from roadcore.store.files import digest, file_hash
from roadcore.training.datasets import Dataset, labelled_files

HERE = Path(__file__).parent
DATA = Path(os.environ.get("ROADCORE_DATA", HERE.parent.parent / "shared" / "data"))
WORK = HERE / "work"
TUNING = ("11278720_15", "10528795_15", "19678630_15", "21328975_15", "23129125_15", "25229185_15")
SETS = {
    "massachusetts": Dataset(path=DATA / "eval/massachusetts", hold_out=("*",)),
    "dubai": Dataset(path=DATA / "eval/dubai", label="surface", pixel_size_m=1, hold_out=("*",)),
    "japan": Dataset(path=DATA / "eval/japan", label="surface", pixel_size_m=0.2, hold_out=("*",)),
    "tuning": Dataset(path=DATA / "train/massachusetts", hold_out=TUNING),
    "dubai-tuning": Dataset(path=DATA / "train/dubai", label="surface", pixel_size_m=1, hold_out=("tile?_005",)),
    "japan-tuning": Dataset(path=DATA / "train/japan", label="surface", pixel_size_m=0.2, hold_out=("gsi_1??",)),
}


def segmented(scene: Scene, settings: Segmentation) -> Evidence:
    """Segment a scene as a run does, or read the result of an earlier benchmark."""
    model, grid = model_path(settings), scene.grid
    file = WORK / f"{digest(scene.key(), settings.model_dump(), model and file_hash(model))}.npy"
    if not file.exists():
        arrays = np.zeros((2, grid.height, grid.width, 3), np.uint8)
        for tile in scene.tiles():
            arrays[(slice(None), *tile.within(grid.whole))] = segment_tile(scene, tile, settings)
        WORK.mkdir(exist_ok=True)
        np.save(file, arrays)
    return Evidence.in_memory(grid, *np.load(file))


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
        known = picture.valid & (read_label(files.ignore, picture) < 0.5 if files.ignore else True)
        case = Case(files.image.stem, picture, read_label(files.label, picture) > 0.5, known)
        if len(case.reference):
            yield case
