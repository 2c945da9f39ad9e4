"""Finds the newest imagery over an area in a STAC catalogue."""

import json
import time
import warnings
from dataclasses import dataclass
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

import shapely
from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.errors import ClientTypeError
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from shapely.geometry.base import BaseGeometry

from roadcore.errors import InputError
from roadcore.links import Link
from roadcore.settings import SourceSettings
from roadcore.sources.http import Downloads, Service
from roadcore.sources.imagery.mirror import CandidateItem, Remote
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
    url, collection = Link(source).whole[5:], settings.fetching.collection
    signed = url.startswith(_PLANETARY) and collection
    return Catalogue(Link(url), collection, f"{_PLANETARY}/sas/v1/token/{collection}" if signed else None)


class _Requests(StacApiIO):
    """Sends pystac-client's requests through our rate limit, retries and checks. The key goes to its own host alone."""

    def __init__(self, service: Service, host: str, key_query: str) -> None:
        super().__init__()
        self._service, self._host, self._key_query = service, host, key_query

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        if self._key_query not in href and _host(href) == self._host:
            href += ("&" if "?" in href else "?") + self._key_query
        body = {"json" if method == "POST" else "params": parameters}
        return json.dumps(self._service.json(method or "GET", href, headers=headers, **body))


def _host(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2].lower()


class _Tokens:
    """Signs links. One token serves a whole collection, and the server refuses those who ask for one for each image."""

    def __init__(self, service: Service, url: str | None) -> None:
        self._service, self._url = service, url
        self._token, self._renew_at = "", 0.0

    def signed(self, link: str) -> Link:
        if self._url is None:
            return Link(link)
        if time.time() >= self._renew_at:
            self._renew(self._url)
        return Link(link + ("&" if "?" in link else "?") + self._token)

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
    """List the items that reach into a shape in degrees, newest first. A search is kept unless it holds a secret."""
    service, fetching, url = Service("The STAC catalogue", settings.fetching), settings.fetching, Link(catalogue.url)

    @cache
    def search() -> list[dict[str, Any]]:
        items = [item for item in _search(service, catalogue, within, settings) if _footprint(item, within).area]
        if not items:
            raise InputError(
                f"{url} has no imagery for this area and period. Widen --dates, or check fetching.collection."
            )
        return sorted(items, key=lambda item: (taken(item), item["id"]), reverse=True)

    def keep(folder: Path) -> None:
        if not _holds_a_secret(search()):
            write_json(folder / "items.json", search())

    inputs = [url.whole, catalogue.collection, within.wkt, fetching.dates]
    kept = downloads.entry("stac", inputs, keep, max_age_s=fetching.max_age_hours * 3600) / "items.json"
    tokens = _Tokens(service, catalogue.token_url)

    def remote(found: dict[str, Any]) -> Remote:
        mask = found["cloud_mask"] and found["cloud_mask"]._replace(path=tokens.signed(found["cloud_mask"].path))
        return Remote(**found | {"url": tokens.signed(found["url"]), "cloud_mask": mask})

    candidates = []
    for item in json.loads(kept.read_bytes()) if kept.exists() else search():
        found = describe_item(item, fetching.asset, catalogue.licence)
        image = found if isinstance(found, Unusable) else partial(remote, found)
        candidates.append(CandidateItem(str(item["id"]), _footprint(item, within), image))
    return candidates


def _holds_a_secret(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_a_secret, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and Link(value).has_secret


def _footprint(item: dict[str, Any], within: BaseGeometry) -> BaseGeometry:
    return shapely.make_valid(shapely.geometry.shape(item["geometry"])) & within if item.get("geometry") else within


def _search(
    service: Service, catalogue: Catalogue, within: BaseGeometry, settings: SourceSettings
) -> list[dict[str, Any]]:
    most, (base, _, key_query) = settings.limits.stac_items, Link(catalogue.url).whole.partition("?")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            client = Client.open(base, stac_io=_Requests(service, _host(base), key_query))
            collections = [catalogue.collection] if catalogue.collection else None
            try:
                query = client.search(
                    bbox=within.bounds,
                    collections=collections,
                    datetime=settings.fetching.dates,
                    limit=100,
                    max_items=most + 1,
                )
            except Exception:  # pystac-client raises bare exceptions for a bad period
                raise InputError(
                    "The search could not be made. Write --dates like 2020/2023, and give a STAC API with item search."
                ) from None
            items = list(query.items_as_dicts())
    except (APIError, ClientTypeError, STACError, STACTypeError, KeyError, TypeError, ValueError) as error:
        raise service.failure(catalogue.url, f"did not answer as a STAC API ({type(error).__name__})") from None
    if len(items) > most:
        raise InputError(f"More than {most:,} items match. Narrow --dates or the area, or raise limits.stac_items.")
    for item in items:
        item["base"] = next((link["href"] for link in item.get("links", []) if link.get("rel") == "self"), "")
        item["base"] = urljoin(base.rstrip("/") + "/", item["base"]).partition("?")[0]
        item.pop("links", None)  # they may repeat the catalogue's key
    return items
