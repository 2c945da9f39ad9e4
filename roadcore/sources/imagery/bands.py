"""What an image's pixels mean: the roles of its bands, their range, and any blank collar."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
import numpy as np
import rasterio.features
import shapely
from affine import Affine
from rasterio.io import DatasetReader
from rasterio.windows import Window
from scipy import ndimage

from roadcore.arrays import Array, Mask
from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.text import folded, listed

COLOURS = ("red", "green", "blue")
_NAMES = {name: name for name in (*COLOURS, "nir", "gray", "alpha", "other")} | {
    "r": "red", "g": "green", "b": "blue", "n": "nir", "nir08": "nir", "nir1": "nir", "near_infrared": "nir",
    "near_ir": "nir", "infrared": "nir", "ir": "nir", "grey": "gray", "pan": "gray", "panchromatic": "gray",
    "a": "alpha", "rededge": "other", "red_edge": "other", "coastal": "other", "coastal_blue": "other",
    "yellow": "other", "nir2": "other", "swir": "other", "thermal": "other", "lwir": "other",
}  # fmt: skip
_STAND_INS = {"red": ("green", "blue"), "green": ("red", "blue"), "blue": ("green", "red")}
"""The bands that may serve for a missing colour, the nearest in wavelength first."""
_WORLDVIEW = ["other", "blue", "green", "other", "red", "other", "nir", "other"]
_SAMPLE_PX = 64
_ADVICE = "Name each band in order with --bands: red, green, blue, gray, nir, alpha or other."
_OVERVIEW_PX = 1024


def _known_name(text: str | None) -> str | None:
    """Look up a name such as `Red`, `NIR band` or `Band 3: green (560 nm)`."""
    return _NAMES.get(re.sub(r"^b(and)?_?\d*_|_band$|_\d{3}(_\d+)*_?(nm)?$", "", folded(text or "")))


def band_name(text: str | None) -> str:
    """Return our name for a band's common name."""
    return _known_name(text) or "other"


def picture_bands(roles: Sequence[str]) -> list[int]:
    """Return the numbers of the bands to read as red, green and blue, then that of infrared if there is one."""
    if "gray" in roles and not set(COLOURS) <= set(roles):
        names = ["gray"] * 3
    else:
        names = [next(name for name in (colour, *_STAND_INS[colour]) if name in roles) for colour in COLOURS]
    return [roles.index(name) + 1 for name in (*names, "nir") if name in roles]


def band_roles(dataset: DatasetReader, given: str | None, name: str) -> list[str]:
    """Name each band: from the setting, else from the file, else by the usual order for its type."""
    roles = _given_roles(given, dataset.count, name) if given else _stated_roles(dataset)
    if not _is_visible(roles):
        roles = _usual_roles(dataset, roles, name)
    roles = [role or "other" for role in roles]
    missing = [colour for colour in COLOURS if colour not in roles]
    if missing and "gray" not in roles:
        warn(
            f"{Path(name).name} has no {' or '.join(missing)} band, so another stands in for it. The model knows true "
            "colour, and may find fewer roads."
        )
    return roles


def listed_roles(dataset: DatasetReader, listed_bands: str | None) -> str | None:
    """Return a catalogue's band names as the setting would give them, or None if they do not fit the file.

    Catalogues leave an alpha band unnamed, or out. So a last band with no name is alpha if it is only on or off.
    """
    roles = listed_bands.split(",") if listed_bands else []
    if len(roles) > dataset.count or not _is_visible(roles):
        return None
    roles += ["other"] * (dataset.count - len(roles))
    if roles[-1] == "other" and dataset.count in (2, 4):
        is_marked = dataset.colorinterp[-1].name == "alpha"
        if (is_marked or dataset.dtypes[-1] == "uint8") and not _is_continuous(dataset, dataset.count):
            roles[-1] = "alpha"
    return ",".join(roles)


def has_unmarked_alpha(dataset: DatasetReader) -> bool:
    """Tell whether a file says nothing of its last band, and that band is only on or off."""
    is_unnamed = dataset.colorinterp[-1].name == "undefined" and not any(dataset.descriptions)
    return is_unnamed and not _is_continuous(dataset, dataset.count)


def _is_visible(roles: Sequence[str]) -> bool:
    return bool({*COLOURS, "gray"}.intersection(roles))


def _given_roles(given: str, count: int, name: str) -> list[str]:
    words = re.split(r"\s*[,;]\s*" if re.search("[,;]", given) else r"\s+", given.strip())
    if len(words) == 1 and not _known_name(given):
        words = list(words[0])  # such as bgrn
    roles = [_known_name(word) or "" for word in words]
    named = [role for role in roles if role != "other"]
    if len(roles) != count or "" in roles or len(set(named)) < len(named) or not _is_visible(roles):
        raise InputError(f"{name} has {count} bands, which rasters.bands = {given!r} does not describe. {_ADVICE}")
    return roles


def _stated_roles(dataset: DatasetReader) -> list[str]:
    """Return what the file says of each band, and "" where it says nothing. Descriptions outrank colour marks."""
    marks = [_NAMES.get(kind.name, "") for kind in dataset.colorinterp]
    roles = [_known_name(text) or "" for text in dataset.descriptions]
    if not any(role in (*COLOURS, "gray") for role in roles):
        # GDAL marks the first band of any plain stack as grey.
        is_stack = len(marks) - marks.count("alpha") > 2
        roles = [role or ("" if mark == "gray" and is_stack else mark) for role, mark in zip(roles, marks, strict=True)]
    for band, mark in enumerate(marks):
        if mark == "alpha" and roles[band] in ("", "alpha"):
            # NAIP and others mark infrared as alpha.
            roles[band] = "nir" if dataset.count == 4 and _is_continuous(dataset, band + 1) else "alpha"
    if set(COLOURS) <= set(roles) and roles.count("") == 1 and len(roles) - roles.count("alpha") == 4:
        roles[roles.index("")] = "nir"
    return roles


def _usual_roles(dataset: DatasetReader, stated: list[str], name: str) -> list[str]:
    """Fill in the unnamed bands of a file that names no visible one."""
    unnamed = [band for band, role in enumerate(stated) if not role]
    if not unnamed:
        if "nir" not in stated:
            raise InputError(f"{name} has no band of visible light or infrared: only {listed(stated)}. {_ADVICE}")
        warn(f"{Path(name).name} has no visible band, so infrared is read as grey. The model may find fewer roads.")
        return ["gray" if band == stated.index("nir") else role for band, role in enumerate(stated)]
    count = len(unnamed)
    if count <= 2:
        order = ["gray"]
    elif count == len(_WORLDVIEW):
        order = _WORLDVIEW
    else:
        is_satellite = count > 3 and dataset.dtypes[0] != "uint8"
        order = [*(COLOURS[::-1] if is_satellite else COLOURS), "nir"]
    found = dict(zip(unnamed, order + ["other"] * count, strict=False))
    roles = [found.get(band, role) for band, role in enumerate(stated)]
    if count > 3:
        warn(f"{Path(name).name} does not name its bands; they were read as {','.join(roles)}. --bands corrects that.")
    return roles


def _is_continuous(dataset: DatasetReader, band: int) -> bool:
    """Tell a band of measurements from one that is on or off, by a few small windows spread over it."""
    rows, columns = (np.linspace(0, max(side - _SAMPLE_PX, 0), 5).astype(int) for side in dataset.shape)
    windows = [Window(column, row, _SAMPLE_PX, _SAMPLE_PX) for row in rows for column in columns]
    sample = np.concatenate([dataset.read(band, window=window).ravel() for window in windows])
    known = sample[sample > sample.min()]
    return bool(len(known) and (known < known.max()).mean() > 0.4)


def fit_stretch(values: Array) -> tuple[float, float, float]:
    """Return the black point, white point and gamma that give a band the tones of an 8-bit aerial photograph."""
    low, middle, high = np.percentile(values, (0.3, 50, 99.7))
    high = max(high, low + 1e-9)
    gamma = np.log(0.38) / np.log(np.clip((middle - low) / (high - low), 0.02, 0.98))
    return float(low), float(high), float(np.clip(gamma, 0.5, 1.0))


def stretched(band: Array, stretch: tuple[float, float, float]) -> Array:
    """Bring a band to 8 bits."""
    low, high, gamma = stretch
    scaled = np.clip((np.nan_to_num(band.astype(np.float32)) - low) / (high - low), 0, 1)
    return np.asarray(scaled**gamma * 255 + 0.5, np.uint8)


def is_blank(bands: Array, tolerance: int = 1) -> Mask:
    """Mark the pixels of (band, row, column) that are black or white in every band."""
    if bands.dtype != np.uint8:
        white = np.iinfo(bands.dtype).max if bands.dtype.kind in "iu" else np.inf
        return np.asarray((bands <= 0).all(0) | (bands == white).all(0))
    return np.asarray((bands.max(0) <= tolerance) | (bands.min(0) >= 255 - tolerance))


def find_collar(
    read: Callable[[Window, tuple[int, int]], Array], part: Window, *, edges_first: bool = True
) -> str | None:
    """Return, as WKT in pixels, a zone around the flat black or white ground along the edge of a part of an image.

    `read` gives the colours of a window at a size. Burnt-out roofs and deep shadows are spared: they neither reach
    the edge nor follow it far. With `edges_first`, no more is read of an image whose edges are not blank.
    """
    left, top, width, height = part.flatten()
    edges = [Window(left, row, width, 1) for row in (top, top + height - 1)]
    edges += [Window(column, top, 1, height) for column in (left, left + width - 1)]
    if edges_first and not any(is_blank(read(edge, (edge.height, edge.width))).mean() > 0.04 for edge in edges):
        return None
    shape = (min(height, _OVERVIEW_PX), min(width, _OVERVIEW_PX))
    blank = np.pad(is_blank(read(part, shape)), 2, mode="edge")
    flat = cv2.morphologyEx(blank.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))[2:-2, 2:-2]
    labels, _ = ndimage.label(flat)
    along_edge = np.bincount(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    collar = np.isin(labels, np.flatnonzero(along_edge[1:] > 0.04 * min(shape)) + 1)
    if not collar.any():
        return None
    zone = cv2.dilate(collar.astype(np.uint8), np.ones((5, 5), np.uint8))
    to_source = Affine(width / shape[1], 0, left, 0, height / shape[0], top)
    shapes = rasterio.features.shapes(zone, zone > 0, transform=to_source)
    outline = shapely.union_all([shapely.geometry.shape(item) for item, _ in shapes])
    return str(shapely.to_wkt(outline.simplify(0.7 * width / shape[1]), rounding_precision=1))


def collar_mask(bands: Array, zone_wkt: str, to_source: Affine) -> Mask:
    """Mark the collar in pixels that were read; `to_source` maps them to the image's own pixels."""
    zone = rasterio.features.rasterize(
        [shapely.from_wkt(zone_wkt)], bands.shape[1:], transform=to_source, dtype="uint8"
    )
    return cv2.dilate((is_blank(bands, 8) & (zone > 0)).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
