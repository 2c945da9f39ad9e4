"""Folders of labelled pictures, read as training examples.

A folder holds `images/` and, under the same file names, `labels/` (masks) or `osm/` or `lines/` (line files).
`ignore/` may mark pixels to leave out, and `railways/` may hold line files of railways, which look like roads and are
shown to the network more often. An optional `dataset.toml` gives the settings of `Dataset`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from pydantic import BaseModel, ConfigDict, Field
from skimage.morphology import skeletonize

from roadcore.arrays import Array, Mask
from roadcore.drawing.masks import Drawing
from roadcore.errors import InputError
from roadcore.frames import is_in_the_open
from roadcore.settings import Columns, Indicators, Rasters
from roadcore.sources.imagery.pictures import Picture, label_on, open_labels, read_ignored, read_picture
from roadcore.sources.imagery.rasters import Raster
from roadcore.sources.maps.read import read_map
from roadcore.sources.vectors import LINES, read_vectors
from roadcore.training.examples import BAND_M, Example, from_lines, from_surface
from roadcore.training.layouts import by_stem, find_layout
from roadcore.training.samples import MapLabels

_BEYOND_THE_EDGE_M = 150
"""Lines are often cut with a margin, in which the only road of a picture may lie."""
_NO_FEATURES = re.compile(rb'"features"\s*:\s*\[\s*\]')
"""GeoJSON for a picture that has no road, which as a map would be refused."""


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
    centre, doubtful = labels.draw(picture.grid, picture.grid.whole)
    aisles = Drawing(ways[ways["service"] == "parking_aisle"].geometry.to_numpy())
    on_aisle = aisles.on(picture.grid, picture.grid.whole) & known
    return replace(from_lines(picture.rgb, centre, known & ~doubtful), on_car_park=np.argwhere(on_aisle)[::8])


def _from_mask(dataset: Dataset, label: Array, picture: Picture, known: Mask) -> Example:
    if dataset.label == "surface":
        return from_surface(picture.rgb, label, known)
    centre = skeletonize(label > 0.4)
    drawn_m = label.sum() / max(centre.sum(), 1)
    return from_lines(picture.rgb, centre, known, band=label > 0.5 if abs(drawn_m - BAND_M) < 1.2 else None)
