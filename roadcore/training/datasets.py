"""Folders of labelled pictures, read as training examples.

A folder holds `images/` and, under the same file names, `labels/` (masks) or `osm/` or `lines/` (line files).
`ignore/` may mark pixels to leave out, and `railways/` may hold line files of railways, which look like roads and are
shown to the network more often. An optional `dataset.toml` gives the settings of `Dataset`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely
from pydantic import BaseModel, ConfigDict, Field
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask, is_in_the_open
from roadcore.drawing import Drawing
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, Grid
from roadcore.settings import Columns, Indicators, Rasters, SourceSettings
from roadcore.sources.imagery.inspection import inspect_raster, read_header
from roadcore.sources.imagery.masks import with_meanings
from roadcore.sources.imagery.rasters import Raster, read_on_grid
from roadcore.sources.imagery.scene import build_scene
from roadcore.sources.maps.read import read_map
from roadcore.sources.vectors import LINES, read_vectors
from roadcore.training.examples import BAND_M, Example, from_lines, from_surface
from roadcore.training.samples import MapLabels

_BEYOND_THE_EDGE_M = 150
"""Lines are often cut with a margin, in which the only road of a picture may lie."""
_NO_FEATURES = re.compile(rb'"features"\s*:\s*\[\s*\]')
"""GeoJSON for a picture that has no road, which as a map would be refused."""
_SIDECARS = {".xml", ".wld", ".tfw", ".jgw", ".pgw", ".prj", ".ovr", ".msk", ".dbf", ".shx", ".cpg", ".db"}
_MOST_OFF_M = 2.0


class Dataset(BaseModel):
    """One folder of labelled pictures."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: Path
    label: Literal["line", "surface"] = "line"
    pixel_size_m: float | None = Field(None, gt=0)
    share: float = Field(1.0, gt=0)
    hold_out: tuple[str, ...] = ()
    ignore_tracks: bool = False
    """Learn nothing on the `track` ways of line files. A farm track may look just like a village's unpaved street."""
    rasters: Rasters = Rasters()
    """What the values of its masks mean."""
    format_version: Literal[1] = 1


@dataclass(frozen=True)
class Labelled:
    """The files of one labelled picture."""

    image: Path
    label: Path
    ignore: Path | None
    is_lines: bool
    railways: Path | None = None


class Layout(NamedTuple):
    """A folder's files by their pictures' names, and the settings of `Dataset` that the layout implies."""

    images: dict[str, Path]
    masks: dict[str, Path]
    lines: dict[str, Path]
    settings: dict[str, Any]


@dataclass(frozen=True)
class Picture:
    """An image resampled to a metric grid."""

    rgb: Array
    valid: Mask
    grid: Grid
    raster: Raster


class Label(NamedTuple):
    """A mask on its picture's grid: the share of each pixel that is road, and whether it has a label at all."""

    road: Array
    known: Mask


def labelled_files(dataset: Dataset, *, held_out: bool = False) -> Iterator[Labelled]:
    """Yield the pictures to train on or, with `held_out`, those kept for tuning."""
    images, masks, lines, _ = find_layout(dataset.path)
    ignores, railways = by_stem(dataset.path / "ignore"), by_stem(dataset.path / "railways")
    if not images:
        raise InputError(f"{dataset.path / 'images'} holds no pictures. A training folder needs images/ and labels/.")
    for stem, image in images.items():
        if stem not in masks and stem not in lines:
            raise InputError(
                f"{image} has no label. Add a file named {stem} to labels/ or lines/, or remove the image."
            )
        if any(fnmatch(stem, pattern) for pattern in dataset.hold_out) == held_out:
            label = masks.get(stem) or lines[stem]
            yield Labelled(image, label, ignores.get(stem), stem not in masks, railways.get(stem))


def masks_of(dataset: Dataset) -> dict[Path, Raster]:
    """Describe the masks among a dataset's labels, with one scale for all."""
    return open_labels([files.label for files in labelled_files(dataset) if not files.is_lines], dataset.rasters)


def load_examples(dataset: Dataset) -> list[Example]:
    """Read a dataset's pictures at 1 m."""
    masks = masks_of(dataset)
    examples = [_load(dataset, files, masks.get(files.label)) for files in labelled_files(dataset)]
    examples = [example for example in examples if len(example.anywhere)]
    if not any(len(example.on_road) for example in examples):
        raise InputError(f"The labels in {dataset.path} show no road. Roads must be non-zero and lie on the images.")
    return examples


def _load(dataset: Dataset, files: Labelled, mask: Raster | None) -> Example:
    picture = read_picture(files.image, pixel_size_m=dataset.pixel_size_m, resample_m=1.0)
    known = picture.valid.copy()
    if files.ignore:
        known &= ~read_ignored(files.ignore, picture)
    if mask:
        label = label_on(mask, picture)
        example = _from_mask(dataset, label.road, picture, known & label.known)
    else:
        example = _from_line_file(dataset, files.label, picture, known)
    if files.railways is None:
        return example
    tracks = read_vectors(files.railways, LINES, role="railways", columns=Columns()).to_crs(picture.grid.crs)
    on_track = Drawing(tracks[is_in_the_open(tracks)].geometry.to_numpy()).on(picture.grid, picture.grid.whole)
    return replace(example, on_railway=np.argwhere(on_track & known)[::8])


def _from_line_file(dataset: Dataset, file: Path, picture: Picture, known: Mask) -> Example:
    if _NO_FEATURES.search(file.read_bytes()[:1000]):
        return from_lines(picture.rgb, np.zeros_like(known), known)
    ways = read_map(file).ways.to_crs(picture.grid.crs)
    if not (off_m := ways.distance(shapely.box(*picture.grid.bounds())).min()) <= _BEYOND_THE_EDGE_M:
        raise InputError(
            f"The lines of {file} lie {off_m:,.0f} m off their image. Check that they are its labels, and their CRS."
        )
    labels = MapLabels.of(ways, Indicators(), tracks_may_be_streets=dataset.ignore_tracks)
    centre, doubtful, _ = labels.draw(picture.grid, picture.grid.whole)
    aisles = Drawing(ways[ways["service"] == "parking_aisle"].geometry.to_numpy())
    on_aisle = aisles.on(picture.grid, picture.grid.whole) & known
    return replace(from_lines(picture.rgb, centre, known & ~doubtful), on_car_park=np.argwhere(on_aisle)[::8])


def _from_mask(dataset: Dataset, label: Array, picture: Picture, known: Mask) -> Example:
    if dataset.label == "surface":
        return from_surface(picture.rgb, label, known)
    centre = skeletonize(label > 0.4)
    drawn_m = label.sum() / max(centre.sum(), 1)
    return from_lines(picture.rgb, centre, known, band=label > 0.5 if abs(drawn_m - BAND_M) < 1.2 else None)


def by_stem(folder: Path, pattern: str = "[!.]*") -> dict[str, Path]:
    """List a folder's files by their names without the suffix, leaving out those that only go with another."""
    return {
        path.stem: path
        for path in sorted(folder.glob(pattern))
        if path.is_file() and path.suffix.lower() not in _SIDECARS
    }


def find_layout(folder: Path) -> Layout:
    """Tell a folder's layout from what it holds."""

    def renamed(files: dict[str, Path], part: str) -> dict[str, Path]:
        return {stem.replace(part, ""): path for stem, path in files.items()}

    if not (folder / "images").is_dir():
        if images := renamed(by_stem(folder / "PS-RGB"), "PS-RGB_"):  # SpaceNet 3 and 5
            speeds = renamed(by_stem(folder / "geojson_roads_speed"), "geojson_roads_speed_")
            return Layout(images, {}, speeds | renamed(by_stem(folder / "geojson_roads"), "geojson_roads_"), {})
        if images := renamed(by_stem(folder, "*_sat.*"), "_sat"):  # DeepGlobe
            masks = renamed(by_stem(folder, "*_mask.*"), "_mask")
            return Layout(images, masks, {}, {"label": "surface", "pixel_size_m": 0.5})
    return Layout(
        by_stem(folder / "images"), by_stem(folder / "labels"), by_stem(folder / "osm") | by_stem(folder / "lines"), {}
    )


def read_picture(path: Path, *, pixel_size_m: float | None, resample_m: float) -> Picture:
    """Read an image at `resample_m` a pixel. `pixel_size_m` serves if it has no georeference."""
    raster = inspect_raster(str(path), Rasters(pixel_size_m=pixel_size_m))
    scene = build_scene([raster], SourceSettings())
    grid = Grid.over(scene.grid.bounds(), scene.grid.crs, resample_m)
    pixels = scene.read(grid.whole, grid)
    return Picture(pixels.rgb, pixels.valid, grid, raster)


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
