"""Finds the newest imagery over an area in a STAC catalogue."""

import json
import time
import warnings
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import shapely
from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.errors import ClientTypeError
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.redaction import redact
from roadcore.settings import SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.http import Service
from roadcore.sources.imagery.filling import CandidateItem
from roadcore.sources.imagery.mirror import Remote
from roadcore.sources.imagery.stac_items import Unusable, describe_item, taken
from roadcore.store.files import write_json

_TOKEN_MARGIN_S = 600
"""A token is renewed this long before it expires, so that it outlasts the download that it begins."""


@dataclass(frozen=True)
class Catalogue:
    """A STAC API. `token_url` gives the query that signs its assets, if they need one. `licence` is its name, a
    comma, and the terms of items that state none.
    """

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


class _Tokens:
    """Signs links. One token serves a whole collection, and the server refuses those who ask for one for each image."""

    def __init__(self, service: Service, url: str | None) -> None:
        self._service, self._url = service, url
        self._token, self._renew_at = "", 0.0

    def signed(self, link: str) -> str:
        if self._url is None:
            return link
        if time.time() >= self._renew_at:
            self._renew(self._url)
        return link + ("&" if "?" in link else "?") + self._token

    def _renew(self, url: str) -> None:
        answer = self._service.json("GET", url)
        if not isinstance(answer, dict) or not answer.get("token"):
            raise self._service.failure(url, "gave no token")
        try:
            left_s = datetime.fromisoformat(answer["msft:expiry"]).timestamp() - time.time()
        except (KeyError, TypeError, ValueError):
            left_s = 2 * _TOKEN_MARGIN_S
        self._token, self._renew_at = answer["token"], time.time() + max(left_s - _TOKEN_MARGIN_S, left_s / 2)


def find_images(
    catalogue: Catalogue, within: BaseGeometry, settings: SourceSettings, downloads: Downloads
) -> list[CandidateItem]:
    """List the items that reach into a shape in degrees, newest first."""
    service, fetching = Service("The STAC catalogue", settings.fetching), settings.fetching

    def search(folder: Path) -> None:
        items = [item for item in _search(service, catalogue, within, settings) if _footprint(item, within).area]
        if not items:
            raise InputError(
                f"{redact(catalogue.url)} has no imagery for this area and period. Widen --dates, or check "
                "fetching.collection."
            )
        write_json(folder / "items.json", sorted(items, key=lambda item: (taken(item), item["id"]), reverse=True))

    inputs = [catalogue.url, catalogue.collection, within.wkt, fetching.dates]
    folder = downloads.entry("stac", inputs, search, max_age_s=fetching.max_age_hours * 3600)
    tokens = _Tokens(service, catalogue.token_url)

    def remote(found: dict[str, Any]) -> Remote:
        mask = found["cloud_mask"] and found["cloud_mask"]._replace(path=tokens.signed(found["cloud_mask"].path))
        return Remote(**found | {"url": tokens.signed(found["url"]), "cloud_mask": mask})

    candidates = []
    for item in json.loads((folder / "items.json").read_bytes()):
        found = describe_item(item, fetching.asset, catalogue.licence)
        image = found if isinstance(found, Unusable) else partial(remote, found)
        candidates.append(CandidateItem(str(item["id"]), _footprint(item, within), image))
    return candidates


def _footprint(item: dict[str, Any], within: BaseGeometry) -> BaseGeometry:
    return shapely.make_valid(shapely.geometry.shape(item["geometry"])) & within if item.get("geometry") else within


def _search(
    service: Service, catalogue: Catalogue, within: BaseGeometry, settings: SourceSettings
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
    except (APIError, ClientTypeError, STACError, STACTypeError, KeyError, TypeError) as error:
        raise service.failure(catalogue.url, f"did not answer as a STAC API ({type(error).__name__})") from None
    if len(items) > most:
        raise InputError(f"More than {most:,} items match. Narrow --dates or the area, or raise limits.stac_items.")
    for item in items:
        item["base"] = next((link["href"] for link in item.get("links", []) if link.get("rel") == "self"), "")
        item["base"] = urljoin(base.rstrip("/") + "/", item["base"]).partition("?")[0]
        item.pop("links", None)  # they may repeat the catalogue's key, which must not be stored
    return items
