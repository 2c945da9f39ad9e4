"""Remote sources, against loopback servers that answer and fail as the real ones do."""

import json
import time
from urllib.parse import parse_qs

import cv2
import numpy as np
import pytest
import shapely

import flows
from roadcore import InputError, RoadcoreError, ServiceError, Settings
from roadcore.geo import WGS84, Grid, project
from roadcore.settings import Fetching, Limits
from roadcore.sources import http
from roadcore.sources.imagery import stac
from roadcore.sources.imagery.resolve import resolve_imagery
from roadcore.sources.imagery.stac_items import describe_item
from roadcore.sources.maps.overpass import fetch_boundaries, fetch_ways
from roadcore.sources.maps.read import read_map
from tasks.engine.cache import Cache
from tests.helpers import CRS, box, cli, free_port
from tests.servers import PAGE, Server, as_json, as_ranges

QUICK = {"backoff_s": 0, "requests_per_s": 1000, "retries": 2}
PLACE = project(box(150, 150, 420, 420), CRS, WGS84)
KEY = "sekret123"


def settings(**fetching):
    return Settings(fetching=Fetching(**QUICK | fetching))


def agreement(scene, original):
    grid = Grid.over(box(160, 160, 410, 410).bounds, CRS, 1)
    one, other = (source.read(grid.whole, grid) for source in (scene, original))
    assert one.valid.all()
    return np.corrcoef(one.rgb.ravel(), other.rgb.ravel())[0, 1]


def test_overpass_is_retried_then_cached(server, answer, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(http.time, "sleep", waits.append)
    server.reply_in_turn((429, {}, b""), (504, *PAGE[1:]), as_json(answer))
    chosen = Settings(fetching=Fetching(overpass_url=server.url, osm_date="2021-06-30"))
    files = [fetch_ways(PLACE.bounds, chosen, Cache(tmp_path)) for _ in range(2)]
    assert (len(server.asked), max(waits), files[0]) == (3, 60, files[1])
    assert server.asked[0].headers["User-Agent"].startswith("roadcore/")
    assert '[date:"2021-06-30T00:00:00Z"]' in parse_qs(server.asked[0].body.decode())["data"][0]
    assert read_map(files[0]).date == "2021-06-30"


@pytest.mark.parametrize(
    ("reply", "cause", "tries"),
    [
        (
            as_json(
                {
                    "elements": [{"type": "way", "id": 1, "tags": {"highway": "road"}}],
                    "remark": "runtime error: Query timed out",
                }
            ),
            "incomplete answer",
            1,
        ),
        (as_json({"elements": []}), "found no roads", 1),
        (PAGE, "Overpass at .* status 200 and a web page", 3),
        ((503, *PAGE[1:]), "Overpass at .* status 503 and a web page", 3),
        ((400, {}, b""), "status 400", 1),
        ((200, {"Content-Length": 999}, b'{"elements": ['), "broke off", 3),
    ],
)
def test_a_bad_overpass_answer_is_an_error_and_is_not_cached(server, answer, tmp_path, reply, cause, tries):
    chosen = settings(overpass_url=f"{server.url}/api?key={KEY}")
    server.reply_in_turn(reply)
    with pytest.raises(ServiceError, match=cause) as raised:
        fetch_ways(PLACE.bounds, chosen, Cache(tmp_path))
    assert (len(server.asked), KEY in str(raised.value)) == (tries, False)
    server.reply_in_turn(as_json(answer))
    assert len(read_map(fetch_ways(PLACE.bounds, chosen, Cache(tmp_path))).ways) == len(answer["elements"])


def test_overpass_is_asked_for_buildings_and_parks_too(server, answer, tmp_path):
    lon, lat = PLACE.centroid.coords[0]
    ring = [{"lon": x, "lat": y} for x, y in shapely.Point(lon, lat).buffer(1e-4).exterior.coords]
    more = [
        {"type": "way", "id": 9001, "center": {"lon": lon, "lat": lat}},
        {"type": "way", "id": 9002, "geometry": ring, "tags": {"leisure": "park"}},
    ]
    server.reply_in_turn(as_json(answer | {"elements": answer["elements"] + more}))
    found = read_map(fetch_ways(PLACE.bounds, settings(overpass_url=server.url), Cache(tmp_path)))
    assert (found.buildings.tolist(), found.spaces["kind"].tolist()) == ([[lon, lat]], ["park"])
    query = parse_qs(server.asked[0].body.decode())["data"][0]
    assert all(
        part in query for part in ('wr["leisure"~"^(park|', 'node["place"', 'way["building"]', "out ids center;")
    )


def test_a_silent_server_times_out(server, tmp_path):
    server.answer = lambda _: time.sleep(1) or PAGE
    with pytest.raises(ServiceError, match="timed out"):
        fetch_ways(PLACE.bounds, settings(overpass_url=server.url, timeout_s=0.1, retries=0), Cache(tmp_path))


def relation(number, *rings):
    halves = [points for ring in rings for points in (ring.exterior.coords[:3], ring.exterior.coords[2:])]
    members = [{"type": "way", "role": "outer", "geometry": [{"lon": x, "lat": y} for x, y in half]} for half in halves]
    return {"type": "relation", "id": number, "members": members, "tags": {"name": f"R{number}"}}


def test_a_boundary_relation_and_its_subdivisions(server, tmp_path):
    elements = [
        relation(1, shapely.box(0, 0, 2, 1), shapely.box(0.2, 0.2, 0.7, 0.7)),
        relation(2, shapely.box(1, 0, 2, 1)),
        relation(3, shapely.box(2, 0, 3, 1)),
    ]
    server.reply_in_turn(as_json({"elements": elements}))
    whole, parts = (
        fetch_boundaries("relation:1", settings(overpass_url=server.url, admin_level=level).fetching, Cache(tmp_path))
        for level in (None, 9)
    )
    assert (whole.geometry[0].area, parts["name"].tolist()) == (pytest.approx(1.75), ["R2"])
    with pytest.raises(InputError, match="not a relation"):
        fetch_boundaries("relation:1);node(1", Fetching(overpass_url=server.url), Cache(tmp_path))


def serve_tiles(original, *, south_up=False, size=256, blank=lambda x, y: None):
    def reply(request):
        z, x, y = (int(part) for part in request.path.partition(".")[0].split("/")[-3:])
        y, side = 2**z - 1 - y if south_up else y, 40075016.685578488 / 2**z
        grid = Grid(
            crs="EPSG:3857",
            left=(x - 2**z / 2) * side,
            top=(2**z / 2 - y) * side,
            pixel_m=side / size,
            height=size,
            width=size,
        )
        return blank(x, y) or (
            200,
            {},
            cv2.imencode(".png", original.read(grid.whole, grid).rgb[..., ::-1])[1].tobytes(),
        )

    return reply


@pytest.mark.parametrize(("prefix", "y", "size"), [("", "{y}", 256), ("tms:", "{y}", 256), ("", "{-y}", 512)])
def test_tile_templates(server, original, tmp_path, prefix, y, size):
    server.answer = serve_tiles(original, south_up=bool(prefix) or y == "{-y}", size=size)
    source = f"{prefix}{server.url}/{{z}}/{{x}}/{y}.png"
    assert agreement(resolve_imagery(source, PLACE, settings(), Cache(tmp_path)), original) > 0.95
    count = len(server.asked)
    resolve_imagery(source, PLACE, settings(), Cache(tmp_path))
    assert len(server.asked) == count


@pytest.mark.parametrize(
    "missing", [(404, {}, b""), (200, {}, cv2.imencode(".jpg", np.full((256, 256), 200, np.uint8))[1].tobytes())]
)
def test_missing_and_placeholder_tiles_are_not_covered(server, original, tmp_path, missing):
    server.answer = serve_tiles(original, blank=lambda x, y: missing if x % 2 else None)
    scene = resolve_imagery(f"{server.url}/{{z}}/{{x}}/{{y}}.png", PLACE, settings(), Cache(tmp_path))
    grid = Grid.over(box(150, 150, 420, 420).bounds, CRS, 1)
    assert 0.3 < scene.read(grid.whole, grid).valid.mean() < 0.7


@pytest.mark.parametrize("path", ["/{z}/{x}/{y}.png", "/image.tif", "stac"])
def test_a_web_page_in_place_of_imagery_names_the_service_and_the_status(server, tmp_path, path):
    server.reply_in_turn(PAGE)
    with pytest.raises(ServiceError, match=r"(server|catalogue) at http.*status 200 and a web page"):
        resolve_imagery(
            f"stac:{server.url}" if path == "stac" else server.url + path, PLACE, settings(), Cache(tmp_path)
        )


def test_limits_refuse_before_any_download(server, tmp_path):
    tiles, wide = f"{server.url}/{{z}}/{{x}}/{{y}}.png", shapely.box(3, 1, 4, 2)
    for source, place, limits, cause in (
        (tiles, PLACE, {"map_tiles": 4}, "map_tiles"),
        (tiles, wide, {}, "area_km2"),
        (tiles, None, {}, "--bbox"),
    ):
        with pytest.raises(InputError, match=cause):
            resolve_imagery(source, place, Settings(limits=Limits(**limits)), Cache(tmp_path))
    with pytest.raises(InputError, match="extract"):
        flows.run(
            imagery=tiles, osm="overpass", bbox=(3, 1, 3.4, 1.4), out=tmp_path, fetching={"overpass_url": server.url}
        )
    assert server.asked == []


def test_a_remote_image_is_read_in_parts_and_again_only_if_it_changes(server, cog, original, tmp_path):
    version = "1"

    def reply(request):
        status, headers, body = as_ranges(cog, request)
        return status, headers | {"ETag": version}, body

    server.answer = reply
    first, second = (
        resolve_imagery(f"{server.url}/a.tif?sig={n}", PLACE, settings(), Cache(tmp_path)) for n in range(2)
    )
    assert agreement(first, original) > 0.99
    assert first == second
    version = "2"
    assert (
        resolve_imagery(f"{server.url}/a.tif", PLACE, settings(), Cache(tmp_path)).rasters[0].path
        != first.rasters[0].path
    )


def item(name, day, shape):
    assets = {
        "thumbnail": {"href": "small.png", "type": "image/png", "roles": ["thumbnail"]},
        "image": {
            "href": f"../{name}.tif",
            "type": "image/tiff",
            "roles": ["data"],
            "bands": [{"eo:common_name": c, "nodata": "nan"} for c in ("red", "green", "blue")],
        },
    }
    about = {"datetime": f"{day}T00:00:00Z", "gsd": 0.5, "license": "CC-BY-4.0"}
    return {
        "type": "Feature",
        "id": name,
        "geometry": shape.__geo_interface__,
        "properties": about,
        "assets": assets,
        "links": [{"rel": "self", "href": f"/files/items/{name}"}],
    }


def serve_catalogue(server, cog, answer):
    """A catalogue of one item a page, whose assets need a token, and an Overpass endpoint."""
    everything = PLACE.buffer(1)
    items = [
        item("old", "2015-01-01", everything),
        item("new", "2024-05-06", everything),
        item("far", "2025-01-01", shapely.box(9, 9, 10, 10)),
    ]

    def reply(request):
        path, _, query = request.path.partition("?")
        if path == "/search":
            page = json.loads(request.body).get("page", 0)
            more = {
                "rel": "next",
                "href": f"{server.url}/search",
                "method": "POST",
                "body": {"page": page + 1},
                "merge": True,
            }
            return as_json({"type": "FeatureCollection", "features": [items[page]], "links": [more] * (page < 2)})
        if path.endswith(".tif"):
            return as_ranges(cog, request) if query == f"sig={KEY}" else (403, {}, b"")
        conforms = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]
        root = {"type": "Catalog", "id": "c", "description": "c", "stac_version": "1.0.0", "conformsTo": conforms}
        links = [{"rel": "search", "href": f"{server.url}/search", "type": "application/geo+json", "method": "POST"}]
        return as_json({"/token": {"token": f"sig={KEY}"}, "/overpass": answer}.get(path, root | {"links": links}))

    server.answer = reply


def everything_in(folder):
    return b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())


@pytest.mark.parametrize("preset", ["naip", "openaerialmap"])
def test_a_preset_and_a_box_are_enough(server, cog, answer, tmp_path, monkeypatch, preset):
    serve_catalogue(server, cog, answer)
    monkeypatch.setitem(
        stac.PRESETS, preset, stac.Catalogue(server.url, stac.PRESETS[preset].collection, f"{server.url}/token")
    )
    fetching = QUICK | {"overpass_url": f"{server.url}/overpass?key={KEY}", "dates": "2010/2025"}
    run = flows.run(
        imagery=preset,
        osm="overpass",
        bbox=PLACE.bounds,
        out=tmp_path,
        fetching=fetching,
        adaptation={"enabled": False},
    )
    search = json.loads(next(request.body for request in server.asked if request.path == "/search"))
    assert (search["collections"], search["datetime"][:10], "intersects" in search) == ([preset], "2010-01-01", False)
    assert {request.path.partition("?")[0] for request in server.asked if ".tif" in request.path} == {"/files/new.tif"}
    assert (run.manifest["imagery_dates"], run.manifest["osm_date"]) == (["2024-05-06"] * 2, "2026-01-02")
    assert run.manifest["totals"]["coverage"] > 0.99
    assert run.manifest["totals"]["street_km"] > 1
    assert KEY.encode() not in everything_in(tmp_path)


def test_a_key_reaches_neither_the_screen_nor_the_run(server, cog, tmp_path):
    server.answer = lambda request: as_ranges(cog, request) if len(server.asked) == 1 else (403, {}, b"")
    source = server.url.replace("//", f"//user:{KEY}@") + f"/a.tif?key={KEY}"
    result = cli("run", "--imagery", source, "--out", tmp_path, "--no-prefect", env={"ROADCORE_DEBUG": "1"})
    assert (result.returncode, "image server" in result.stderr) == (1, True)
    assert KEY.encode() not in (result.stdout + result.stderr).encode() + everything_in(tmp_path)


def test_pixels_obey_the_allowed_hosts_when_a_later_request_is_sent_elsewhere(server, cog, tmp_path):
    with Server() as other:
        other.answer = lambda request: as_ranges(cog, request)
        away = 302, {"Location": f"{other.url}/a.tif"}, b""
        server.answer = lambda request: as_ranges(cog, request) if len(server.asked) == 1 else away
        only_ours = settings(allowed_hosts=[server.url.removeprefix("http://")])
        with pytest.raises(RoadcoreError, match="allowed"):
            resolve_imagery(f"{server.url}/a.tif", PLACE, only_ours, Cache(tmp_path))
        assert other.asked == []


def test_pixels_are_retried_and_paced_like_any_other_request(server, cog, original, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(http.time, "sleep", waits.append)
    server.answer = lambda request: (503, {}, b"") if len(server.asked) % 2 == 0 else as_ranges(cog, request)
    scene = resolve_imagery(f"{server.url}/a.tif", PLACE, settings(requests_per_s=0.01), Cache(tmp_path))
    assert agreement(scene, original) > 0.99
    assert sum(wait > 50 for wait in waits) >= len(server.asked) // 2 > 1  # a retry waits its own time


def test_a_dead_host_does_not_let_an_older_image_stand_in(server, cog, tmp_path):
    new, old = item("new", "2026-01-01", PLACE.buffer(1)), item("old", "2022-01-01", PLACE.buffer(1))
    new["links"][0]["href"] = f"http://127.0.0.1:{free_port()}/files/items/new"
    serve_catalogue(server, cog, {})
    catalogue, found = server.answer, as_json({"type": "FeatureCollection", "features": [new, old], "links": []})
    server.answer = lambda request: (
        as_ranges(cog, request) if ".tif" in request.path else found if "search" in request.path else catalogue(request)
    )
    with pytest.raises(ServiceError):
        resolve_imagery(f"stac:{server.url}", PLACE, settings(), Cache(tmp_path))
    assert not any("old" in request.path for request in server.asked)


def test_real_stac_items(data):
    maxar, naip, oam = (json.loads(file.read_bytes()) for file in sorted((data / "formats/stac").iterdir()))
    found = describe_item(maxar | {"base": "https://h.example/a/item.json"})
    assert (found["url"], found["bands"]) == ("https://h.example/a/103001010A705C00-visual.tif", "red,green,blue")
    assert found["about"]["sun_azimuth_deg"] == maxar["properties"]["view:sun_azimuth"]
    assert describe_item(oam)["url"] == oam["assets"]["image"]["href"]
    assert describe_item(naip)["url"].startswith("s3://naip-analytic/")
    naip["properties"]["storage:requester_pays"] = True
    assert "charges" in describe_item(naip).reason
