"""One place through three years of data, with mistakes, a colleague and a cut connection, and no shell."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from roadcore import open_run
from roadcore.review.history import read_history
from roadcore.synthetic_town import write_map
from tests.flows.dashboard.browsing import click_at, press, settle, show
from tests.flows.dashboard.test_new_place import upload
from tests.flows.dashboard.test_one_state import BLOCKS, LACKING
from tests.helpers import ORIGIN, box, frame, line, write_tif
from tests.servers import overpass_answer

pytestmark = pytest.mark.slow


def map_of(folder, year, more):
    blocks = [*(own for own in BLOCKS if own not in LACKING), *more]
    tags = [{"highway": "residential", "name": f"Street {number}"} for number in range(len(blocks))]
    answer = overpass_answer(
        write_map(folder / "map.osm", np.array([line(*own).segmentize(10) for own in blocks]), tags)
    )
    answer["osm3s"]["timestamp_osm_base"] = f"{year}-06-01T00:00:00Z"
    (folder / f"{year}.json").write_text(json.dumps(answer))
    return folder / f"{year}.json"


def check_and(page, action):
    page.click("text=Check the files")
    page.click(f"button:text-is('{action}')")


def ends(page, state):
    expect(page.locator("#job.running")).to_be_visible()
    expect(page.locator("#job.running")).to_be_hidden(timeout=300_000)
    expect(page.locator("#job")).to_have_class(state)


def first_year(page, folder):
    errors = np.random.default_rng(1).normal(0, 0.7, (6, 6, 2))
    second = [line(*(np.add(end, errors[end[0] // 100, end[1] // 100]) for end in own)) for own in BLOCKS]
    frame(second).to_file(folder / "second.gpkg")
    frame([box(-30, -30, 530, 530)]).to_file(folder / "limit.gpkg")
    pixels = np.random.default_rng(0).integers(1, 255, (3, 600, 600), dtype="uint8")
    (folder / "cut.tif").write_bytes(write_tif(folder / "whole.tif", pixels).read_bytes()[:400_000])

    page.click("text=New place")
    page.fill("#place-name", "Elm Valley")
    page.click("text=More inputs")
    files = {"osm": map_of(folder, 2024, []), "second_map": folder / "second.gpkg", "areas": folder / "limit.gpkg"}
    for role, file in (files | {"imagery": folder / "cut.tif"}).items():
        upload(page, role, file)
    page.reload()
    expect(page.locator("#place-name")).to_have_value("Elm Valley")
    expect(page.locator("#source-osm .files")).to_contain_text("2024.json")
    check_and(page, "Start")
    page.click("text=Change the inputs", timeout=300_000)
    page.click("[aria-label='Remove cut.tif']")
    expect(page.locator("#source-imagery .files")).to_be_empty()
    check_and(page, "Save and run")
    ends(page, "published")


def two_reviewers(page, out):
    other = page.context.browser.new_page()
    other.goto(page.url.partition("#")[0] + "#review")
    show(page, "review")
    for own, name in ((page, "Amal"), (other, "Bo")):
        own.fill("#who", name)
        own.keyboard.press("Enter")
    change = page.get_attribute("#change", "data-id")
    press(page, "e")
    press(other, "r")
    expect(page.locator("#change")).to_contain_text("rejected")
    press(page, "Enter")
    expect(page.locator("#toast")).to_contain_text("Bo changed this road")
    assert [(own.change_id, own.status) for own in read_history(out).verdicts().values()] == [(change, "rejected")]
    press(page, "Escape")
    expect(page.locator("#toast")).to_be_hidden()

    show(page, "correct")
    page.evaluate("([x, y]) => { document.getElementById('map').leaflet.setView([y, x], 0); }", list(ORIGIN + 250))
    settle(page)
    click_at(page, ORIGIN + (250, 200))
    page.click("[aria-label='Width, m']")
    page.keyboard.type("1")
    press(other, "a")
    expect(page.locator("#history")).to_contain_text("accepted a change")
    page.keyboard.type("1")
    press(page, "Enter")
    expect(page.locator("#chosen")).to_contain_text("11.0 m wide")
    page.focus("select[aria-label=Class]")
    press(page, "ArrowDown", "ArrowDown", "ArrowDown")
    assert read_history(out).last == 3
    press(page, "Enter")
    other.close()


def a_cut_connection(page, out):
    before = read_history(out).last
    page.focus("#map")
    press(page, "d")
    for point in ((150, 300), (150, 400)):
        click_at(page, ORIGIN + point)
    for key, entries in (("Enter", before + 1), ("u", before + 2)):
        page.context.set_offline(True)
        press(page, key)
        expect(page.locator("#toast")).to_contain_text("cannot be reached")
        page.context.set_offline(False)
        press(page, key)
        assert read_history(out).last == entries
    assert read_history(out).history[-1].action.of == before + 1
    press(page, "y")
    expect(page.locator("#toast")).to_be_hidden()


def test_three_years_of_a_place(visit, tmp_path):
    (served := tmp_path / "places").mkdir()
    page, out = visit(served, "--upload-limit-mb", 100), served / "elm-valley"
    first_year(page, tmp_path)
    two_reviewers(page, out)
    a_cut_connection(page, out)

    show(page, "inputs")
    upload(page, "osm", map_of(tmp_path, 2025, [((50, 0), (50, 100))]))
    check_and(page, "Save and run")
    page.click("#job >> text=Cancel")
    expect(page.locator("#job.cancelled")).to_be_visible()
    page.click("#again")
    ends(page, "published")
    assert open_run(out).manifest["corrections"] == {"applied": 3}

    show(page, "inputs")
    denser = [((x, y), (x, y + 100)) for x in (30, 70, 230, 270, 330, 370, 470) for y in (0, 100, 200, 400)]
    upload(page, "osm", map_of(tmp_path, 2026, denser))
    page.fill("#place-name", "Elm City")
    check_and(page, "Save and run")
    ends(page, "held")
    expect(page.locator("#chosen-run")).to_contain_text("moved far")
    expect(page.locator("#chosen-run")).not_to_contain_text("No figure has moved")
    page.click("text=Release this run")
    expect(page.locator("#job.published")).to_be_visible()

    show(page, "indicators")
    expect(page.locator("#as-of")).to_contain_text("Data as of 2026-06-01")
    assert page.locator("svg.trend").first.get_attribute("aria-label").count("-06-01") == 3
    assert "--" not in page.inner_text("main")
    page.select_option("#language select", "pt")
    expect(page.locator("#as-of")).to_contain_text("Dados de 2026-06-01")
    show(page, "inputs")
    page.click("text=Excluir este lugar")
    page.click("dialog >> button:text-is('Excluir')")
    expect(page.locator("main")).to_contain_text("Ainda não há cálculos aqui")
