"""Ways and boundaries from an Overpass server. Only checked answers are cached."""

import html
import itertools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas as gpd
import requests
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.dates import osm_day
from roadcore.errors import InputError, RefusedError, ServiceError
from roadcore.geo import WGS84, Bounds
from roadcore.links import Link
from roadcore.settings import Fetching, SourceSettings
from roadcore.sources.http import Downloads, Service, is_page
from roadcore.sources.maps.landmarks import OPEN_SPACES, SETTLEMENTS
from roadcore.sources.maps.osm_files import LISTS_TAGGED_NODES, overpass_problem
from roadcore.sources.maps.ways import KEYS
from roadcore.sources.places import bounds_as_stored, size_km2
from roadcore.store.files import write_atomic

_NO_ROOM = (429, 504)
"""With these, the server has no slot or no memory to spare. That lasts minutes, not seconds."""
_PASSING = re.compile(r"duplicate_query|rate_limited|dispatcher_client|too busy|try again", re.IGNORECASE)
_LASTING = re.compile(r"(parse|static|encoding) error|museum file|no attic", re.IGNORECASE)
_LONGEST_REASON = 400
_TAGGED_NODES = "node(w)(if:count_tags()>0);out meta;"
"""An export may write a way only with the tags of its nodes."""


def check_size(bounds: Bounds, settings: SourceSettings) -> None:
    """Refuse more ground than is fair to ask of a shared server."""
    if (size := size_km2(shapely.box(*bounds))) > settings.limits.overpass_km2:
        raise InputError(
            f"{size:,.0f} km² is more than the {settings.limits.overpass_km2:,g} km² that may be asked of Overpass. "
            "Give an extract (.osm.pbf) as --osm, or raise limits.overpass_km2."
        )


def checked_bounds(bounds: Bounds | None, settings: SourceSettings) -> Bounds:
    """Return the bounds to ask for, if the job has any and they are within the limit."""
    if bounds is None:
        raise InputError("Overpass covers the world, so the job needs a place. Give --areas or --bbox.")
    check_size(bounds, settings)
    return bounds


def fetch_ways(bounds: Bounds, settings: SourceSettings, downloads: Downloads) -> Path:
    """Return a file with the roads, railways, waterways, runways, open spaces, towns and buildings in some bounds."""
    check_size(bounds, settings)
    clauses = [*(f'way["{key}"]' for key in KEYS), 'relation["type"="multipolygon"]["highway"]']
    clauses += [f'wr["{key}"~"^({"|".join(values)})$"]' for key, values in OPEN_SPACES.items()]
    clauses += [f'node["place"~"^({"|".join(SETTLEMENTS)})$"]']
    edges = bounds_as_stored(bounds)
    boxes = [f"({south:.5f},{west:.5f},{north:.5f},{east:.5f});" for west, south, east, north in edges]
    whole = "".join(clause + box for clause in clauses for box in boxes)
    buildings = "".join(f'way["building"]["building"!="no"]{box}' for box in boxes)
    return _ask(
        f"({whole});out meta geom;{_TAGGED_NODES}({buildings});out ids center;",
        settings.fetching,
        downloads,
        lambda item: "highway" in item.get("tags", {}),
        "roads",
    )


def fetch_boundaries(source: str, settings: Fetching, downloads: Downloads) -> gpd.GeoDataFrame:
    """Return the relation that `relation:ID` names or, with an admin level, its subdivisions."""
    found = re.fullmatch(r"relation:\s*(\d{1,15})", source, re.IGNORECASE)
    if not found:
        raise InputError(
            f"{source!r} is not a relation. Write its number from openstreetmap.org, like relation:1933745."
        )
    number, level = int(found[1]), settings.admin_level
    parts = f'rel({number});map_to_area;rel(area)["boundary"="administrative"]["admin_level"="{level}"];out geom;'
    query = f"rel({number});out geom;" + (parts if level else "")
    file = _ask(query, settings, downloads, lambda item: item.get("id") == number, f"relation {number}")
    relations = {item["id"]: item for item in json.loads(file.read_bytes())["elements"] if item["type"] == "relation"}
    shapes = {key: _outline(item) for key, item in relations.items()}
    if shapes[number].is_empty:
        raise InputError(f"Relation {number} does not enclose an area. Choose a boundary relation.")
    # The server also returns neighbours that merely share a border.
    keep = (
        [k for k, s in shapes.items() if k != number and (s & shapes[number]).area > s.area / 2] if level else [number]
    )
    if not keep:
        raise InputError(f"Relation {number} has no subdivisions at admin level {level}. Try another level.")
    table = {"osm_id": keep, "name": [relations[key].get("tags", {}).get("name") for key in keep]}
    return gpd.GeoDataFrame(table, geometry=[shapes[key] for key in keep], crs=WGS84)


def _outline(relation: dict[str, Any]) -> BaseGeometry:
    ways = [
        m["geometry"]
        for m in relation.get("members", [])
        if m.get("role") in ("outer", "inner", "") and m.get("geometry")
    ]
    lines = [shapely.LineString([(point["lon"], point["lat"]) for point in way]) for way in ways if len(way) > 1]
    return shapely.build_area(shapely.union_all(lines))


def asked_day(settings: Fetching) -> str | None:
    """Return the day to ask for the map of, or None for today."""
    return osm_day(settings.osm_date) if settings.osm_date else None


def _ask(
    body: str, settings: Fetching, downloads: Downloads, is_wanted: Callable[[dict[str, Any]], bool], what: str
) -> Path:
    day = asked_day(settings)
    past = f'[date:"{day}T00:00:00Z"]' if day else ""
    query, url = f"[out:json][timeout:180]{past};{body}", Link(settings.overpass_url)

    def download(folder: Path) -> None:
        service = Service("Overpass", settings, wait_long_after=_NO_ROOM, explain=_stated_reason)
        answer = _sound_answer(service, url, query, settings.retries)
        if not any(map(is_wanted, answer["elements"])):
            raise service.failure(url, f"found no {what}; it may not cover this place or date")
        if past:
            answer["osm3s"] = {"timestamp_osm_base": day}
        has_nodes = any(item.get("type") == "node" for item in answer["elements"])
        kept = {"osm3s": answer.get("osm3s", {}), LISTS_TAGGED_NODES: has_nodes and _TAGGED_NODES in body}
        write_atomic(folder / "answer.json", json.dumps(kept | {"elements": answer["elements"]}))

    max_age_s = None if past else settings.max_age_hours * 3600
    return downloads.entry("overpass", [url.whole, query], download, max_age_s=max_age_s, lasting=True) / "answer.json"


def _sound_answer(service: Service, url: Link, query: str, retries: int) -> Any:
    """Ask until the answer is whole. Overpass reports many errors with status 200, and some pass by themselves."""
    for failures in itertools.count(1):
        response = service.request("POST", url, data={"data": query})
        try:
            answer = response.json()
        except ValueError:
            got = "a web page" if is_page(response) else "something else"
            problem, reason = f"answered with status 200 and {got} in place of JSON", _stated_reason(response) or ""
            may_pass = is_page(response) and not _LASTING.search(reason)
        else:
            if not (reason := overpass_problem(answer) or ""):
                return answer
            problem, may_pass = "gave an incomplete answer", bool(_PASSING.search(reason))
        if reason and not url.has_secret:
            problem += f", which says: {reason}"
        if not may_pass or failures > retries:
            break
        service.wait_after(failures, problem)
    raise service.failure(url, problem, RefusedError if _LASTING.search(reason) else ServiceError)


def _stated_reason(response: requests.Response) -> str | None:
    """Return the errors on one of Overpass's pages, or else the text of a short answer."""
    lines = re.split(r"</p>|</remark>", re.sub(r"(?s)<head.*?</head>", "", response.text[:20_000]))
    lines = [" ".join(html.unescape(re.sub(r"<[^>]*>", "", line)).split()) for line in lines]
    errors = [line.removeprefix("Error: ") for line in lines if "error" in line.lower()]
    text = "".join(letter for letter in " ".join(errors or lines) if letter.isprintable()).strip(" .")
    return text[:_LONGEST_REASON] if text and (errors or len(text) < _LONGEST_REASON) else None
