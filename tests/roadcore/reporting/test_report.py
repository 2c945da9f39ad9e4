import base64
import json
import re
import shutil

import openpyxl

import flows
from roadcore import Run
from roadcore.indicators.trust.verdicts import with_ranked
from roadcore.reporting.report import write_report
from roadcore.reporting.summary import in_rank_order, judged_table, written_summary
from roadcore.store.files import write_json

NAME = '=1+1 <img src=x onerror="alert(1)">'


def test_the_report_stands_alone_and_names_stay_text(town, whole_runs):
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
        "The map alone",
        "Street widths",
        "Method",
        "Limits",
        "OpenStreetMap contributors",
    ):
        assert words in page
    assert "Rules passed" in (run.path / "log.html").read_text(encoding="utf-8")
    assert f"{run.manifest['totals']['urban_form_score']:.1f}" in page
    cell = openpyxl.load_workbook(run.path / "indicators.xlsx")["Areas"]["B2"]
    assert (cell.value, cell.data_type) == (NAME, "s")
    assert json.loads((run.path / "areas.geojson").read_bytes())["features"][0]["properties"]["name"] == NAME


def test_the_three_networks_stand_side_by_side(town_run):
    totals = town_run.table("indicators_by_source").query("area_id == 'all'").set_index("network")["share_of_street_km"]
    assert totals["both"] == 1
    assert 0.85 < totals["osm"] < 0.97 < totals["imagery"] < 1.03


def test_the_first_page_has_the_place_a_summary_and_each_figures_trust(town_run):
    first_page = (town_run.path / "report.html").read_text(encoding="utf-8").partition("<h2>")[0]
    best = town_run.table().sort_values("urban_form_score").iloc[-1]
    assert "<h1>Synthetic demo town</h1>" in first_page
    assert f"{best['name']} scores highest ({best['urban_form_score']:.1f})" in first_page
    assert first_page.count("Trust: <span") == 4
    drawing = base64.b64decode(re.search(r"svg\+xml;base64,([^\"]*)", first_page)[1]).decode()
    assert all(words in drawing for words in ("north-west", "100 m; north is up", "moderately solid (60+)"))


def test_a_poor_area_is_never_ranked_or_quoted(town_run):
    table = judged_table(town_run)
    table.loc[0, ["urban_form_score", "trust", "name"]] = 99.0, "poor", "Cloudy"
    table = with_ranked(table)
    assert in_rank_order(table)[["name", "rank"]].fillna(0).to_numpy().tolist()[-1] == ["Cloudy", 0]
    summary = " ".join(written_summary(judged_table(town_run, "indicators_total").iloc[0], table))
    assert ("Cloudy" in summary, "poor for 1 of the 4 areas" in summary) == (False, True)


def test_the_workbook_opens_on_the_warnings_and_has_plain_headings(town_run, tmp_path):
    run = Run(shutil.copytree(town_run.path, tmp_path / "runs" / town_run.id))
    write_json(run.path / "manifest.json", run.manifest | {"warnings": ["Mind the gap."]})
    write_report(run, tmp_path)
    summary, ranking = openpyxl.load_workbook(tmp_path / "indicators.xlsx").worksheets[:2]
    assert ("Warning", "Mind the gap.") in [row[:2] for row in summary.values]
    headings = [cell.value for cell in ranking[1]]
    assert headings[:5] == ["Rank", "Area", "Urban form score", "Band", "Trust"]
    assert not any("_" in heading for heading in headings)
