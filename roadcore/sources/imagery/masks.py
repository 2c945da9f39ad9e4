"""Finds out what a mask's values mean, once for all of its files, and asks where they could mean several things."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from roadcore.arrays import Array
from roadcore.errors import InputError, UnclearMaskError
from roadcore.notes import understood, warn
from roadcore.parallel import in_threads
from roadcore.settings import Rasters
from roadcore.sources.imagery.rasters import Raster, opened, read_bands
from roadcore.text import counted, listed

_STRIP_PX = 16_000_000
_SAMPLED_PX = 1_000_000
_FEWEST_SAMPLED_PX = 5000
_HIGHEST_CLASS = 31
_MOSTLY_ROAD = 0.6
_FLAT = 0.9
"""Classes and ids lie in patches: this share of their pixels has no other beside it. Probabilities fade."""
_OTHER_HUE, _STRAY_HUES = 0.4, 0.02
_SCALES = (100, 255, 65535)
_ROAD_BANDS = ("road", "roads")


class _Values(NamedTuple):
    """What one file holds. `sample` has some of its valid pixels, and `is_flat` marks those with like neighbours."""

    raster: Raster
    top: float
    sample: Array
    is_flat: Array
    is_fraction: bool
    has_several_hues: bool


def with_meanings(rasters: Sequence[Raster], settings: Rasters, parts: Sequence[Window] | None = None) -> list[Raster]:
    """Return the files of one mask, ready to be read as road from 0 to 255. Only their `parts` are looked at."""
    windows = parts or [Window(0, 0, raster.width, raster.height) for raster in rasters]
    sampled_px = max(_SAMPLED_PX // len(rasters), _FEWEST_SAMPLED_PX)
    files = in_threads(lambda file: _values(*file, settings, sampled_px), list(zip(rasters, windows, strict=True)))
    name = Path(rasters[0].path).name
    name += f", with {counted(len(rasters) - 1, 'other file')}," if len(rasters) > 1 else ""
    if unclear := next((file.raster for file in files if file.has_several_hues), None):
        raise UnclearMaskError(
            f"{Path(unclear.path).name} has several colours, or a band for each class. Say which is the roads', with "
            "--set rasters.road_colour=#rrggbb or --set rasters.road_band=N."
        )
    # Floats from 0 to 1, or single bits, beside bytes are no other scale, but the same scale in another type.
    scales = {
        is_fraction: _scale([file for file in files if file.is_fraction == is_fraction], settings, name)
        for is_fraction in {file.is_fraction for file in files}
    }
    _check_share_of_road(files, scales, settings, name)
    stretches = {kind: (scale, 0, 1) if settings.invert_mask else (0, scale, 1) for kind, scale in scales.items()}
    return [file.raster.model_copy(update={"stretches": (stretches[file.is_fraction],) * 4}) for file in files]


def _values(raster: Raster, part: Window, settings: Rasters, sampled_px: int) -> _Values:
    with opened(raster.path) as dataset:
        raster = _as_answered(raster, dataset, settings)
        found = _scanned(dataset, raster, part, sampled_px)
        if (
            "alpha" in raster.roles
            and found.top
            and not settings.invert_mask
            and (found.sample > found.top / 2).mean() > 0.9
        ):
            # Only the roads are opaque, so what is transparent is the ground between them, and is covered.
            raster = raster.model_copy(update={"roles": tuple("other" if r == "alpha" else r for r in raster.roles)})
            found = _scanned(dataset, raster, part, sampled_px)
        is_chosen = settings.road_band or settings.bands or raster.is_coded or _road_band(dataset)
        if found.top == 0 and raster.nodata in (1, 255):
            warn(
                f"{Path(raster.path).name} shows no road, and declares {raster.nodata:g} as no data. If that value is "
                "its roads, remove the declaration: gdal_edit -unsetnodata."
            )
        return found._replace(has_several_hues=not is_chosen and _has_several_hues(dataset, raster, settings))


def _road_band(dataset: DatasetReader) -> int | None:
    """Return the band that the file itself calls the roads', as a run's probability.tif does."""
    return next((band for band, text in enumerate(dataset.descriptions, 1) if str(text).lower() in _ROAD_BANDS), None)


def _as_answered(raster: Raster, dataset: DatasetReader, settings: Rasters) -> Raster:
    """Give a file the settings that say which of its bands, values or colours are road."""
    roles, name = raster.roles, Path(raster.path).name
    if band := settings.road_band or _road_band(dataset):
        if band > dataset.count:
            raise InputError(
                f"{name} has {counted(dataset.count, 'band')}, and no band {band}. Correct rasters.road_band."
            )
        roles = tuple("gray" if number == band else "other" for number in range(1, dataset.count + 1))
    colour = settings.road_colour and tuple(bytes.fromhex(settings.road_colour.lstrip("#")))
    if colour and dataset.count < 3 and dataset.colorinterp[0].name != "palette":
        raise InputError(f"{name} has no colours. Name its roads' values with rasters.road_values, not a colour.")
    answers = {"road_values": settings.road_values, "road_colour": colour, "ignore_value": settings.ignore_value}
    return raster.model_copy(update={"roles": roles, **answers})


def _scanned(dataset: DatasetReader, raster: Raster, part: Window, sampled_px: int) -> _Values:
    top, samples, flats = 0.0, [], []
    every = 1 + 2 * (part.height * part.width // sampled_px)
    rows = max(1, min(1024, _STRIP_PX // part.width))
    for row in range(0, part.height, rows):
        strip = Window(part.col_off, part.row_off + row, part.width, min(rows, part.height - row))
        bands, valid = read_bands(dataset, raster, strip, (strip.height, strip.width), Resampling.nearest)
        image = bands.max(0)
        found = image[valid]
        top = max(top, float(found.max(initial=0)))
        samples.append(found[::every].copy())
        beside = (np.roll(image, -1, axis)[valid][::every] for axis in (0, 1))
        flats.append(np.all([(other == samples[-1]) | (other == 0) for other in beside], axis=0))
    sample = np.concatenate(samples)
    has_one_bit = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS") == "1"
    is_fraction = (sample.dtype.kind == "f" or has_one_bit) and top <= 1
    return _Values(raster, top, sample, np.concatenate(flats), is_fraction, has_several_hues=False)


def _has_several_hues(dataset: DatasetReader, raster: Raster, settings: Rasters) -> bool:
    """Tell whether the bands of a file mark different things, and are not one colour that fades into the background."""
    numbers = [band for band, role in enumerate(raster.roles, 1) if role != "alpha"]
    numbers = [band for band in numbers if dataset.colorinterp[band - 1].name != "alpha"]
    if len(numbers) < 2:
        return False
    shape = (len(numbers), min(dataset.height, 1024), min(dataset.width, 1024))
    pixels = np.nan_to_num(dataset.read(numbers, out_shape=shape).reshape(len(numbers), -1).astype(float))
    pixels = pixels.max() - pixels if settings.invert_mask else pixels
    marked = pixels[:, pixels.max(0) > max(pixels.max() / 3, 0)]
    if not marked.size:
        return False
    hues = marked / marked.max(0)
    return bool((np.abs(hues - np.median(hues, 1, keepdims=True)).max(0) > _OTHER_HUE).mean() > _STRAY_HUES)


def _scale(files: list[_Values], settings: Rasters, name: str) -> float:
    """Return the value that means a certain road in a mask of 0/1, 0/255, per cent or probabilities."""
    top, sample = max(file.top for file in files), np.concatenate([file.sample for file in files])
    if files[0].raster.is_coded:
        if not top:
            warn(f"No pixel of {name} has the value or the colour that the settings give for roads.")
        return 255
    if settings.mask_scale:
        return settings.mask_scale
    values = set(np.unique(sample[sample != 0]).tolist()) | {file.top for file in files if file.top}
    is_flat = np.concatenate([file.is_flat for file in files])
    if min(values, default=0) < 0 or _are_classes(values, sample, is_flat):
        shown = listed((f"{value:g}" for value in sorted({*sample[sample == 0][:1], *values})), 12)
        raise UnclearMaskError(
            f"{name} holds {shown}: classes, ids, an ignore value or logits, and not a plain road mask. Say which "
            "values are road with --set rasters.road_values=1, or =nonzero for all but 0, and which has no label with "
            "--set rasters.ignore_value=255. If they are probabilities, give the highest possible as "
            "rasters.mask_scale."
        )
    scale = 1.0 if top <= 1 else top if len(values) == 1 else next((usual for usual in _SCALES if top <= usual), top)
    if len(values) > 1:
        understood("mask", f"Its values are read as probabilities from 0 to {scale:g} (rasters.mask_scale).")
    return scale


def _are_classes(values: set[float], sample: Array, is_flat: Array) -> bool:
    """Tell whole numbers that count up from 1, or whose values between the least and the greatest lie in patches."""
    if len(values) < 2 or any(value != int(value) for value in values):
        return False
    between = is_flat[(sample > sample.min()) & (sample < max(values))]
    return max(values) <= _HIGHEST_CLASS or not len(between) or bool(between.mean() > _FLAT)


def _check_share_of_road(files: list[_Values], scales: dict[bool, float], settings: Rasters, name: str) -> None:
    marked = np.concatenate([file.sample > scales[file.is_fraction] / 2 for file in files])
    share = marked.sum() / max(len(marked), 1)
    if _MOSTLY_ROAD < share < 1 and not settings.invert_mask and not files[0].raster.is_coded:
        raise UnclearMaskError(
            f"{name} would be {share:.0%} road. If the roads are its dark pixels, add --set rasters.invert_mask=true."
        )
