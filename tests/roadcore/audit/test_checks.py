"""What makes a plot checked, taking checks back, areas' own estimates, and the estimate as the headline."""

import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from fastapi.testclient import TestClient

import flows
from flows.dashboard.app import create_app
from roadcore import InputError, open_run
from roadcore.audit.checks import confirm_plot
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import current_plots, draw_plots
from roadcore.audit.reference import export_plots, fill_plots
from roadcore.notes import collecting
from roadcore.reporting.summary import judged_table
from roadcore.review import edits
from roadcore.review.current import current_network
from roadcore.review.history import record
from tests.helpers import box, frame, grid_of, line, write_tif
from tests.release.record import invoke

STOPS = range(0, 1201, 100)
TRUTH = [line((0, y), (1200, y)) for y in STOPS] + [line((x, 0), (x, 1200)) for x in STOPS]
MAPPED = TRUTH[:-6] + TRUTH[-5:-4] + TRUTH[-3:-2] + TRUTH[-1:]
"""It lacks three streets, all in the east."""
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("checks")]


def count(folder, roads="map.gpkg", **options):
    job = {"areas": folder / "halves.gpkg", "map_extent": "areas", "publishing": {"drift": 0}} | options
    return flows.indicators(roads=folder / roads, out=folder / "out", **job)


@pytest.fixture(scope="module")
def _counted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checks")
    frame([box(-50, -50, 650, 1250), box(650, -50, 1250, 1250)], name=["West", "East"]).to_file(folder / "halves.gpkg")
    frame(TRUTH, highway="residential").to_file(folder / "truth.gpkg")
    frame(MAPPED, highway="residential").to_file(folder / "map.gpkg")
    count(folder)
    return folder


@pytest.fixture
def place(_counted, tmp_path):
    return shutil.copytree(_counted, tmp_path / "place", symlinks=True)


@pytest.fixture
def run(place):
    return open_run(place / "out")


def total(run):
    return judged_table(run, "indicators_total").iloc[0]


def edit_layer(file, layer, change):
    change(gpd.read_file(file, layer=layer)).to_file(file, layer=layer)


def with_a_street_on(plot):
    """An edit that adds a short street in the middle of a plot."""
    x, y = plot.shape.representative_point().coords[0]
    return lambda lines: pd.concat([lines, frame([shapely.LineString([(x - 9, y - 7), (x + 9, y + 7)])])])


def checked(run):
    return [plot.number for plot in audit_findings(run).checked]


def test_a_plot_is_checked_by_its_own_tick_or_its_own_edit_and_can_be_taken_back(place, run):
    draw_plots(run, 8)
    export_plots(run, file := place / "plots.gpkg")
    with pytest.raises(InputError, match="neither a tick nor an edit"):
        fill_plots(run, file)

    edit_layer(file, "plot_streets", with_a_street_on(current_plots(run)[4]))
    assert (fill_plots(run, file), checked(run)) == (1, [5])
    edit_layer(file, "plots", lambda plots: plots.assign(checked=plots["plot"] <= 2))
    with collecting() as notes:
        fill_plots(run, file)
    assert (checked(run), any("(3, 4, 6, 7" in note.text for note in notes)) == ([1, 2, 5], True)
    assert "Took back 1 check" in invoke("audit", run.out, "--take-back", 2)
    invoke("audit", run.out, "--take-back", "plots.gpkg")
    assert checked(run) == []


@pytest.mark.parametrize("name", ["alone.gpkg", "alone.geojson", "alone.shp"])
@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_the_exported_streets_alone_check_only_the_plots_where_they_were_edited(place, run, name):
    draw_plots(run, 8)
    export_plots(run, place / "plots.gpkg")
    draw_plots(run, 12)
    lines, plot = gpd.read_file(place / "plots.gpkg", layer="plot_streets"), current_plots(run)[2]
    lines.to_crs(4326).to_file(place / name)
    with pytest.raises(InputError, match="neither a tick nor an edit"):
        fill_plots(run, place / name)
    with_a_street_on(plot)(lines).to_crs(4326).to_file(place / name)
    assert (fill_plots(run, place / name), checked(run)) == (1, [3])
    assert audit_findings(run).known.widths == 0


@pytest.mark.parametrize("edit", [{"width_m": 12.0}, {"highway": "service"}, {"right_of_way_m": 15.0}, None], ids=str)
def test_a_width_a_class_or_a_deletion_is_an_edit(place, run, edit):
    draw_plots(run, 8)
    export_plots(run, file := place / "plots.gpkg")
    lines, plots = gpd.read_file(file, layer="plot_streets"), current_plots(run)
    first = lines.intersection(plots[0].shape).length.idxmax()
    under = [plot.number for plot in plots if plot.shape.intersection(lines.geometry[first]).length > 2]
    edited = pd.concat([lines.drop(first), *([lines.loc[[first]].assign(**edit)] if edit else [])])
    edited.to_file(file, layer="plot_streets")
    fill_plots(run, file)
    assert checked(run) == under


def test_an_unedited_export_replaces_no_check_after_a_correction_or_a_new_run(place, run):
    draw_plots(run, 8)
    export_plots(run, file := place / "plots.gpkg")
    streets, plot = current_network(run).lines, current_plots(run)[0]
    record(run.out, [edits.remove(streets[streets.intersects(plot.shape)])])
    confirm_plot(run, 1)
    for keep_runs in (9, 1, 1):
        with pytest.raises(InputError, match="nothing was stored"):
            fill_plots(open_run(place / "out"), file)
        count(place, "truth.gpkg", publishing={"drift": 0, "keep_runs": keep_runs})


def test_the_counted_map_is_no_reference_in_any_format_or_with_one_edit(place, run):
    draw_plots(run, 30)
    own = gpd.read_file(place / "map.gpkg")
    own.to_crs(4326).to_file(place / "copy.geojson", COORDINATE_PRECISION=6)
    for source in (place / "map.gpkg", place / "copy.geojson", f"{run.path / 'roads.gpkg'}#streets"):
        with pytest.raises(InputError, match="very streets that the run counted"):
            fill_plots(run, source)
    with_a_street_on(current_plots(run)[6])(own).fillna({"highway": "residential"}).to_file(place / "edited.gpkg")
    assert (fill_plots(run, place / "edited.gpkg"), checked(run)) == (1, [7])
    assert fill_plots(run, place / "truth.gpkg") == 29


def test_plots_that_alone_were_mended_in_the_map_bear_nothing_out(place, run):
    draw_plots(run, 30)
    fill_plots(run, place / "truth.gpkg")
    on_plots = frame(TRUTH).clip(shapely.union_all([plot.shape for plot in current_plots(run)])).explode()
    frame([*MAPPED, *on_plots.geometry[on_plots.length > 0]], highway="residential").to_file(place / "mended.gpkg")
    mended, whole = total(count(place, "mended.gpkg")), total(count(place, "truth.gpkg"))
    assert (mended["audit_state"], mended["street_density_trust"]) == ("incomplete", "check")
    assert (whole["audit_state"], whole["street_density_trust"]) == ("current", "good")


def test_a_check_does_not_bear_out_a_right_of_way_that_failed_its_tests(place):
    frame(MAPPED, right_of_way_m=7.5).to_file(place / "kerbs.gpkg")
    run = count(place, width={"right_of_way": place / "kerbs.gpkg"})
    draw_plots(run, 5)
    for number in range(1, 6):
        confirm_plot(run, number)
    assert (run.manifest["totals"]["misfit_share"] > 0.9, audit_findings(run).known.rights_of_way) == (True, 0)


def test_a_check_against_a_blank_screen_bears_nothing_out_until_there_is_imagery(place, run):
    draw_plots(run, 5)
    for number in range(1, 6):
        confirm_plot(run, number)
    assert (total(run)["audit_state"], "without imagery" in total(run)["audit_note"]) == ("incomplete", True)

    picture = np.random.default_rng(0).integers(60, 200, (3, 900, 900), np.uint8)
    write_tif(place / "air.tif", picture, transform=grid_of(900, 900, 1.4).transform())
    assert "Kept a picture of 5 plots" in invoke("audit", run.out, "--imagery", place / "air.tif")
    x, y = current_plots(run)[0].shape.centroid.coords[0]
    client = TestClient(create_app(run.out), base_url="http://localhost")
    tile = client.get(f"/api/runs/latest/tiles/imagery/2/{x // 64:.0f}/{-y // 64:.0f}")
    assert len(tile.content) > 5000
    for number in range(1, 6):
        confirm_plot(run, number)
    assert total(run)["audit_state"] == "current"


@pytest.mark.parametrize("version", [1, 2])
def test_an_undated_map_that_moves_away_from_the_checks_puts_them_out_of_date(place, run, version):
    draw_plots(run, 12)
    export_plots(run, file := place / "plots.gpkg")
    edit_layer(file, "plots", lambda plots: plots.assign(checked=True))
    fill_plots(run, file)
    if version == 1:
        stored = json.loads((run.out / "audit.json").read_bytes())
        later = ("is_blind", "is_unticked", "mapped_m", "sample", "places")
        lists = {
            name: [{k: v for k, v in own.items() if k not in later} for own in stored[name]]
            for name in ("samples", "draws", "checks")
        }
        (run.out / "audit.json").write_text(json.dumps({"format_version": 1} | lists))
    assert count(place, title="Unchanged").manifest["totals"]["audit_state"] == "current"
    grown = count(place, "truth.gpkg").manifest["totals"]
    assert (grown["audit_state"], grown["trust"]) == ("out of date", "check")
    assert "Quote the estimate" not in grown["trust_reason"]


def test_plots_are_drawn_for_an_area_which_then_has_its_own_estimate(place, run):
    invoke("audit", run.out, "--plots", 12, "--area", "east", "--reference", place / "truth.gpkg")
    assert all(plot.shape.intersects(box(651, -50, 1250, 1250)) for plot in current_plots(run))
    west, east = (row for _, row in count(place).table().iterrows())
    assert (np.isnan(west["street_density_estimate"]), east["audit_plots"]) == (True, 12)
    truth = (13 * 0.55 + 6 * 1.2) / 0.78
    assert east["street_density"] < east["street_density_estimate_low"] < truth < east["street_density_estimate_high"]
    assert audit_findings(run).estimates["street_density"] is None  # the west had no chance of being drawn

    invoke("audit", run.out, "--plots", 10, "--reference", place / "truth.gpkg")
    assert audit_findings(run).estimates["street_density"].estimate == pytest.approx(31.2 / 1.69, rel=0.05)
    assert audit_findings(run).state == "current"
    with pytest.raises(InputError, match="has West, East"):
        draw_plots(run, 5, areas=["North"])


def test_rights_of_way_from_wall_to_wall_earn_land_its_trust(place, run):
    frame(MAPPED, highway="residential", right_of_way_m=11.5).to_file(place / "walls.gpkg")
    draw_plots(run, 100)
    fill_plots(run, place / "walls.gpkg")
    audited = count(place).manifest["totals"]
    assert (audited["land_allocated_trust"], audited["audit_right_of_way_share"]) == ("good", 1)

    frame(MAPPED, highway="residential", right_of_way_m=20).to_file(place / "walls.gpkg")
    fill_plots(run, place / "walls.gpkg")
    assert (total(run)["land_allocated_trust"], total(run)["street_density_trust"]) == ("poor", "good")


def test_a_reviewers_rights_of_way_reach_the_next_run_and_teach_it_the_allowance(place, run):
    record(run.out, [edits.give_right_of_way(current_network(run).lines.iloc[:10], 18)])
    streets = count(place).layer("streets")
    assert streets["right_of_way_source"].value_counts()["given"] == 10
    assert streets["land_width_m"].to_numpy() == pytest.approx(18)


def test_the_estimate_leads_wherever_people_look_and_stored_columns_keep_their_meaning(place, run):
    other = flows.indicators(roads=place / "truth.gpkg", out=place / "other")
    invoke("audit", run.out, "--plots", 100, "--reference", place / "truth.gpkg")
    counted, estimate = run.manifest["totals"]["street_density"], 31.2 / 1.69
    (report,) = run.out.glob("reports/*/report.html")
    page = report.read_text("utf-8")
    assert f"Street density\n  <b>{estimate:.1f}</b>" in page
    assert ("no overall score" in page, "Quote the estimate" in page) == (False, False)

    assert f"{estimate:.1f}" in invoke("compare", run.out, other.out, "--out", place / "compared")
    assert f"{estimate:.1f} to {estimate:.1f}" in (place / "compared/comparison.html").read_text("utf-8")
    assert counted in pd.read_csv(place / "compared/comparison.csv")["street_density"].tolist()
    sheets = pd.read_excel(report.with_name("indicators.xlsx"), None, engine="openpyxl")
    assert sheets["Ranking"]["Streets, km per km²"].iloc[-1] == pytest.approx(estimate, rel=1e-3)
    assert sheets["All areas"]["street_density"].iloc[0] == pytest.approx(counted)

    client = TestClient(create_app(run.out), base_url="http://localhost")
    assert client.get("/api/indicators").json()["total"]["street_density"] == pytest.approx(counted)
    assert f'roadcore_street_density{{area_id="all",name="All areas"}} {estimate:.2f}' in client.get("/metrics").text


def test_ends_that_mending_leaves_apart_are_told_of(place, run):
    frame([*MAPPED, line((707, 50), (707, 50.1), (792, 50)), line((700, 0), (700, 1200))]).to_file(place / "loose.gpkg")
    draw_plots(run, 100)
    with collecting() as notes:
        fill_plots(run, place / "loose.gpkg")
    assert any("nearly meet" in note.text for note in notes)
