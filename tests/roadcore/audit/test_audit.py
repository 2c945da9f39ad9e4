import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import flows
from roadcore import InputError, open_run
from roadcore.audit.checks import confirm_plot
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import current_plots, draw_plots
from roadcore.audit.reference import export_plots, fill_plots
from roadcore.errors import StaleError
from roadcore.notes import collecting
from roadcore.reporting.summary import judged_table
from roadcore.review import edits
from roadcore.review.current import current_network
from roadcore.review.history import record
from roadcore.synthetic_town import generate_town, photograph, write_raster
from tests.helpers import box, frame
from tests.release.record import invoke

TOWN = generate_town(blocks=7)
FIGURES = ("street_density", "intersection_density", "land_allocated_pct")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("audit")]


def count(folder, roads, out="out", **options):
    job = {"areas": folder / "area.gpkg", "map_extent": "areas", "publishing": {"drift": 0}} | options
    return flows.indicators(roads=folder / roads, out=folder / out, **job)


@pytest.fixture(scope="module")
def _place(tmp_path_factory):
    folder = tmp_path_factory.mktemp("place")
    frame([box(70, 70, TOWN.side_m - 70, TOWN.side_m - 70)]).to_file(folder / "area.gpkg")
    frame(TOWN.lines, highway="residential").to_file(folder / "truth.gpkg")
    frame(TOWN.lines[np.arange(len(TOWN.lines)) % 4 > 0], highway="residential").to_file(folder / "map.gpkg")
    count(folder, "map.gpkg")
    count(folder, "truth.gpkg", "true")
    return folder


@pytest.fixture
def place(_place, tmp_path):
    """A town whose map lacks a quarter of its streets, counted in `out`, and its true figures in `true`."""
    return shutil.copytree(_place, tmp_path / "place", symlinks=True)


def notes_of(action, *arguments):
    with collecting() as notes:
        action(*arguments)
    return " ".join(note.text for note in notes)


def test_the_commands_draw_fill_and_estimate_and_later_calls_add_more(place):
    out, truth = place / "out", open_run(place / "true").manifest["totals"]
    empty = json.loads(invoke("audit", out, "--plots", 20, "--seed", 4, "--json"))
    assert empty["street_density"] == {"counted": open_run(out).manifest["totals"]["street_density"]} | dict.fromkeys(
        ("estimate", "low", "high")
    )
    first = [plot.place for plot in current_plots(open_run(out))]
    invoke("audit", out, "--reference", place / "truth.gpkg")
    found = json.loads(invoke("audit", out, "--json"))
    for figure in FIGURES:
        assert found[figure]["low"] < truth[figure] < found[figure]["high"]
        assert abs(found[figure]["estimate"] - truth[figure]) < abs(found[figure]["counted"] - truth[figure])
    (report,) = out.glob("reports/*/report.html")
    assert f"<b>{found['street_density']['estimate']:.1f}</b>" in report.read_text("utf-8")

    assert "cover all of it" in invoke("audit", out, "--plots", 500, "--reference", place / "truth.gpkg")
    assert [plot.place for plot in current_plots(open_run(out))][:20] == first
    for figure, interval in audit_findings(open_run(out)).estimates.items():
        assert interval.estimate == pytest.approx(truth[figure], rel=1e-3)


def test_a_later_run_carries_the_estimates_and_is_judged_by_them(place, whole_runs):
    run = open_run(place / "out")
    draw_plots(run, 45)
    fill_plots(run, place / "truth.gpkg")
    live, stored = judged_table(run, "indicators_total").iloc[0], count(place, "map.gpkg").manifest["totals"]
    assert stored["street_density_estimate"] == live["street_density_estimate"]
    assert stored["street_density_trust"] == live["street_density_trust"] == "poor"
    assert "Quote the estimate" in stored["trust_reason"]

    mended = count(place, "truth.gpkg")
    assert mended.table()[["street_density_trust", "land_allocated_trust"]].iloc[0].tolist() == ["good", "check"]
    assert open_run(place / "true").table()["street_density_trust"][0] == "check"


def test_correcting_the_plots_does_not_hide_the_errors_of_the_rest(place):
    run = open_run(place / "out")
    draw_plots(run, 15)
    plots, streets = current_plots(run), current_network(run).lines
    false = streets[streets.intersects(shapely.union_all([plot.shape.centroid.buffer(25) for plot in plots]))]
    record(run.out, [edits.remove(false)])
    for plot in plots:
        confirm_plot(run, plot.number)
    before, later = audit_findings(run).estimates["street_density"], count(place, "map.gpkg")
    assert audit_findings(later).estimates["street_density"] == pytest.approx(before)
    assert before.estimate < 0.85 * later.manifest["totals"]["street_density"]


def test_a_plot_that_is_corrected_after_its_check_is_out_of_date_and_a_stale_check_is_refused(place):
    run = open_run(place / "out")
    draw_plots(run, 6)
    for plot in current_plots(run):
        confirm_plot(run, plot.number)
    streets = current_network(run).lines
    plot = max(current_plots(run), key=lambda plot: streets.clip(plot.shape).length.sum())
    record(run.out, [edits.remove(streets[streets.intersects(plot.shape)])])
    assert "corrected since" in audit_findings(run).out_of_date[0]
    with pytest.raises(StaleError):
        confirm_plot(run, plot.number, seen=(0, 6))
    confirm_plot(run, plot.number, seen=(1, 6))
    assert current_plots(run)[plot.number - 1].state == "checked"


def test_new_imagery_or_more_ground_puts_an_audit_out_of_date_and_other_settings_do_not(town):
    run, config, true_town = open_run(town), town / "inputs/demo.toml", generate_town(blocks=4)
    frame(true_town.lines).to_file(town / "truth.gpkg")
    draw_plots(run, 8)
    fill_plots(run, town / "truth.gpkg")
    assert flows.run(config, centerline={"method": "thinning"}).manifest["totals"]["audit_state"] == "current"
    write_raster(town / "inputs/imagery.tif", photograph(true_town) // 8 * 7, true_town.grid(0.5))
    frame([shapely.box(*true_town.grid(1).bounds())]).to_file(town / "wider.gpkg")
    later = flows.run(config, areas=town / "wider.gpkg", publishing={"drift": 0})
    totals = later.manifest["totals"]
    assert (totals["audit_state"], totals["trust"]) == ("out of date", "check")
    assert "imagery has changed" in totals["audit_note"]
    assert "added after the plots" in totals["audit_note"]
    assert "starts afresh" in notes_of(draw_plots, later, 8)
    fill_plots(later, town / "truth.gpkg")
    assert audit_findings(later).out_of_date == ()


def test_plots_go_to_a_gis_and_come_back_with_their_widths(place):
    run, file = open_run(place / "out"), place / "plots.gpkg"
    draw_plots(run, 8)
    export_plots(run, file)
    with pytest.raises(InputError, match="may hold your work"):
        export_plots(run, file)
    plots, lines = (gpd.read_file(file, layer=name) for name in ("plots", "plot_streets"))
    plots.assign(checked=plots["plot"] <= 6).to_file(file, layer="plots")
    pd.concat([lines, frame(TOWN.lines[::4], width_m=9.0)]).to_file(file, layer="plot_streets")
    assert fill_plots(run, file) >= 6
    returned = audit_findings(run)
    assert 0.05 < returned.known.widths < 0.6

    true_run = open_run(place / "true")
    shutil.copy(run.out / "audit.json", true_run.out)
    errors = (
        audit_findings(true_run).estimates["street_density"].estimate - true_run.manifest["totals"]["street_density"]
    )
    assert errors == pytest.approx(0, abs=0.01)


def test_plots_that_a_reference_does_not_reach_are_not_taken_for_empty(place, monkeypatch):
    monkeypatch.setattr("roadcore.audit.reference._BUSY_M", 60)  # the town's plots are small
    run, west = open_run(place / "out"), box(0, 0, 300, TOWN.side_m)
    draw_plots(run, 30)
    frame(TOWN.lines).clip(west).to_file(place / "west.gpkg")
    assert "stay as they were" in notes_of(fill_plots, run, place / "west.gpkg")
    assert "passed over" in audit_findings(run).doubts[0]
    frame(shapely.transform(TOWN.lines, lambda xy: xy + 9000)).to_file(place / "elsewhere.gpkg")
    with pytest.raises(InputError, match="no roads in the area"):
        fill_plots(run, place / "elsewhere.gpkg")


def test_ends_that_stop_just_short_are_mended_and_told_of(place):
    run = open_run(place / "out")
    with pytest.raises(InputError, match="--plots 30"):
        fill_plots(run, place / "truth.gpkg")
    draw_plots(run, 10)
    frame([shapely.ops.substring(line, 1.5, line.length) for line in TOWN.lines]).to_file(place / "loose.gpkg")
    assert "Mended, within 2 m" in notes_of(fill_plots, run, place / "loose.gpkg")
