"""Finds which band is which, and how to bring an image to 8 bits."""

from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.notes import warn

_NAMES = {name: name for name in ("red", "green", "blue", "nir", "gray", "alpha", "other")} | {
    "r": "red", "g": "green", "b": "blue", "n": "nir", "nir08": "nir", "near-infrared": "nir", "infrared": "nir",
    "grey": "gray", "pan": "gray", "a": "alpha",
}  # fmt: skip
_WORLDVIEW = ["other", "blue", "green", "other", "red", "other", "nir", "other"]


def band_name(text: str | None) -> str:
    """Return our name for a band's common name."""
    return _NAMES.get((text or "").strip().lower(), "other")


def band_roles(dataset: DatasetReader, given: str | None, name: str) -> list[str]:
    """Name each band: from the setting, else from the file, else by the usual order for its type."""
    if given:
        words = [word.strip().lower() for word in (given.split(",") if "," in given or given in _NAMES else given)]
        if len(words) != dataset.count or not set(words) <= set(_NAMES) or not _is_picture([_NAMES[w] for w in words]):
            raise InputError(
                f"{name} has {dataset.count} bands, which rasters.bands = {given!r} does not describe. Name each "
                "band in order with red, green, blue (or gray), nir, alpha or other."
            )
        return [_NAMES[word] for word in words]
    roles = [band_name(text) for text in dataset.descriptions]
    if not _is_picture(roles):
        roles = [band_name(kind.name) for kind in dataset.colorinterp]
    if "alpha" in roles and dataset.count == 4 and _is_continuous(dataset, roles.index("alpha") + 1):
        roles[roles.index("alpha")] = "nir"  # NAIP and others mark infrared as alpha
    count = len(roles) - roles.count("alpha")
    if "red" in roles and _is_picture(roles):
        if count == 4 and "other" in roles and "nir" not in roles:
            roles[roles.index("other")] = "nir"
        return roles
    if count <= 2:
        return ["gray", *roles[1:]]
    is_byte = dataset.dtypes[0] == "uint8"
    order = ["red", "green", "blue", "nir"] if count == 3 or is_byte else ["blue", "green", "red", "nir"]
    order = _WORLDVIEW if count == 8 else (order + ["other"] * count)[:count]
    if count > 3:
        warn(f"{Path(name).name} does not name its bands; they were read as {','.join(order)}. --bands corrects that.")
    return order + ["alpha"] * (len(roles) - count)


def _is_picture(roles: list[str]) -> bool:
    return {"red", "green", "blue"} <= set(roles) or "gray" in roles


def _is_continuous(dataset: DatasetReader, band: int) -> bool:
    sample = dataset.read(band, out_shape=(min(dataset.height, 256), min(dataset.width, 256)))
    return bool(((sample > sample.min()) & (sample < sample.max())).mean() > 0.3)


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
