"""What a STAC item says of its image: which asset it is, how to read it, and why it may be of no use."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

from roadcore.links import Link
from roadcore.sources.imagery.bands import COLOURS, band_name
from roadcore.sources.imagery.cloud_masks import MAXAR_CLOUD, CloudMask

COARSEST_M = 3.0
_ELEVATION = {"elevation", "dem", "dsm", "dtm"}
_PREVIEWS = {"thumbnail", "overview"}
_NO_LICENCE = ("", "proprietary", "various", "other")
"""STAC's words for a licence that it does not name."""
_NUMBERED = re.compile(r"(b|band)?[ _]?\d*", re.IGNORECASE)
_CLOUD_CLASS = re.compile(r"((thick|opaque)[ _-])?clouds?([ _-](high|medium)[ _-]probability)?", re.IGNORECASE)
_CLOUD_VALUES = {"cloud-mask-raster": (MAXAR_CLOUD,)}
_PLANETS_MASK = re.compile(r"(ortho_(\w+_)?)?udm2")
"""Its `basic_` masks lie on the image before it is rectified."""
Json = Mapping[str, Any]


class Unusable(NamedTuple):
    """Why an item is passed over, as the end of a sentence that begins with "it"."""

    reason: str


def taken(item: Json) -> str:
    """Return when an item's image was taken, as text that sorts by time."""
    about = item["properties"]
    return str(about.get("datetime") or about.get("end_datetime") or about.get("start_datetime") or "")


def describe_item(item: Json, asset_key: str | None = None, credit: str | None = None) -> dict[str, Any] | Unusable:
    """Return the fields of `Remote` for an item's best image. `credit` is the catalogue's own name and terms."""
    about, assets = item["properties"], item.get("assets", {})
    if str(about.get("oam:product_type")).lower() in _ELEVATION:
        return Unusable("is elevation, not a picture")
    pictures = {key: asset for key, asset in assets.items() if (key == asset_key if asset_key else _is_picture(asset))}
    fine = {key: asset for key, asset in pictures.items() if asset_key or _pixel_m(asset, about) <= COARSEST_M}
    if not fine:
        coarse = f"has pixels of over {COARSEST_M:g} m"
        return Unusable(coarse if pictures else f"has no {f'asset {asset_key}' if asset_key else 'picture'}")
    asset = fine[max(fine, key=lambda key: _rank(key, fine[key]))]
    links = [urljoin(item.get("base", ""), form["href"]) for form in (asset, *asset.get("alternate", {}).values())]
    served = [link for schemes in (("http", "https"), ("s3",)) for link in links if urlsplit(link).scheme in schemes]
    if not served:
        return Unusable(f"is served neither over HTTP nor from S3 ({Link(links[0])})")
    if served[0].startswith("s3:") and (about | dict(asset)).get("storage:requester_pays"):
        return Unusable("is in a bucket that charges those who read it")
    nodata = next((b["nodata"] for b in [asset, *_bands(asset), *asset.get("raster:bands", [])] if "nodata" in b), None)
    known = {"date": taken(item)[:10] or None, "licence": _credit(about, credit)}
    return {
        "url": served[0],
        "bands": ",".join(_band_names(asset)) or None,
        "nodata": None if nodata is None or str(nodata) == "nan" else float(nodata),
        "region": (about | dict(asset)).get("storage:region"),
        "about": known | {"sun_azimuth_deg": about.get("view:sun_azimuth")},
        "cloud_mask": _cloud_mask(item),
    }


def _cloud_mask(item: Json) -> CloudMask | None:
    """Find a raster that marks cloud: one whose listed classes name it, or Maxar's or Planet's by its key."""
    for key, asset in item.get("assets", {}).items():
        bands = [asset, *_bands(asset), *asset.get("raster:bands", [])]
        classes = [entry for band in bands for entry in band.get("classification:classes", [])]
        named = tuple(entry["value"] for entry in classes if _CLOUD_CLASS.fullmatch(str(entry.get("name"))))
        link = urljoin(item.get("base", ""), asset.get("href", ""))
        is_served = urlsplit(link).scheme in ("http", "https", "s3") and "tiff" in asset.get("type", "tiff")
        if is_served and (named or key in _CLOUD_VALUES or _PLANETS_MASK.fullmatch(key)):
            return CloudMask(link, named or _CLOUD_VALUES.get(key, ()))
    return None


def _pixel_m(asset: Json, about: Json) -> float:
    """A size in degrees passes for a very fine one. The image's own header is judged later."""
    return float(asset.get("gsd") or about.get("gsd") or 0)


def _bands(asset: Json) -> list[Json]:
    return list(asset.get("bands") or asset.get("eo:bands") or [])


def _band_names(asset: Json) -> list[str]:
    """Return our name for each band, or none at all if the item only numbers them."""
    keys = ("eo:common_name", "common_name", "name", "description")
    texts = [[str(band[key]) for key in keys if band.get(key)] for band in _bands(asset)]
    if all(_NUMBERED.fullmatch(text) or text == "undefined" for own in texts for text in own):
        return []
    return [next((name for text in own if (name := band_name(text)) != "other"), "other") for own in texts]


def _is_picture(asset: Json) -> bool:
    names, roles = _band_names(asset), set(asset.get("roles", []))
    is_image = any(kind in asset.get("type", "tiff") for kind in ("tiff", "jp2"))
    is_visible = not names or set(COLOURS) <= set(names) or (names[0] == "gray" and len(names) <= 2)
    return is_image and is_visible and not roles & (_PREVIEWS | _ELEVATION)


def _rank(key: str, asset: Json) -> tuple[bool, ...]:
    names, roles = _band_names(asset), asset.get("roles", [])
    return key == "visual" or "visual" in roles, "red" in names, bool(names), "data" in roles


def _credit(about: Json, catalogue: str | None) -> str | None:
    """Name the maker and the terms. An item's own terms stand in place of the catalogue's, whose name stays."""
    maker = next((provider.get("name") for provider in about.get("providers") or []), None)
    licence = about.get("license") or ""
    if licence.lower() in _NO_LICENCE:
        parts = [maker, catalogue or licence]
    else:
        parts = [maker, catalogue and catalogue.partition(",")[0], licence]
    return ", ".join(filter(None, parts)) or None
