"""A browser cannot have the server read a file, or call an address, that the operator did not allow."""

import io
import json
import sqlite3
import tomllib
import zipfile
from contextlib import closing

import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.access import Access
from flows.dashboard.app import create_app
from flows.dashboard.running import job_routers
from flows.job import load_job
from roadcore.errors import RoadcoreError
from tests.helpers import frame, grid_lines
from tests.servers import Server, as_json, as_ranges

STREETS = frame(grid_lines(), highway="residential").to_crs(4326).to_json().encode()


class Browser:
    """One draft of a dashboard on an empty folder, with no job ever started."""

    def __init__(self, folder, token=None, read_only=False, **allowed):
        self.served = folder / "places"
        self.served.mkdir()
        routers = job_routers(Access(**{"upload_mb": 1} | allowed))
        app = create_app(self.served, token, read_only=read_only, routers=routers)
        self.client = TestClient(app, base_url="http://localhost")
        answer = self.client.post("/api/drafts", json={})
        self.draft = f"/api/drafts/{answer.json()['draft'] if answer.is_success else '0' * 32}"

    def upload(self, role, name, content, **options):
        return self.client.put(f"{self.draft}/files/{role}/{name}", content=content, **options)

    def check(self, **form):
        return self.client.post(f"{self.draft}/check", json=form)

    def files(self):
        return sorted(file.name for file in self.served.rglob("*") if file.is_file() and file.suffix != ".lock")

    @property
    def config(self):
        (file,) = self.served.rglob("job.toml")
        return file


@pytest.fixture(autouse=True)
def asked_of_the_worker(monkeypatch):
    """The jobs that got as far as being read. Each test decides whether one should have."""
    configs = []

    def answer(_action, config):
        configs.append(config)
        return {"error": None, "notes": [], "questions": []}

    monkeypatch.setattr("flows.dashboard.running.answer", answer)
    return configs


@pytest.fixture
def folders(tmp_path):
    allowed, private = tmp_path / "allowed", tmp_path / "allowed_not"
    for folder in (allowed, private):
        folder.mkdir()
        (folder / "map.geojson").write_bytes(STREETS)
    return allowed, private


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def test_only_files_in_an_allowed_folder_can_be_named(tmp_path, folders, asked_of_the_worker):
    allowed, private = folders
    (allowed / "link.geojson").symlink_to(private / "map.geojson")
    (allowed / "tiles").mkdir()
    (allowed / "tiles" / "inner.geojson").symlink_to(private / "map.geojson")
    browser = Browser(tmp_path, folders=(allowed,))
    outside = [
        private / "map.geojson",
        private / "absent.geojson",
        allowed / ".." / private.name / "map.geojson",
        allowed / "link.geojson",
        allowed / "tiles",
        f"/vsizip/{allowed}/map.zip",
        "map.geojson",
        "~/map.geojson",
    ]
    for name in outside:
        answer = browser.check(sources={"osm": str(name)})
        assert (answer.status_code, "not in an allowed folder" in answer.text) == (400, True), name
    assert asked_of_the_worker == []
    assert browser.client.get("/api/choices").json()["roles"]["osm"]["files"] == [str(allowed / "map.geojson")]

    assert browser.check(sources={"osm": str(allowed / "map.geojson")}).is_success
    assert load_job(browser.config).osm == str(allowed / "map.geojson")


def test_no_other_part_of_the_form_can_name_a_file_or_an_address(tmp_path, folders, server, asked_of_the_worker):
    secret = str(folders[1] / "map.geojson")
    browser = Browser(tmp_path)
    browser.upload("osm", "map.geojson", STREETS)
    forms = [
        {"answers": {"width.survey": secret}},
        {"answers": {"segmentation.model": secret}},
        {"answers": {"publishing.notify_url": server.url}},
        {"answers": {"fetching.overpass_url": server.url}},
        {"answers": {"columns.crs": secret}},
        {"answers": {"columns.crs": server.url}},
        {"answers": {"out": str(tmp_path)}},
        {"layers": {"osm": "../../map.geojson"}},
        {"sources": {"out": str(tmp_path)}},
        {"sources": {"areas": server.url}},
        {"language": str(tmp_path / "own.po")},
        {"title": "${HOME}"},
        {"out": str(tmp_path)},
    ]
    for form in forms:
        assert browser.check(**form).status_code in (400, 422), form
    assert (asked_of_the_worker, server.asked) == ([], [])


def test_a_title_stays_text_in_the_job(tmp_path):
    browser, title = Browser(tmp_path), 'São "Paulo"\nosm = "/elsewhere.osm"'
    browser.upload("osm", "map.geojson", STREETS)
    assert browser.check(title=title).is_success
    written = tomllib.loads(browser.config.read_text(encoding="utf-8"))
    assert (written["title"], written["osm"]) == (title, "inputs/osm/map.geojson")


def test_only_allowed_presets_and_hosts_can_be_named(tmp_path, server, asked_of_the_worker):
    with Server() as other:
        host, other_host = (own.url.removeprefix("http://") for own in (server, other))
        browser = Browser(tmp_path, hosts=(host,), presets=("naip",))
        refused = [
            ("imagery", f"{other.url}/town.tif"),
            ("imagery", f"stac:{other.url}/catalog.json"),
            ("imagery", other.url + "/{z}/{x}/{y}.png"),
            ("imagery", f"http://{host}@{other_host}/town.tif"),
            ("imagery", f"http://{other_host}#@{host}/town.tif"),
            ("imagery", f"http://{other_host}\\@{host}/town.tif"),
            ("imagery", f"/vsicurl/{server.url}/town.tif"),
            ("imagery", f"file://{tmp_path}/town.tif"),
            ("imagery", "openaerialmap"),
            ("osm", "naip"),
            ("osm", "overpass"),
            ("areas", "relation:1"),
        ]
        for role, source in refused:
            assert browser.check(sources={role: source}).status_code == 400, source
        assert (asked_of_the_worker, server.asked, other.asked) == ([], [], [])
    assert browser.check(sources={"imagery": f"{server.url}/town.tif"}).is_success


def item_with(href):
    outline = shapely.box(10, 50, 10.01, 50.01)
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": "one",
        "bbox": outline.bounds,
        "geometry": outline.__geo_interface__,
        "properties": {"datetime": "2025-06-03T00:00:00Z"},
        "links": [],
        "assets": {"visual": {"href": href, "type": "image/tiff; application=geotiff", "roles": ["visual"]}},
    }


def catalogue_of(search_url, item):
    """Answer as a STAC API that is searched at one address, and has one item."""
    conforms = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]
    root = {"type": "Catalog", "id": "c", "description": "c", "stac_version": "1.0.0", "conformsTo": conforms}
    root["links"] = [{"rel": "search", "href": search_url, "type": "application/geo+json", "method": "POST"}]
    return as_json(root), as_json({"type": "FeatureCollection", "features": [item], "links": []})


@pytest.mark.parametrize("way", ["redirect", "search", "asset", "local asset", "virtual raster", "no catalogue"])
def test_an_allowed_host_cannot_lead_the_job_elsewhere(tmp_path, town_config, server, way):
    with Server() as other:
        elsewhere, local = f"{other.url}/town.tif", (town_config.parent / "imagery.tif").as_uri()
        virtual = (
            '<VRTDataset rasterXSize="9" rasterYSize="9"><SRS>EPSG:4326</SRS>'
            "<GeoTransform>10,1e-5,0,50.005,0,-1e-5</GeoTransform>"
            f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>/vsicurl/{elsewhere}'
            "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
        file, stac = f"{server.url}/town.tif", f"stac:{server.url}"
        source, answers, words = {
            "redirect": (file, [(302, {"Location": elsewhere}, b"")], "may ask"),
            "search": (stac, catalogue_of(other.url, {}), "may ask"),
            "asset": (stac, catalogue_of(server.url, item_with(elsewhere)), "may ask"),
            "local asset": (stac, catalogue_of(server.url, item_with(local)), "neither over HTTP"),
            "virtual raster": (file, [], "in place of a GeoTIFF"),
            "no catalogue": (stac, [as_json(item_with(elsewhere))], "as a STAC API"),
        }[way]
        server.reply_in_turn(*answers)
        if not answers:
            server.answer = lambda request: as_ranges(virtual.encode(), request)
        browser = Browser(tmp_path, hosts=(server.url.removeprefix("http://"),))
        assert browser.check(sources={"imagery": source}, bbox=[10, 50, 10.01, 50.01]).is_success
        with pytest.raises(RoadcoreError, match=words):
            flows.run(browser.config)
        assert server.asked
        assert other.asked == []


def test_an_upload_that_points_at_other_files_or_addresses_is_not_kept(tmp_path, folders, server):
    secret = folders[1] / "map.geojson"
    layers = f"<OGRVRTDataSource><OGRVRTLayer name='map'><SrcDataSource>{secret}</SrcDataSource></OGRVRTLayer>"
    layers += "</OGRVRTDataSource>"
    linked = json.loads(STREETS) | {"crs": {"type": "link", "properties": {"href": server.url}}}
    frame(grid_lines()).to_file(tmp_path / "virtual.gpkg")
    with closing(sqlite3.connect(tmp_path / "virtual.gpkg")) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        statement = f"CREATE VIRTUAL TABLE more USING VirtualOGR('{secret}')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'more', 'more', 0, ?)", [statement])
    uploads = [
        ("osm", "map.vrt", layers),
        *(("osm", f"map.{suffix}", layers) for suffix in ("geojson", "gpkg", "shp", "kml", "fgb", "osm")),
        ("osm", "map.zip", zipped({"map.geojson": layers})),
        ("osm", "map.geojson", json.dumps(linked)),
        ("osm", "map.gpkg", (tmp_path / "virtual.gpkg").read_bytes()),
        ("osm", "map.osm", f'<!DOCTYPE osm [<!ENTITY x SYSTEM "{secret.as_uri()}">]><osm>&x;</osm>'),
        ("imagery", "town.tif", f"<GDAL_WMS><Service><ServerUrl>{server.url}</ServerUrl></Service></GDAL_WMS>"),
        ("imagery", "town.tif.aux.xml", "<PAMDataset/>"),
        ("osm", "job.toml", f'osm = "{secret}"'),
    ]
    browser = Browser(tmp_path)
    for role, name, content in uploads:
        assert browser.upload(role, name, content).status_code == 400, name
    assert (browser.files(), server.asked) == ([], [])


def test_an_archive_stays_in_its_folder(tmp_path):
    browser = Browser(tmp_path)
    for name in ("../../../../out.geojson", f"{tmp_path}/out.geojson", "..\\..\\out.geojson", "C:/out.geojson"):
        assert "outside its folder" in browser.upload("osm", "map.zip", zipped({name: STREETS})).text
    assert not list(tmp_path.rglob("*out.geojson"))

    answer = browser.upload("osm", "map.zip", zipped({"data/map.geojson": STREETS, "read me.exe": b""}))
    assert answer.json() == {"files": ["data_map.geojson"], "passed_over": ["read me.exe"]}


def test_uploads_are_limited_together_and_once_unpacked(tmp_path):
    browser, large = Browser(tmp_path), STREETS + b" " * 600_000
    assert browser.upload("osm", "map.geojson", large).is_success
    assert browser.upload("areas", "more.geojson", iter([large])).status_code == 413  # sent with no length
    assert browser.upload("areas", "more.zip", zipped({"more.geojson": large})).status_code == 413
    assert browser.files() == ["map.geojson"]


def test_uploads_and_runs_are_refused_to_other_sites(tmp_path):
    browser = Browser(tmp_path)
    for headers in ({"Origin": "http://other.example"}, {"Host": "other.example"}):
        assert browser.upload("osm", "map.geojson", STREETS, headers=headers).status_code == 403
        assert browser.client.post("/api/job", json={}, headers=headers).status_code == 403
    assert browser.client.post("/api/job", content="{}", headers={"Content-Type": "text/plain"}).status_code == 403
    assert browser.files() == []


@pytest.mark.parametrize(("options", "status"), [({"token": "a long enough token"}, 401), ({"read_only": True}, 403)])
def test_every_write_needs_the_token_and_is_off_when_read_only(tmp_path, options, status):
    browser = Browser(tmp_path, **options)
    paths = browser.client.app.openapi()["paths"]
    writes = [(method, path) for path, methods in paths.items() for method in methods if method != "get"]
    assert ("post", "/api/job") in writes
    for method, path in writes:
        assert browser.client.request(method, path, json={}).status_code == status, path
    assert list(browser.served.iterdir()) == []


def test_a_report_cannot_be_asked_for_in_a_language_that_is_a_file(town_run, tmp_path):
    client = TestClient(create_app(town_run.out), base_url="http://localhost")
    answer = client.get(f"/api/runs/{town_run.id}/report/report.html", params={"language": str(tmp_path / "de.po")})
    assert (answer.status_code, "Choose one of" in answer.text) == (400, True)
