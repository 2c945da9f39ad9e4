import numpy as np
import pytest
import shapely
from playwright.sync_api import expect

import flows
from roadcore import open_run
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import current_plots, draw_plots
from roadcore.audit.reference import fill_plots
from roadcore.graph.polylines import left_of, unit
from roadcore.review import edits
from roadcore.review.current import current_changes, current_network
from roadcore.review.history import read_history, record, signed
from roadcore.synthetic_town import generate_town, photograph, write_raster
from tests.flows.dashboard.browsing import along, bring_into_view, click_at, drag, press, settle, show
from tests.helpers import ORIGIN, decide, frame
from tests.helpers import line as line_through

pytestmark = pytest.mark.slow

FIGURES = ("street_density", "intersection_density", "land_allocated_pct")


def across(line, width_m):
    """The two kerbs in the middle of a street."""
    middle = np.array(along(line, 0.5))
    half = left_of(unit(np.subtract(along(line, 0.55), along(line, 0.45)))) * width_m / 2
    return middle - half, middle + half


def test_a_whole_audit_of_a_town_with_planted_errors_gives_its_known_figures(visit, tmp_path):
    town = generate_town(seed=3, blocks=2)
    lines, widths = list(town.lines), list(town.widths)
    left, bottom, right, top = shapely.total_bounds(lines)
    frame([shapely.box(left - 25, bottom - 25, right + 25, top + 25)]).to_file(tmp_path / "area.gpkg")
    write_raster(tmp_path / "town.tif", photograph(town), town.grid(0.5))

    def run_on(name, lines, widths):
        """A run that counts exactly these lines, at exactly these widths, over the town's imagery."""
        frame(lines, highway="residential").to_file(tmp_path / f"{name}.gpkg")
        frame(lines, width_m=widths).to_file(tmp_path / f"{name}_widths.gpkg")
        return flows.run(
            imagery=tmp_path / "town.tif",
            osm=tmp_path / f"{name}.gpkg",
            areas=tmp_path / "area.gpkg",
            out=tmp_path / name,
            adaptation={"enabled": False},
            changes={"align": False, "propose_from": 1, "count_from": 1},
            width={"survey": tmp_path / f"{name}_widths.gpkg"},
        )

    truth = run_on("truth", lines, widths).manifest["totals"]
    centre = shapely.Point((left + right) / 2, (bottom + top) / 2)
    missing, narrow = np.argsort(shapely.distance(shapely.centroid(lines), centre))[:2]
    outer = int(np.argmax(shapely.distance(shapely.centroid(lines), centre)))
    start = np.array(lines[outer].coords[5])
    inward = unit(np.array(centre.coords[0]) - start)
    false = [shapely.LineString([start + inward * near, start + inward * far]) for near, far in ((0, 31), (31, 55))]
    planted = [(line, 3.0 if n == narrow else widths[n]) for n, line in enumerate(lines) if n != missing]
    run = run_on("planted", *zip(*planted, *((line, 7.0) for line in false), strict=True))
    assert run.manifest["totals"]["land_allocated_pct"] < 0.95 * truth["land_allocated_pct"]

    def draw_the_missing():
        press(page, "d")
        for share in (0, 0.25, 0.5, 0.75, 1):
            click_at(page, along(lines[missing], share))
        press(page, "Enter", "w")
        drag(page, *across(lines[missing], widths[missing]))

    def remove_the_false():
        click_at(page, along(false[1], 0.5))
        press(page, "c")
        expect(page.locator("#chosen")).to_contain_text("2 lines")
        press(page, "x")

    def widen_the_narrow():
        press(page, "w")
        drag(page, *across(lines[narrow], widths[narrow]))

    page = visit(run.out)
    show(page, "audit")
    page.fill("#who", "Amal")
    page.click("text=Draw 30 plots")
    page.check("text=I check the widths too")
    errors = {
        draw_the_missing: lines[missing],
        remove_the_false: shapely.union_all(false),
        widen_the_narrow: lines[narrow],
    }
    plots = current_plots(run)
    for plot in plots:
        expect(page.locator("#plot")).to_have_attribute("data-number", str(plot.number))
        settle(page)
        for mend in [mend for mend, line in errors.items() if line.buffer(9).intersects(plot.shape)]:
            bring_into_view(page, errors[mend].centroid.coords[0])
            mend()
            press(page, "Escape")
            del errors[mend]
        press(page, "n")

    assert not errors
    expect(page.locator("#progress")).to_have_text(f"Estimates from {len(plots)} of {len(plots)} plots")
    expect(page.locator(".funnel")).to_have_count(3)
    findings = audit_findings(run)
    assert findings.state == "current"
    for figure, within in zip(FIGURES, (0.002, 1e-6, 0.01), strict=True):
        assert findings.estimates[figure].estimate == pytest.approx(truth[figure], rel=within)
    assert findings.estimates["street_density"].low == findings.estimates["street_density"].high
    expect(page.locator("[data-figure=street_density] b")).to_have_text(f"{truth['street_density']:.1f}")
    assert {entry.who for entry in read_history(run.out).history} == {"Amal"}
    expect(page.locator("#toast")).to_be_hidden()  # which told of the last width
    show(page, "indicators")
    expect(page.locator(".audited")).to_have_count(3)


def test_splitting_moving_classing_and_undoing_by_hand(visit, town):
    run, page = open_run(town), visit(town)
    street = run.layer("streets").query("source == 'osm'").geometry.iloc[8]
    show(page, "correct")
    press(page, "s")
    click_at(page, along(street, 0.5))
    click_at(page, along(street, 0.25))
    page.select_option("[aria-label=Class]", "track")
    settle(page)
    (gone,) = current_network(run).removed.itertuples()
    assert (gone.corrected, gone.geometry.length) == ("class", pytest.approx(street.length / 2, abs=2))
    press(page, "u", "u")
    assert read_history(town).standing() == []

    click_at(page, along(street, 0.5))
    press(page, "m")
    corner = np.array(street.coords[len(street.coords) // 2])
    drag(page, corner, corner + (14, 14))
    press(page, "Enter")
    (moved,) = current_network(run).lines.query("corrected == 'moved'").geometry
    assert moved.distance(shapely.Point(corner + (14, 14))) < 2


def test_a_reviewer_sees_what_another_did_and_undoes_only_their_own(visit, town):
    run, page = open_run(town), visit(town)
    show(page, "review")
    first = page.get_attribute("#change", "data-id")
    page.fill("[aria-label=Comment]", "<b>clear</b> on the image")
    press(page, "Enter", "a", "k")
    decide(run, first, "rejected", signed("Bea"))
    expect(page.locator("#change")).to_contain_text("rejected")
    expect(page.locator(".entry q")).to_have_text("<b>clear</b> on the image")
    press(page, "u")
    assert current_changes(run).set_index("change_id")["status"][first] == "rejected"
    press(page, "j", "c")
    page.select_option("[aria-label='Any status']", "unsure")
    expect(page.locator("aside tr")).to_have_count(1)
    expect(page.locator("#change")).to_contain_text("can't tell")


STOPS = range(0, 601, 100)
GRID = [line_through((0, y), (600, y)) for y in STOPS] + [line_through((x, 0), (x, 600)) for x in STOPS]


def count_grid(folder, shift=0):
    names = [f"Street {number}" for number in range(len(GRID))]
    frame(shapely.transform(np.array(GRID), lambda xy: xy + shift), highway="residential", name=names).to_file(
        folder / "map.gpkg"
    )
    return flows.indicators(roads=folder / "map.gpkg", out=folder / "out")


def states(run):
    return [plot.state for plot in current_plots(run)[:2]]


def test_undo_takes_back_the_last_step_also_a_check_and_returns_there_and_redo_does_it_again(visit, tmp_path):
    run = count_grid(tmp_path)
    draw_plots(run, 6)
    page = visit(run.out)
    show(page, "audit")
    expect(page.locator("#blind")).to_be_visible()
    expect(page.locator(".locator circle")).to_be_visible()
    page.fill("#who", "Amal")
    middle = np.array(current_plots(run)[0].shape.centroid.coords[0])
    click_at(page, middle)
    press(page, "d")
    click_at(page, middle - 12)
    click_at(page, middle + 12)
    press(page, "Enter", "n", "n", "u")
    expect(page.locator("#plot")).to_have_attribute("data-number", "2")
    assert (states(run), len(read_history(run.out).standing())) == (["checked", "to check"], 1)

    press(page, "Control+z", "Control+z")
    expect(page.locator("#plot")).to_have_attribute("data-number", "1")
    assert (states(run), read_history(run.out).standing(), page.input_value("#who")) == (["to check"] * 2, [], "Amal")
    press(page, "Control+Shift+z", "y")
    assert (states(run), len(read_history(run.out).standing())) == (["checked", "to check"], 1)


def test_a_check_from_a_file_is_shown_and_is_replaced_only_when_asked_and_can_be_had_back(visit, tmp_path):
    run = count_grid(tmp_path)
    frame([*GRID, line_through((50, 0), (50, 600))]).to_file(tmp_path / "truth.gpkg")
    draw_plots(run, 6)
    fill_plots(run, tmp_path / "truth.gpkg")
    page = visit(run.out)
    show(page, "audit")
    expect(page.locator(".map-legend")).to_contain_text("checked, from a file")
    expect(page.locator(".range").first).to_contain_text("95%")
    for answer, file in (("Keep it", "truth.gpkg"), ("Replace it", None)):
        page.keyboard.press("n")
        page.click(f"dialog >> text={answer}")
        settle(page)
        assert current_plots(run)[0].check.file == file
    press(page, "u")
    assert current_plots(run)[0].check.file == "truth.gpkg"


def test_a_street_is_found_by_name_and_given_typed_widths_and_unmatched_corrections_are_mended_or_retired(
    visit, tmp_path
):
    streets = count_grid(tmp_path).layer("streets")
    for y in (100, 400):
        record(tmp_path / "out", [edits.remove(streets[streets.intersects(line_through((250, y - 1), (250, y + 1)))])])
    run = count_grid(tmp_path, 8)
    page = visit(run.out)
    show(page, "correct")
    expect(page.locator(".unmatched")).to_have_count(2)
    page.locator("text=Go there").first.click()
    settle(page)
    click_at(page, ORIGIN + (250, 108))
    page.click("button:text-is('Mend')")
    expect(page.locator(".unmatched")).to_have_count(1)
    page.click("button:text-is('Retire')")
    expect(page.locator("#unmatched")).to_contain_text("applied: 1.")

    page.fill("[aria-label=Search]", "STREET 5")
    press(page, "Enter")
    page.wait_for_function(
        f"() => Math.abs(document.getElementById('map').leaflet.getCenter().lat - {ORIGIN[1] + 508}) < 5"
    )
    settle(page)
    click_at(page, ORIGIN + (350, 508))
    for label, typed in (("Width, m", "6,5"), ("Right of way, m", "14 m")):
        page.fill(f"[aria-label='{label}']", typed)
        press(page, "Enter")
    (street,) = current_network(run).lines.query("corrected == 'width,right_of_way'").itertuples()
    assert (street.name, street.width_m, street.right_of_way_m) == ("Street 5", 6.5, 14)


def test_a_proposal_is_edited_where_it_is_reviewed_and_one_undo_takes_that_back(visit, town):
    run, page = open_run(town), visit(town)
    show(page, "review")
    before = current_changes(run).set_index("change_id")
    proposed = before.geometry[page.get_attribute("#change", "data-id")]
    press(page, "e")
    end = np.array(proposed.coords[0])
    drag(page, end, end + (9, 9))
    press(page, "Enter")
    (traced,) = current_changes(run).query("source == 'traced'").geometry
    assert shapely.Point(traced.coords[0]).distance(shapely.Point(end + (9, 9))) < 2
    press(page, "u")
    assert current_changes(run).set_index("change_id")["status"].equals(before["status"])


def test_a_double_click_or_a_held_key_judges_one_plot_and_one_change(visit, town):
    run = open_run(town)
    draw_plots(run, 6)
    page = visit(town)
    show(page, "audit")
    page.get_by_role("button", name="Plot is right").dblclick(delay=150)
    settle(page)
    assert [plot.number for plot in audit_findings(run).checked] == [1]
    for _ in range(3):
        page.keyboard.down("n")
        settle(page)
    page.keyboard.up("n")
    assert [plot.number for plot in audit_findings(run).checked] == [1, 2]

    show(page, "review")
    page.get_by_role("button", name="Accept").dblclick(delay=150)
    settle(page)
    assert read_history(run.out).last == 1
    expect(page.locator("#exported")).to_have_text("Export 1 accepted")
