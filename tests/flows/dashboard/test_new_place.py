"""From an empty folder to a report, with no terminal."""

import geopandas as gpd
import pytest
import shapely
from playwright.sync_api import expect
from pypdf import PdfReader

from flows.job import load_job
from roadcore import open_run
from roadcore.audit.findings import audit_findings
from roadcore.synthetic_town import generate_town
from tests.countries import Site, write_osm
from tests.flows.dashboard.browsing import along, bring_into_view, click_at, press, show
from tests.helpers import box, frame, grid_lines

pytestmark = pytest.mark.slow


def upload(page, role, file):
    page.set_input_files(f"[data-role={role}]", file)
    expect(page.locator(f"#source-{role} .files")).to_contain_text(file.name)


def download(page, link, file):
    with page.expect_download() as coming:
        page.click(link)
    coming.value.save_as(file)
    return file


def wait_until_published(page):
    expect(page.locator("#job.running")).to_be_visible()
    expect(page.locator("#job.published")).to_be_visible(timeout=300_000)


def test_from_an_empty_folder_to_an_audited_report_in_spanish(visit, town_config, town_run, tmp_path):
    (served := tmp_path / "places").mkdir()
    page = visit(served, "--upload-limit-mb", 100)
    page.click("text=New place")
    page.fill("#place-name", "Pueblo Añil")
    for role, name in (("osm", "map.osm"), ("imagery", "imagery.tif"), ("areas", "districts.geojson")):
        upload(page, role, town_config.parent / name)
    page.click("text=Check the files")
    expect(page.locator("#findings")).to_contain_text("What was understood")
    page.click("button:text-is('Start')")
    wait_until_published(page)
    out = served / "pueblo-anil"
    first = open_run(out)
    assert load_job(out / "job.toml").title == "Pueblo Añil"
    assert first.manifest["totals"]["street_km"] == pytest.approx(town_run.manifest["totals"]["street_km"], rel=0.02)

    streets, ground = first.layer("streets"), first.layer("areas").union_all()
    street = streets[streets.within(ground) & (streets["source"] == "osm")].geometry.iloc[8]
    show(page, "correct")
    page.fill("#who", "Amal")
    bring_into_view(page, along(street, 0.5))
    click_at(page, along(street, 0.5))
    press(page, "x")
    page.click("#again")
    wait_until_published(page)
    page.click("text=Show it")
    run = open_run(out)
    lost_km = first.manifest["totals"]["street_km"] - run.manifest["totals"]["street_km"]
    assert lost_km == pytest.approx(street.length / 1000, rel=0.05)

    show(page, "audit")
    page.click("text=Draw 30 plots")
    plots = download(page, "a[href$='.gpkg']", tmp_path / "plots.gpkg")
    town = generate_town(blocks=4)
    gpd.read_file(plots, layer="plots").assign(checked=True).to_file(plots, layer="plots")
    frame(town.lines).to_file(plots, layer="plot_streets")
    upload(page, "reference", plots)
    page.click("text=Bring the plots back")
    expect(page.locator("#upload-reference")).to_contain_text("Filled in")
    true_density = shapely.length(shapely.intersection(town.lines, ground)).sum() / ground.area * 1000
    estimate = audit_findings(run).estimates["street_density"].estimate
    assert estimate == pytest.approx(true_density, rel=0.01)

    show(page, "indicators")
    page.select_option("[aria-label='Language of the report']", "es")
    printed = PdfReader(download(page, "a:text-is('PDF')", tmp_path / "report.pdf")).pages
    first_page = printed[0].extract_text()
    for words in ("Pueblo Añil", "Densidad de calles", f"{estimate:.1f}".replace(".", ",")):
        assert words in first_page
    assert any("Amal" in own.extract_text() for own in printed)


def test_questions_are_answered_from_lists_and_a_boundary_is_drawn(visit, tmp_path):
    (served := tmp_path / "places").mkdir()
    file = tmp_path / "city.gpkg"
    frame(grid_lines(), highway="residential").to_file(file, layer="viejas")
    frame(grid_lines(step=50), highway="residential").to_file(file, layer="nuevas")
    page = visit(served, "--upload-limit-mb", 100)
    page.click("text=New place")
    page.fill("#place-name", "Elm")
    upload(page, "osm", file)
    page.click("text=Check the files")
    page.select_option("[data-question='layers.osm'] select", "nuevas")
    expect(page.locator("button:text-is('Start')")).to_be_enabled()

    page.click("text=Draw it")
    page.wait_for_selector("#boundary-map img")
    area = page.locator("#boundary-map img").first.bounding_box()
    for across, down in ((0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7), (0.3, 0.3)):
        page.mouse.move(area["x"] + across * area["width"], area["y"] + down * area["height"], steps=2)
        page.mouse.down()
        page.mouse.up()
    page.click("text=Use this boundary")
    expect(page.locator("#source-areas .files")).to_contain_text("boundary.geojson")
    page.click("text=Check the files")
    page.click("button:text-is('Start')")
    wait_until_published(page)
    run = open_run(served / "elm")
    assert load_job(served / "elm/job.toml").osm.endswith("city.gpkg#nuevas")
    assert run.layer("areas").union_all().centroid.distance(box(0, 0, 300, 300).centroid) < 15
    assert run.manifest["totals"]["street_density"] == pytest.approx(40, rel=0.3)


def test_a_country_is_counted_town_by_town(visit, tmp_path):
    (served := tmp_path / "places").mkdir()
    west, east = Site(3, 10), Site(3.3, 10)
    places = [west.place(900_001, "Westby"), east.place(900_002, "Easton")]
    ways = [*west.town(), *east.town(400), west.ring(10, 10, 90, 90, leisure="park")]
    page = visit(served, "--upload-limit-mb", 100)
    page.click("text=New place")
    page.fill("#place-name", "Twoland")
    upload(page, "osm", write_osm(tmp_path / "twoland.osm", ways, places))
    page.check("#towns")
    page.click("text=Check the files")
    page.fill("[data-question='settlements.least_buildings'] input", "50")
    page.keyboard.press("Enter")
    expect(page.locator("#findings")).to_contain_text("2 towns")
    page.click("button:text-is('Start')")
    wait_until_published(page)
    show(page, "indicators")
    expect(page.locator(".cards")).to_contain_text("SDG 11.7.1")
    summary = download(page, ".reports a >> nth=0", tmp_path / "summary.csv").read_text("utf-8")
    assert all(name in summary for name in ("Westby", "Easton", "All areas"))


def test_a_read_only_dashboard_offers_no_run(visit, town_run):
    page = visit(town_run.out, "--read-only")
    expect(page.locator("#read-only")).to_be_visible()
    expect(page.locator("#again")).to_be_hidden()
