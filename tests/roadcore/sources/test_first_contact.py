"""The awkward answers of real catalogues, tile servers and Overpass, from stand-ins on loopback."""

from datetime import UTC, date, datetime, timedelta
from urllib.parse import quote

import numpy as np
import pytest
import rasterio
import rasterio.session
import rasterio.shutil

import flows
from flows.job import load_job
from flows.preflight import check_runnable
from roadcore import InputError, ServiceError
from roadcore.errors import BusyError, RefusedError
from roadcore.geo import Grid
from roadcore.notes import collecting
from roadcore.sources import http
from roadcore.sources.imagery import stac
from roadcore.sources.imagery.resolve import resolve_imagery
from roadcore.sources.imagery.tile_server import parse_template
from roadcore.sources.maps.overpass import fetch_ways
from tasks.engine.cache import Cache
from tests.helpers import CRS, box, grid_of, write_tif
from tests.roadcore.sources.test_services import PLACE, QUICK, agreement, item, serve_tiles, settings
from tests.servers import as_json, as_ranges

GRID = Grid.over(box(160, 160, 410, 410).bounds, CRS, 1)
RGB = [{"name": f"b{number}", "description": name} for number, name in enumerate(("red", "green", "blue"), 1)]


def ground(level, bands=3, side=600):
    return (level + np.random.default_rng(0).integers(0, 20, (bands, side, side))).astype(np.uint8)


def upload(name, day, bands=RGB, href=None, **properties):
    """An item as OpenAerialMap has them: a footprint that is only a box, and no licence."""
    found = item(name, day, PLACE.buffer(1))
    found["properties"] = {"datetime": f"{day}T00:00:00Z", "gsd": 3e-6} | properties
    found["assets"] = {"image": {"href": href or f"../{name}.tif", "roles": ["data"], "eo:bands": bands}}
    return found


def serve(server, items, files, token=dict):
    def reply(request):
        path = request.path.partition("?")[0]
        if path.endswith(".tif"):
            content = files.get(path.rpartition("/")[2].removesuffix(".tif"), (404, {}, b""))
            return content if isinstance(content, tuple) else as_ranges(content, request)
        conforms = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]
        root = {"type": "Catalog", "id": "c", "description": "c", "stac_version": "1.0.0", "conformsTo": conforms}
        root["links"] = [
            {"rel": "search", "href": f"{server.url}/search", "type": "application/geo+json", "method": "POST"}
        ]
        found = {"type": "FeatureCollection", "features": items, "links": []}
        return as_json(token() if path == "/token" else found if path == "/search" else root)

    server.answer = reply


def fetched(source, folder, **fetching):
    with collecting() as notes:
        scene = resolve_imagery(source, PLACE, settings(**fetching), Cache(folder))
    return scene, scene.read(GRID.whole, GRID), " ".join(note.text for note in notes)


def test_items_that_cannot_be_used_are_passed_over_with_a_note(server, tmp_path):
    heights = write_tif(tmp_path / "dem.tif", np.full((600, 600), 312.5, np.float32)).read_bytes()
    files = {
        "surface": heights,
        "unlabelled": heights,
        "coarse": write_tif(
            tmp_path / "c.tif", ground(200, side=60), transform=grid_of(60, 60, 10).transform()
        ).read_bytes(),
        "broken": b"II*\0" + bytes(3000),
        "good": write_tif(tmp_path / "g.tif", ground(90)).read_bytes(),
    }
    items = [
        upload("surface", "2025-05-01", [], **{"oam:product_type": "elevation"}),
        upload("unlabelled", "2025-04-01", []),
        upload("coarse", "2025-03-01"),
        upload("gone", "2025-02-01"),
        upload("broken", "2025-01-01"),
        upload("good", "2020-01-01"),
        upload("older", "2010-01-01"),
    ]
    serve(server, items, files)
    scene, pixels, notes = fetched(f"stac:{server.url}", tmp_path)
    assert (pixels.valid.all(), {raster.date for raster in scene.rasters}) == (True, {"2020-01-01"})
    for reason in ("surface, as it is elevation", "as elevation is", "too coarse", "status 404", "could not be read"):
        assert reason in notes
    assert not [request for request in server.asked if "older" in request.path or "surface" in request.path]

    serve(server, items[:5], files)
    with pytest.raises(ServiceError, match=r"No imagery here could be used.*elevation"):
        fetched(f"stac:{server.url}", tmp_path / "other")
    serve(server, items, files | {"gone": (503, {}, b"")})
    with pytest.raises(ServiceError, match="status 503"):
        fetched(f"stac:{server.url}", tmp_path / "other", max_age_hours=0)


@pytest.mark.parametrize(
    ("bands", "colours"),
    [
        ([*RGB, {"name": "b4"}], ["red", "green", "blue", "alpha"]),
        ([*RGB, {"name": "b4"}], ["red", "green", "blue", "undefined"]),
        (RGB, ["red", "green", "blue", "alpha"]),
        ([{"name": f"b{number}"} for number in range(1, 5)], ["red", "green", "blue", "undefined"]),
    ],
)
def test_older_imagery_fills_what_a_diagonal_flight_leaves_transparent(server, tmp_path, bands, colours):
    flown = np.abs(np.subtract(*np.indices((600, 600)))) < 90
    flight = np.concatenate([ground(180), flown[None] * np.uint8(255)])
    files = {
        "flight": write_tif(tmp_path / "f.tif", flight, colours=colours, alpha="unspecified").read_bytes(),
        "older": write_tif(tmp_path / "o.tif", ground(60)).read_bytes(),
    }
    serve(server, [upload("flight", "2025-01-01", bands), upload("older", "2019-01-01")], files)
    _, pixels, _ = fetched(f"stac:{server.url}", tmp_path)
    assert pixels.valid.all()
    assert (pixels.rgb[..., 0] > 150).mean() == pytest.approx(flown[190:440, 160:410].mean(), abs=0.02)


def halves(tmp_path):
    return {
        name: write_tif(tmp_path / f"{name}.tif", ground(90) * (np.arange(600) // 300 == side), nodata=0).read_bytes()
        for side, name in enumerate(("west", "east"))
    }


@pytest.mark.parametrize(("life", "tokens"), [(timedelta(hours=1), 1), (timedelta(0), 2)])
def test_a_token_is_reused_until_it_expires_and_the_preset_gives_its_credit(
    server, tmp_path, monkeypatch, life, tokens
):
    makers = [{"name": "Ramani Huria"}]
    items = [upload("west", "2025-01-01", providers=makers), upload("east", "2024-01-01", license="CC-BY-SA-4.0")]
    serve(
        server, items, halves(tmp_path), lambda: {"token": "sig=1", "msft:expiry": f"{datetime.now(UTC) + life:%FT%TZ}"}
    )
    preset = stac.PRESETS["openaerialmap"]
    monkeypatch.setitem(
        stac.PRESETS, "openaerialmap", stac.Catalogue(server.url, None, f"{server.url}/token", preset.licence)
    )
    scene, _, _ = fetched("openaerialmap", tmp_path)
    assert sum(request.path == "/token" for request in server.asked) == tokens
    assert [raster.licence for raster in scene.rasters] == [
        "Ramani Huria, OpenAerialMap, CC BY 4.0",
        "OpenAerialMap, CC-BY-SA-4.0",
    ]


@pytest.mark.parametrize("through_catalogue", [True, False])
def test_s3_is_read_unsigned_with_no_search_for_credentials(
    server, cog, original, tmp_path, monkeypatch, through_catalogue
):
    def searched(*_, **__):
        pytest.fail("rasterio looked for credentials")

    link = "s3://open-data/amazonaws.com/a b.tif"  # rasterio takes any address with these words for Amazon's
    if through_catalogue:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
        monkeypatch.setattr(rasterio.session, "boto3", object())
        monkeypatch.setattr(rasterio.session.AWSSession, "__init__", searched)
    else:
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "mine")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    serve(server, [upload("a", "2025-01-01", href=link)], {quote("a b"): cog})
    scene, _, _ = fetched(f"stac:{server.url}" if through_catalogue else link, tmp_path, s3_endpoint=server.url)
    assert agreement(scene, original) > 0.99
    reads = [request for request in server.asked if ".tif" in request.path]
    assert {request.path for request in reads} == {"/open-data/amazonaws.com/a%20b.tif"}
    assert not [name for request in reads for name in request.headers if name.lower().startswith(("auth", "x-amz"))]


def test_an_unchanged_rerun_fetches_under_a_hundredth_and_a_box_only_its_own_part(server, tmp_path):
    large = write_tif(tmp_path / "large.tif", ground(90, side=4096), transform=grid_of(4096, 4096, 0.5).transform())
    rasterio.shutil.copy(large, tmp_path / "cog.tif", driver="COG", compress="none", blocksize=256)
    content = (tmp_path / "cog.tif").read_bytes()
    serve(server, [upload("a", "2025-01-01")], {"a": content})
    reply, sizes = server.answer, []

    def metered(request):
        status, headers, body = reply(request)
        sizes[-1] += len(body) * (request.method != "HEAD")
        return status, headers, body

    server.answer = metered
    for _ in range(2):
        sizes.append(0)
        flows.run(imagery=f"stac:{server.url}", bbox=PLACE.bounds, out=tmp_path / "out", fetching=QUICK)
    assert sizes[1] < 0.01 * sizes[0] < 0.01 * 0.3 * len(content)


@pytest.mark.parametrize(
    ("link", "url"),
    [
        ("tms:https://t.example/{z}/{x}/{y}.png", "https://t.example/3/1/5.png"),
        ("tms:https://t.example/{zoom}/{x}/{y}.png", "https://t.example/3/1/2.png"),
        ("tms[22]:https://t.example/{zoom}/{x}/{y}", "https://t.example/3/1/2"),
        ("TMS[1,22]:https://{switch:b,c}.t.example/{zoom+1}/{x}/{-y}", "https://b.t.example/4/1/5"),
        ("https://t.example/%7Bz%7D/%7Bx%7D/%7By%7D?key=a%20b", "https://t.example/3/1/2?key=a%20b"),
        (
            "http://127.0.0.1:8111/imagery?title=Flight&type=tms&url=tms[22]:https://t.example/{z}/{x}/{y}",
            "https://t.example/3/1/2",
        ),
        (
            "https://id.example/edit?editor=id#map=17/1/2&background=custom:https://t.example/{z}/{x}/{y}&a=1",
            "https://t.example/3/1/2",
        ),
    ],
)
def test_tile_links_as_they_are_pasted(link, url):
    assert load_job(None, {"imagery": link, "out": "out"}).imagery.whole == link
    assert parse_template(link).url(3, 1, 2).whole == url


def test_a_josm_link_keeps_to_its_zoom_and_a_field_that_is_left_open_is_refused(server, original, tmp_path):
    server.answer = serve_tiles(original)
    scene, _, _ = fetched(f"tms[17]:{server.url}/{{zoom}}/{{x}}/{{y}}.png", tmp_path)
    assert agreement(scene, original) > 0.9
    assert {request.path.split("/")[1] for request in server.asked} == {"17"}
    with pytest.raises(InputError, match="apikey"):
        parse_template("https://t.example/{zoom}/{x}/{y}?k={apikey}")


@pytest.mark.parametrize("status", [400, 403])
def test_some_refused_tiles_are_holes_until_they_come_and_all_of_them_is_an_error(server, original, tmp_path, status):
    link, refusal = f"{server.url}/{{z}}/{{x}}/{{y}}.png", (status, {}, b"<Error><Code>AccessDenied</Code></Error>")
    server.reply_in_turn(refusal)
    with pytest.raises(RefusedError, match=f"status {status}"):
        fetched(link, tmp_path)
    server.answer = serve_tiles(original, blank=lambda x, y: refusal if x % 2 else None)
    _, pixels, notes = fetched(link, tmp_path)
    assert (0.3 < pixels.valid.mean() < 0.7, "refused" in notes) == (True, True)
    assert "refused" in fetched(link, tmp_path)[2]

    server.answer, asked = serve_tiles(original), len(server.asked)
    scene, _, notes = fetched(link, tmp_path)
    assert (agreement(scene, original) > 0.9, "refused" in notes) == (True, False)
    assert {int(request.path.split("/")[2]) % 2 for request in server.asked[asked:]} == {1}
    asked = len(server.asked)
    assert (fetched(link, tmp_path)[1].valid.all(), len(server.asked)) == (True, asked)


def error_page(status, error):
    body = (
        "<html><head><title>OSM3S Response</title></head><body><p>The data included in this document is from OSM.</p>"
        f'<p><strong style="color:#FF0000">Error</strong>: {error} </p></body></html>'
    )
    return status, {"Content-Type": "text/html"}, body.encode()


def test_overpass_is_asked_again_after_its_passing_errors_and_minutes_later(server, answer, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(http.time, "sleep", waits.append)
    busy = "runtime error: open64: 0 Success /osm3s_osm_base Dispatcher_Client::request_read_and_idx::"
    server.reply_in_turn(
        error_page(200, f"{busy}duplicate_query"),
        as_json({"elements": [], "remark": f"{busy}timeout. The server is probably too busy."}),
        error_page(504, f"{busy}timeout"),
        as_json(answer),
    )
    assert fetch_ways(PLACE.bounds, settings(overpass_url=server.url, backoff_s=2), Cache(tmp_path)).exists()
    assert [wait for wait in waits if wait > 1] == [30, 60, 30]


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (error_page(400, "line 1: parse error: Unknown type &quot;wya&quot;"), 'parse error: Unknown type "wya"'),
        (error_page(200, "runtime error: Tried to use museum file but no museum files available"), "no museum files"),
        ((406, {}, b"Please send a User-Agent that names your program."), "names your program"),
    ],
)
def test_a_lasting_error_of_overpass_comes_with_its_reason_at_once(server, tmp_path, reply, reason):
    server.reply_in_turn(reply)
    with pytest.raises(RefusedError, match=reason) as raised:
        fetch_ways(PLACE.bounds, settings(overpass_url=server.url), Cache(tmp_path))
    assert (len(server.asked), "data included" in str(raised.value)) == (1, False)


@pytest.mark.parametrize("day", ["2020", "2011-12-31", f"{date.today().year + 1}-01-01"])
def test_a_day_that_overpass_cannot_show_is_refused(tmp_path, day):
    with pytest.raises(InputError, match="osm_date"):
        check_runnable(load_job(None, {"osm": "overpass", "out": tmp_path, "fetching": {"osm_date": day}}))


def two_years(server, tmp_path, href=None):
    """Serve a bright image of 2026 over a dark one of 2016, and return the first's bytes."""
    files = {}
    for name, level in (("new", 150), ("old", 40)):
        rasterio.shutil.copy(
            write_tif(tmp_path / "a.tif", ground(level)), tmp_path / "b.tif", "COG", compress="deflate"
        )
        files[name] = (tmp_path / "b.tif").read_bytes()
    files |= {quote("new año"): files["new"]}
    serve(server, [upload("new", "2026-05-01", href=href), upload("old", "2016-05-01")], files)
    return files["new"]


@pytest.mark.parametrize("fault", [503, 429, 500, 403, "cut"])
@pytest.mark.parametrize("header_too", [False, True])
def test_no_older_image_stands_in_when_a_download_breaks_off(server, tmp_path, fault, header_too):
    content, sound = two_years(server, tmp_path), server.answer
    answered = ("bytes=0-1023",) if header_too else ("bytes=0-",)

    def failing(request):
        if "new.tif" not in request.path or request.headers.get("Range", answered[0]).startswith(answered):
            return sound(request)
        return (206, {"Content-Length": 9999}, content[:0]) if fault == "cut" else (fault, {}, b"")

    server.answer = failing
    with pytest.raises(BusyError):
        fetched(f"stac:{server.url}", tmp_path)
    server.answer = sound
    assert {raster.date for raster in fetched(f"stac:{server.url}", tmp_path)[0].rasters} == {"2026-05-01"}


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 3], lambda data: data[:2000].ljust(len(data))])
def test_an_image_that_is_damaged_on_its_server_is_passed_over(server, tmp_path, damage):
    content, sound = two_years(server, tmp_path), server.answer
    server.answer = lambda request: as_ranges(damage(content), request) if "new" in request.path else sound(request)
    scene, _, notes = fetched(f"stac:{server.url}", tmp_path)
    assert ({raster.date for raster in scene.rasters}, "Passed over" in notes) == ({"2016-05-01"}, True)


def test_a_link_with_a_space_and_an_accent_is_read(server, tmp_path):
    two_years(server, tmp_path, href="../new año.tif")
    scene, pixels, _ = fetched(f"stac:{server.url}", tmp_path)
    assert ({raster.date for raster in scene.rasters}, pixels.rgb.min() > 140) == ({"2026-05-01"}, True)
