"""Small labelled pictures, read whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, Grid
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.imagery.inspection import inspect_raster, read_header
from roadcore.sources.imagery.masks import with_meanings
from roadcore.sources.imagery.rasters import Raster, read_on_grid
from roadcore.sources.imagery.scene import build_scene

_MOST_OFF_M = 2.0


@dataclass(frozen=True)
class Picture:
    """An image resampled to a metric grid."""

    rgb: Array
    valid: Mask
    grid: Grid
    raster: Raster


def read_picture(path: Path, *, pixel_size_m: float | None, resample_m: float) -> Picture:
    """Read an image at `resample_m` a pixel. `pixel_size_m` serves if it has no georeference."""
    raster = inspect_raster(str(path), Rasters(pixel_size_m=pixel_size_m))
    scene = build_scene([raster], SourceSettings())
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, resample_m)
    pixels = scene.read(grid.whole, grid)
    return Picture(pixels.rgb, pixels.valid, grid, raster)


class Label(NamedTuple):
    """A mask on its picture's grid: the share of each pixel that is road, and whether it has a label at all."""

    road: Array
    known: Mask


def open_labels(paths: Sequence[Path], settings: Rasters) -> dict[Path, Raster]:
    """Describe the masks of one dataset, whose values mean the same in all of them."""
    unplaced = settings.model_copy(update={"pixel_size_m": 1})
    headers = [read_header(str(path), unplaced, is_mask=True) for path in paths]
    return dict(zip(paths, with_meanings(headers, settings), strict=True)) if paths else {}


def read_label(path: Path, picture: Picture) -> Array:
    """Read a single plain mask that goes with a picture, as shares from 0 to 1 on the picture's grid."""
    return label_on(open_labels([path], Rasters())[path], picture).road


def read_ignored(path: Path, picture: Picture) -> Mask:
    """Read the mask of a picture's pixels that have no label. Unlike a mask of roads, it may well cover most of it."""
    header = read_header(str(path), Rasters(pixel_size_m=1), is_mask=True)
    any_mark = (0, 1, 1)
    return label_on(header.model_copy(update={"stretches": (any_mark,) * 4}), picture).road >= 0.5


def label_on(label: Raster, picture: Picture) -> Label:
    """Lay a mask on its picture, pixel for pixel."""
    image = picture.raster
    if (label.height, label.width) != (image.height, image.width):
        raise InputError(
            f"{label.path} is {label.width} by {label.height} pixels, but its image is {image.width} by "
            f"{image.height}. A label must match its image pixel for pixel."
        )
    if PLAIN_CRS not in (label.crs, image.crs):
        bounds = np.array([raster.bounds_in(picture.grid.crs) for raster in (label, image)])
        off_m = np.abs(bounds[0] - bounds[1]).max()
        if not off_m <= max(_MOST_OFF_M, image.pixel_m):
            raise InputError(
                f"{label.path} lies {off_m:,.0f} m off its image. Check that it is that image's label, and that both "
                "have the right georeference."
            )
    label = label.model_copy(update={"crs": image.crs, "transform": image.transform, "pixel_m": image.pixel_m})
    found = read_on_grid(label, picture.grid, picture.grid.whole)
    assert found is not None  # noqa: S101  the label lies exactly on the picture
    return Label(found[0][..., :3].max(2) * found[1] / np.float32(255), found[1])
