import json
import os
import re
import shutil

import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect

import flows
from flows.dashboard.app import create_app, serve
from roadcore import ContractError, InputError, open_run
from roadcore.review.proposals import read_decisions
from roadcore.store.runs import list_runs
from tests.flows.dashboard.browsing import along, click_at, press, show

pytestmark = pytest.mark.slow

TOKEN = "a-long-enough-token"
NAME = '<img src=x onerror="alert(1)">\n"Elm"'
VIEWS = ("monitor", "indicators", "doubts", "map", "review", "correct", "audit")


def client(folder, token=None):
    return TestClient(create_app(folder, token), base_url="http://127.0.0.1")


def test_monitoring_routes(town_run):
    asked = client(town_run.out)
    assert asked.get("/healthz").json() == {"status": "ok"}
    assert asked.get("/api/indicators").json()["total"] == town_run.manifest["totals"]
    metrics = asked.get("/metrics").text
    assert 'roadcore_runs{state="published"} 1.0' in metrics
    assert f'roadcore_street_km{{area_id="all",name="All areas"}} {town_run.manifest["totals"]["street_km"]}' in metrics


@pytest.mark.parametrize("content", ["", "[]", "{}"])
@pytest.mark.parametrize(
    "name", ["audit.json", "decisions.json", "latest/manifest.json", "latest/status.json", "latest/indicators.csv"]
)
def test_a_damaged_file_costs_only_its_own_metrics(town, tmp_path, name, content):
    shutil.copytree(town, tmp_path / "sound", symlinks=True, ignore=shutil.ignore_patterns("cache"))
    (town / name).write_text(content)
    metrics = client(tmp_path).get("/metrics").raise_for_status().text
    assert re.search('roadcore_street_km{.*place="sound"', metrics)
    assert 'roadcore_runs{place="town"' in metrics
    unreadable = re.findall(r'roadcore_unreadable{part="\w+",place="(\w+)"} 1', metrics)
    assert set(unreadable) == {"town"} or 'roadcore_runs{place="town",state="failed"} 1' in metrics
    assert len(client(tmp_path).get("/api/places").json()) == 2
    assert client(town).get("/api/runs").status_code == 200


@pytest.mark.skipif(os.name == "nt", reason="making a link needs a privilege")
def test_nothing_outside_the_run_folder_is_served(town, tmp_path):
    (tmp_path / "secret").write_text("secret")
    (town / "latest/preview.png").unlink()
    (town / "latest/preview.png").symlink_to(tmp_path / "secret")
    for path in (
        "latest/files/preview.png",
        "latest/files/..%2F..%2F..%2Fsecret",
        "%2E%2E/files/secret",
        "latest/files/scene.json",
        "../../static/%2E%2E/app.py",
    ):
        assert client(town).get(f"/api/runs/{path}").status_code == 404


def test_other_sites_can_neither_change_nor_read(town):
    asked, change = client(town), open_run(town).layer("changes")["change_id"][0]
    url, body = f"/api/runs/latest/changes/{change}", {"status": "rejected"}
    assert asked.post(url, json=body, headers={"Origin": "http://other.example"}).status_code == 403
    assert asked.post(url, content=json.dumps(body), headers={"Content-Type": "text/plain"}).status_code == 403
    assert asked.get("/api/runs", headers={"Host": "other.example"}).status_code == 403
    assert read_decisions(town) == {}
    assert asked.post(url, json=body, headers={"Origin": "http://127.0.0.1"}).status_code == 200


def test_another_address_needs_a_token(town_run):
    with pytest.raises(InputError, match="token"):
        serve(town_run.out, "0.0.0.0", 0, None, print)
    asked = client(town_run.out, TOKEN)
    assert [asked.get(path).status_code for path in ("/", "/metrics", "/api/runs", "/?token=wrong", "/healthz")] == [
        401,
        401,
        401,
        401,
        200,
    ]
    assert asked.get("/metrics", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    assert [asked.get(path).status_code for path in (f"/?token={TOKEN}", "/api/runs")] == [200, 200]


def test_the_map_falls_back_on_the_overview_when_the_imagery_is_gone(town):
    flows.run(town / "inputs/demo.toml")
    (town / "inputs/imagery.tif").unlink()
    assert client(town).get("/api/runs/latest/tiles/imagery/0/1954/-783").headers["Content-Type"] == "image/jpeg"


def test_an_empty_folder_says_what_to_do(visit, tmp_path):
    expect(visit(tmp_path).locator("main")).to_contain_text("roadcore demo --out")


def test_each_view_opens_on_a_real_run_at_both_widths(visit, data, tmp_path):
    folder = data / "eval/massachusetts"
    flows.run(
        imagery=folder / "images/10228690_15.tif",
        osm=folder / "osm/10228690_15.geojson",
        out=tmp_path,
        adaptation={"enabled": False},
    )
    page = visit(tmp_path)
    for width in (1366, 390):
        page.set_viewport_size({"width": width, "height": 800})
        for view in VIEWS:
            show(page, view)
            assert page.locator("main h2").count()
            assert page.evaluate("() => view.scrollWidth <= innerWidth")


def test_the_doubts_view_leads_through_the_places_in_doubt(visit, town_run):
    page, places = visit(town_run.out), town_run.layer("doubts")
    show(page, "doubts")
    for number in (0, 1):
        expect(page.locator("#position")).to_have_text(f"Place {number + 1} of {len(places)}")
        middle = page.evaluate("() => { const { lng, lat } = map.leaflet.getCenter(); return [lng, lat]; }")
        assert middle == pytest.approx(places.envelope[number].centroid.coords[0], abs=2)
        press(page, "j")
    page.select_option("[aria-label='Kind of doubt']", places["code"].iloc[-1])
    expect(page.locator("#doubt")).to_have_attribute("data-code", places["code"].iloc[-1])


def test_a_parent_folder_lists_its_places_and_each_opens(visit, town):
    page = visit(town.parent)
    page.click("text=Synthetic demo town")
    expect(page.locator("main")).to_contain_text("Land in streets rests on an allowance")
    show(page, "map")
    page.click("text=All places")
    expect(page.locator("main h2")).to_have_text("Places")


def test_release_compare_trace_and_review_from_end_to_end(contracts, visit, town):
    config, districts = town / "inputs/demo.toml", town / "inputs/districts.geojson"
    districts.write_text(districts.read_text().replace('"Synthetic north-west"', json.dumps(NAME)))
    options = {"changes": {"count_from": 1}, "indicators": {"sidewalk_m": 8}, "rasters": {"date": "2027"}}
    with pytest.raises(ContractError):
        flows.run(config, **options)
    run, page = list_runs(town)[0], visit(town)
    expect(page.locator("#attention .notice").first).to_contain_text("A run is held")
    expect(page.locator("#chosen-run .notice").last).to_contain_text("moved far")
    page.click("text=Release this run")
    expect(page.locator(".tag.held")).to_have_count(0)
    assert open_run(town) == run

    show(page, "indicators")
    page.click("th button:has-text('Area')")
    expect(page.locator("tbody td").first).to_contain_text("<img src=x")
    assert (page.locator("main img").count(), page.locator(".trend").count()) == (0, 0)  # one date makes no trend

    expect(page.locator(".card .tag").first).to_have_text(run.manifest["totals"]["trust"])

    show(page, "map")
    for label in ("Road surface", "Road probability", "Repaired gaps"):
        page.check(f"text={label}")
    page.select_option("[aria-label=Streets]", "width")
    click_at(page, along(run.layer("streets").geometry[8], 0.5))
    expect(page.locator("#details")).to_contain_text("Width from")
    page.select_option("[aria-label='Compare with']", index=1)
    expect(page.locator("#comparison")).to_contain_text("lost 0.")

    show(page, "correct")
    road = run.layer("changes").sort_values("confidence", ascending=False, kind="stable").geometry.iloc[-1]
    press(page, "t")
    for share in (0, 0.5, 1):
        click_at(page, along(road, share))
    press(page, "Enter")
    expect(page.locator("#history")).to_contain_text("drew 1 street")

    show(page, "review")
    first = page.get_attribute("#change", "data-id")
    for key in "aur":
        page.keyboard.press(key)
    expect(page.locator(".tag.rejected")).to_have_count(1)
    page.reload()
    expect(page.locator(".tag.rejected")).to_have_count(1)
    with page.expect_download() as download:
        page.click("text=GeoJSON")
    assert [
        feature["properties"]["source"] for feature in json.loads(download.value.path().read_bytes())["features"]
    ] == ["drawn"]

    after = flows.run(config, **options)
    assert after.layer("changes").set_index("change_id")["status"][first] == "rejected"
    assert after.layer("streets").query("source == 'drawn'").length.sum() == pytest.approx(road.length, rel=0.15)
