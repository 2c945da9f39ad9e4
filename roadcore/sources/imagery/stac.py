"""Finds the newest imagery over an area in a STAC catalogue."""

import json
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

import shapely
from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO

from roadcore.errors import InputError
from roadcore.redaction import redact
from roadcore.settings import SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.http import Service
from roadcore.sources.imagery.bands import band_name
from roadcore.sources.imagery.mirror import Remote
from roadcore.store.files import write_json

log = logging.getLogger(__name__)
_COARSEST_M = 3.0


@dataclass(frozen=True)
class Catalogue:
    """A STAC API. `token_url` gives the query that signs its assets, if they need one."""

    url: str
    collection: str | None = None
    token_url: str | None = None
    licence: str | None = None


_PLANETARY = "https://planetarycomputer.microsoft.com/api"
PRESETS = {
    "naip": Catalogue(f"{_PLANETARY}/stac/v1", "naip", f"{_PLANETARY}/sas/v1/token/naip", "USDA NAIP, public domain"),
    "openaerialmap": Catalogue(
        "https://api.imagery.hotosm.org/stac", "openaerialmap", licence="OpenAerialMap, CC BY 4.0"
    ),
}


def catalogue_for(source: str, settings: SourceSettings) -> Catalogue | None:
    """Return the catalogue that a source names, if it names one."""
    if not source.lower().startswith("stac:"):
        return PRESETS.get(source.lower())
    url, collection = source[5:], settings.fetching.collection
    signed = url.startswith(_PLANETARY) and collection
    return Catalogue(url, collection, f"{_PLANETARY}/sas/v1/token/{collection}" if signed else None)


class _Requests(StacApiIO):
    """Sends pystac-client's requests through our rate limit, retries and checks."""

    def __init__(self, service: Service, key_query: str) -> None:
        super().__init__()
        self._service, self._key_query = service, key_query

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        if self._key_query and self._key_query not in href:
            href += ("&" if "?" in href else "?") + self._key_query
        body = {"json" if method == "POST" else "params": parameters}
        return json.dumps(self._service.json(method or "GET", href, headers=headers, **body))


def find_images(
    catalogue: Catalogue, within: shapely.Geometry, settings: SourceSettings, downloads: Downloads
) -> Iterator[Remote]:
    """Yield images newest first, each only if it covers ground that the newer ones do not."""
    service, fetching = Service("The STAC catalogue", settings.fetching), settings.fetching
    inputs = [catalogue.url, catalogue.collection, within.wkt, fetching.dates, fetching.asset]

    def search(folder: Path) -> None:
        chosen = _cover(_search(service, catalogue, within, settings), within, fetching.asset)
        if not chosen:
            raise InputError(
                f"{redact(catalogue.url)} has no colour or panchromatic imagery of {_COARSEST_M:g} m or finer for this "
                "area and period. Widen --dates, or check fetching.collection and fetching.asset."
            )
        write_json(folder / "items.json", chosen)

    folder = downloads.entry("stac", inputs, search, max_age_s=fetching.max_age_hours * 3600)
    for found in json.loads((folder / "items.json").read_bytes()):
        if catalogue.token_url:  # asked afresh for each image: a token may expire during a long download
            token = service.json("GET", catalogue.token_url).get("token")
            if not token:
                raise service.failure(catalogue.token_url, "gave no token")
            found["url"] += ("&" if "?" in found["url"] else "?") + token
        found["about"]["licence"] = found["about"]["licence"] or catalogue.licence
        yield Remote(**found)


def _search(
    service: Service, catalogue: Catalogue, within: shapely.Geometry, settings: SourceSettings
) -> list[dict[str, Any]]:
    most, (base, _, key_query) = settings.limits.stac_items, catalogue.url.partition("?")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            client = Client.open(base, stac_io=_Requests(service, key_query))
            collections = [catalogue.collection] if catalogue.collection else None
            try:
                query = client.search(
                    bbox=within.bounds,
                    collections=collections,
                    datetime=settings.fetching.dates,
                    limit=100,
                    max_items=most + 1,
                )
            except Exception as error:  # pystac-client raises bare exceptions for a bad period
                raise InputError(
                    f"The search could not be made ({redact(error)}). Write --dates like 2020/2023, "
                    "and give a STAC API that has item search."
                ) from None
            items = list(query.items_as_dicts())
    except (APIError, STACError, STACTypeError, KeyError, TypeError) as error:
        raise service.failure(catalogue.url, f"did not answer as a STAC API ({type(error).__name__})") from None
    if len(items) > most:
        raise InputError(f"More than {most:,} items match. Narrow --dates or the area, or raise limits.stac_items.")
    for item in items:
        item["base"] = next((link["href"] for link in item.get("links", []) if link.get("rel") == "self"), "")
        item["base"] = urljoin(base.rstrip("/") + "/", item["base"])
    return items


def _taken(item: dict[str, Any]) -> str:
    about = item["properties"]
    return str(about.get("datetime") or about.get("end_datetime") or about.get("start_datetime") or "")


def _cover(items: list[dict[str, Any]], within: shapely.Geometry, asset: str | None) -> list[dict[str, Any]]:
    bare, chosen = within, []
    for item in sorted(items, key=lambda item: (_taken(item), item["id"]), reverse=True):
        shape = shapely.make_valid(shapely.geometry.shape(item["geometry"])) if item.get("geometry") else within
        if (shape & bare).area > 1e-4 * within.area and (image := describe_item(item, asset)):
            chosen.append(image)
            bare = bare - shape.buffer(-2e-5)  # footprints are drawn loosely
    return chosen


def describe_item(item: dict[str, Any], asset_key: str | None = None) -> dict[str, Any] | None:
    """Return the fields of `Remote` for an item's best image, or None if it has none that shows streets."""
    about, options = item["properties"], []
    for key, asset in item.get("assets", {}).items():
        roles, listed = set(asset.get("roles", [])), asset.get("bands") or asset.get("eo:bands") or []
        names = [
            band_name(band.get("eo:common_name") or band.get("common_name") or band.get("name")) for band in listed
        ]
        is_picture = {"red", "green", "blue"} <= set(names) or names == ["gray"]
        is_image = any(kind in asset.get("type", "tiff") for kind in ("tiff", "jp2")) and not roles & {
            "thumbnail",
            "overview",
        }
        pixel_m = asset.get("gsd") or about.get("gsd") or 0
        if key == asset_key or (not asset_key and is_image and pixel_m <= _COARSEST_M and (is_picture or not names)):
            rank = (key == "visual" or "visual" in roles, is_picture and len(names) > 1, is_picture, "data" in roles)
            nodata = next(
                (b["nodata"] for b in [asset, *listed, *asset.get("raster:bands", [])] if "nodata" in b), None
            )
            options.append((rank, asset, ",".join(names) if is_picture else None, nodata))
    if not options:
        return None
    _, asset, bands, nodata = max(options, key=lambda option: option[0])
    links = [asset["href"], *(other["href"] for other in asset.get("alternate", {}).values())]
    url = next(
        (u for link in links if urlsplit(u := urljoin(item.get("base", ""), link)).scheme in ("http", "https")), None
    )
    if url is None:
        raise InputError(
            f"Item {item['id']} is not served over HTTP ({redact(links[0])}). Use another catalogue, or download it."
        )
    credit = ", ".join(filter(None, [*(p.get("name") for p in about.get("providers", [])[:1]), about.get("license")]))
    known = {
        "date": _taken(item)[:10] or None,
        "licence": credit or None,
        "sun_azimuth_deg": about.get("view:sun_azimuth"),
    }
    return {
        "url": url,
        "bands": bands,
        "nodata": None if nodata is None or str(nodata) == "nan" else float(nodata),
        "about": known,
    }
