import json
import re

import openpyxl

import flows

NAME = '=1+1 <img src=x onerror="alert(1)">'


def test_the_report_stands_alone_and_names_stay_text(town):
    districts = town / "inputs/districts.geojson"
    districts.write_text(districts.read_text().replace('"Synthetic north-west"', json.dumps(NAME)))
    run = flows.run(town / "inputs/demo.toml")
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "&lt;img src=x" in page
    assert "<img src=x" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert str(town) not in page
    assert not re.search(r"\bnan\b", re.sub(r"base64,[^\"]*", "", page))
    for words in (
        "Ranking",
        "Against run",
        "The map alone",
        "Street widths",
        "Method",
        "Limits",
        "OpenStreetMap contributors",
        "Rules passed",
    ):
        assert words in page
    assert f"{run.manifest['totals']['urban_form_score']:.1f}" in page
    cell = openpyxl.load_workbook(run.path / "indicators.xlsx")["Areas"]["B2"]
    assert (cell.value, cell.data_type) == (NAME, "s")
    assert json.loads((run.path / "areas.geojson").read_bytes())["features"][0]["properties"]["name"] == NAME


def test_the_three_networks_stand_side_by_side(town_run):
    totals = town_run.table("indicators_by_source").query("area_id == 'all'").set_index("network")["share_of_street_km"]
    assert totals["both"] == 1
    assert 0.85 < totals["osm"] < 0.97 < totals["imagery"] < 1.03
