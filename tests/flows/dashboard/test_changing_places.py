"""A place that exists gets other inputs, another name, or is deleted."""

import gzip
import sys
import tomllib
import zipfile

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
from fastapi.testclient import TestClient

import flows
from flows.dashboard import processes, running
from flows.dashboard.access import Access
from flows.dashboard.app import create_app
from flows.dashboard.repeating import job_of
from flows.dashboard.running import job_routers
from flows.dashboard.worker import check
from flows.job import load_job
from roadcore.audit.findings import audit_findings
from roadcore.review import edits
from roadcore.review.history import read_history, record
from roadcore.store.runs import latest_run, list_runs
from tests.countries import Site, write_osm
from tests.helpers import box, frame, grid_lines, wait_for, write_tif
from tests.roadcore.sources.published import geopackage, googles_table

SECRET = 'notify_url = "${HOOK}"'


def client_of(served, place="", **access):
    app = create_app(served, routers=job_routers(Access(upload_mb=50, **access)))
    return TestClient(app, base_url=f"http://localhost/{place and f'places/{place}/'}api/")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """One place, whose map was uploaded and whose job has more than a form can say."""
    monkeypatch.setenv("HOOK", "http://127.0.0.1:9/secret")
    monkeypatch.setattr(running, "answer", lambda _action, config: check(load_job(config)))
    (inputs := tmp_path / "places/elm/inputs/osm").mkdir(parents=True)
    frame(grid_lines(), kind="Local", label="A").to_file(inputs / "2020.gpkg")
    (tmp_path / "places/elm/job.toml").write_text(
        f'title = "Elm"\nosm = "inputs/osm/2020.gpkg"\nout = "."\n'
        f"[indicators]\nsidewalk_m = 3\n[publishing]\n{SECRET}\n"
        '[columns]\nroad_name = "label"\nroad_class = "kind"\nclasses = {Local = "residential"}\n'
    )
    flows.run(tmp_path / "places/elm/job.toml")
    return tmp_path / "places"


def upload(client, draft, role, file):
    return client.put(f"drafts/{draft}/files/{role}/{file.name}", content=file.read_bytes()).json()["files"]


def save(client, opened, **changes):
    return client.post(
        f"drafts/{opened['draft']}/save", params={"version": opened["version"]}, json=opened["form"] | changes
    )


def test_packed_buildings_and_a_grid_of_people_are_taken_and_the_grid_replaces_a_raster(served, tmp_path):
    client, homes = client_of(served, "elm"), frame([box(x, 10, x + 80, 90) for x in (10, 110)], men=40, women=50)
    opened = client.post("place", json={}).json()
    assert upload(client, opened["draft"], "buildings", googles_table(homes, tmp_path)) == ["17b.csv.gz"]
    upload(client, opened["draft"], "population", write_tif(tmp_path / "a.tif", np.ones((9, 9), np.uint8)))
    assert upload(client, opened["draft"], "population", geopackage(homes, tmp_path)) == ["layer.gpkg"]
    found = client.post(f"drafts/{opened['draft']}/check", json=opened["form"]).json()
    assert [own["name"] for own in found["questions"] if own["is_raised"]].count("columns.population_band") == 1
    answers = opened["form"]["answers"] | {"columns.population_band": "women"}
    found = client.post(f"drafts/{opened['draft']}/check", json=opened["form"] | {"answers": answers}).json()
    assert (found["error"], "100 people" in str(found)) == (None, True)

    (bomb := tmp_path / "a.csv.gz").write_bytes(gzip.compress(bytes(51_000_000)))
    answer = client.put(f"drafts/{opened['draft']}/files/buildings/{bomb.name}", content=bomb.read_bytes())
    assert "more than the limit" in answer.text


def test_a_newer_map_takes_the_place_of_the_last_and_all_else_stays(served, tmp_path):
    out, client = served / "elm", client_of(served, "elm")
    record(out, [edits.remove(latest_run(out).layer("streets").iloc[[0]])])
    frame(grid_lines(step=50), kind="Local").to_file(tmp_path / "2025.gpkg")
    opened = client.post("place", json={}).json()
    assert client.get(f"drafts/{opened['draft']}").json()["osm"] == ["2020.gpkg"]
    assert upload(client, opened["draft"], "osm", tmp_path / "2025.gpkg") == ["2025.gpkg"]
    found = client.post(f"drafts/{opened['draft']}/check", json=opened["form"]).json()
    assert (found["error"], sorted(found["answers"])) == (None, ["columns.classes", "columns.road_class"])
    assert save(client, opened, answers=found["answers"], title="Oak").status_code == 200

    job = job_of(out)
    assert (job.title, job.osm, job.indicators.sidewalk_m) == ("Oak", str(out / "inputs/osm-2/2025.gpkg"), 3)
    assert SECRET in (out / "job.toml").read_text()
    assert (read_history(out).last, (out / "inputs/osm/2020.gpkg").exists()) == (1, True)
    assert client_of(served).get("places").json()[0]["name"] == "Oak"
    assert [file.name for file in out.glob(".*.toml")] == []


def test_a_place_that_the_command_line_made_keeps_its_files_where_they_are(tmp_path):
    frame(grid_lines(), highway="residential").to_file(tmp_path / "map.gpkg")
    flows.indicators(roads=tmp_path / "map.gpkg", out=tmp_path / "places/elm", indicators={"merge_m": 9})
    client = client_of(tmp_path / "places", "elm")
    opened = client.post("place", json={}).json()
    assert (opened["form"]["kept"], opened["names"]) == (["osm"], {"osm": "map.gpkg"})
    assert save(client, opened, language="fr").status_code == 200
    job = job_of(tmp_path / "places/elm")
    assert (job.osm, job.language, job.indicators.merge_m) == (str(tmp_path / "map.gpkg"), "fr", 9)


def test_two_who_change_one_place_do_not_overrule_each_other_nor_take_anothers_name(served, tmp_path):
    client = client_of(served, "elm")
    first, second = (client.post("place", json={}).json() for _ in range(2))
    assert save(client, first, title="Oak").status_code == 200
    assert save(client, second, title="Ash").status_code == 409
    assert tomllib.loads((served / "elm/job.toml").read_text())["title"] == "Oak"
    parent = client_of(served)
    draft = parent.post("drafts", json={}).json()["draft"]
    upload(parent, draft, "osm", served / "elm/inputs/osm/2020.gpkg")
    refusal = parent.post(f"drafts/{draft}/start", json={"title": "OAK"})
    assert (refusal.status_code, "already" in refusal.text) == (400, True)


def test_a_place_is_deleted_only_by_its_name_and_what_cannot_be_made_again_is_kept(served):
    client = client_of(served, "elm")
    record(served / "elm", [edits.remove(latest_run(served / "elm").layer("streets").iloc[[0]])])
    assert client.post("place/delete", json={"name": "Oak"}).status_code == 400
    assert client_of(served / "elm").post("place/delete", json={"name": "Elm"}).status_code == 400
    assert client.post("place/delete", json={"name": "Elm"}).status_code == 200
    assert client_of(served).get("places").json() == []
    assert len(list(served.glob(".deleted/*/decisions.json"))) == 1


def test_a_shapefiles_parts_add_up_and_several_maps_are_offered_as_a_list(served, tmp_path):
    client = client_of(served)
    draft = client.post("drafts", json={}).json()["draft"]
    frame(grid_lines(), highway="residential").to_file(tmp_path / "roads.shp")
    upload(client, draft, "osm", served / "elm/inputs/osm/2020.gpkg")
    kept = [upload(client, draft, "osm", part) for part in sorted(tmp_path.glob("roads.*"))][-1]
    assert kept == [part.name for part in sorted(tmp_path.glob("roads.*"))]
    with zipfile.ZipFile(tmp_path / "maps.zip", "w") as archive:
        for name in ("east.osm", "west.osm"):
            archive.write(write_osm(tmp_path / name, Site().streets()), name)
    assert upload(client, draft, "osm", tmp_path / "maps.zip") == ["east.osm", "west.osm"]
    asked = client.post(f"drafts/{draft}/check", json={}).json()["questions"][0]
    assert (asked["name"], asked["choices"]) == ("layers.osm", ["east.osm", "west.osm"])
    assert client.post(f"drafts/{draft}/check", json={"layers": {"osm": "west.osm"}}).json()["error"] is None


def test_a_refused_run_needs_attention(served):
    (served / "elm/inputs/osm/2020.gpkg").unlink()
    client = client_of(served, "elm")
    assert client.post("job", json={}).status_code == 400
    first = client.get("runs").json()["attention"][0]
    assert (first["level"], "2020.gpkg" in first["detail"]) == ("alarm", True)


@pytest.mark.slow
def test_a_run_is_cancelled_by_a_dashboard_that_was_started_since(served):
    client_of(served, "elm").post("job", json={})
    wait_for(lambda: len(list_runs(served / "elm")) == 2)
    later = client_of(served, "elm")
    assert later.get("job").json()["can_cancel"]
    assert later.post("job/cancel", json={}).json()["ended"]["state"] == "cancelled"
    metrics = later.get("http://localhost/metrics").text
    assert 'roadcore_runs{place="elm",state="cancelled"} 1.0' in metrics
    assert 'roadcore_runs{place="elm",state="failed"} 0.0' in metrics


def test_a_read_only_dashboard_names_no_folder(served):
    (served / "elm/inputs/osm/2020.gpkg").unlink()
    client_of(served, "elm").post("job", json={})
    client = TestClient(create_app(served, read_only=True), base_url="http://localhost/places/elm/api/")
    for route in ("runs", "runs/latest", "runs/latest/files/manifest.json", "indicators"):
        answer = client.get(route)
        assert (answer.status_code, str(served.parent) in answer.text, "/elm/" in answer.text) == (200, False, False)
    assert "2020.gpkg does not exist" in client.get("runs").text


def test_a_link_with_a_token_keeps_its_place_and_two_dashboards_keep_their_visitors(served):
    tokens = ("a+b/c=0123456789", "another token 0123")
    one, other = (TestClient(create_app(served, token), base_url="http://host") for token in tokens)
    assert one.get("/places/elm/?token=a+b/c=0123456789").url.path == "/places/elm/"
    other.cookies = one.cookies
    assert other.get("/api/runs").status_code == 401
    assert other.get("/?token=another+token+0123").status_code == 200
    one.cookies = other.cookies
    assert one.get("/api/runs").status_code == other.get("/api/runs").status_code == 200


@pytest.mark.parametrize("ticks", [("true", "false"), ("Sí", ""), ("1", "0"), ("perhaps", "")])
def test_plots_that_gdal_saved_again_with_ticks_as_text_come_back(served, tmp_path, ticks):
    client = client_of(served, "elm")
    client.post("runs/latest/audit/plots", json={"plots": 4})
    (tmp_path / "plots.gpkg").write_bytes(client.get("runs/latest/audit/plots.gpkg").content)
    for name, _ in pyogrio.list_layers(tmp_path / "plots.gpkg"):
        layer = gpd.read_file(tmp_path / "plots.gpkg", layer=name).to_crs(3857)
        if name == "plots":
            layer["checked"] = [ticks[0], *[ticks[1]] * (len(layer) - 1)]
        layer.to_file(tmp_path / "saved.gpkg", layer=name, promote_to_multi=True)
    draft = client.post("drafts", json={}).json()["draft"]
    upload(client, draft, "reference", tmp_path / "saved.gpkg")
    answer = client.post(f"runs/latest/audit/drafts/{draft}/reference", json={})
    if ticks[0] == "perhaps":
        assert (answer.status_code, "true or false" in answer.text) == (400, True)
    else:
        assert (answer.json()["plots"], len(audit_findings(latest_run(served / "elm")).checked)) == (1, 1)


STANDING_IN = """
import sys
from flows import job
from flows.dashboard import worker
from roadcore.config import overlaid, validated
from roadcore.sources.imagery import stac
url = sys.argv[1]
for name, preset in stac.PRESETS.items():
    stac.PRESETS[name] = stac.Catalogue(url, preset.collection, url + "/token")
local = {"fetching.overpass_url": url + "/overpass", "adaptation.enabled": False}
job.validated = lambda model, values: validated(model, overlaid(values, local))
sys.exit(worker.main(sys.argv[-1]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["naip", "openaerialmap"])
def test_a_place_is_made_of_presets_and_a_box(tmp_path, server, cog, answer, monkeypatch, preset):
    from tests.roadcore.sources.test_services import PLACE, serve_catalogue

    serve_catalogue(server, cog, answer)
    usual = processes._command
    script = [sys.executable, "-c", STANDING_IN, server.url, "flows.dashboard.worker"]
    monkeypatch.setattr(processes, "_command", lambda action: usual(action) | {"args": [*script, action]})
    client = client_of(tmp_path, presets=(preset, "overpass"))
    draft = client.post("drafts", json={}).json()["draft"]
    form = {"title": "Elm", "sources": {"imagery": preset, "osm": "overpass"}, "bbox": PLACE.bounds}
    assert client.post(f"drafts/{draft}/check", json=form).json()["error"] is None
    client.post(f"drafts/{draft}/start", json=form)
    assert wait_for(lambda: client.get("http://localhost/places/elm/api/job").json()["ended"])["state"] == "published"
    manifest = latest_run(tmp_path / "elm").manifest
    assert (manifest["imagery_dates"][0], manifest["osm_date"]) == ("2024-05-06", "2026-01-02")
    assert client.post("http://localhost/places/elm/api/place", json={}).json()["names"] == form["sources"]
