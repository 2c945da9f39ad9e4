"""Places and years side by side: in the command, and in the dashboard on their parent folder."""

import re

import pytest
import shapely
from fastapi.testclient import TestClient
from typer.testing import CliRunner

import flows
from flows.cli import app
from flows.dashboard.app import create_app
from roadcore import InputError
from roadcore.audit.plots import draw_plots
from roadcore.audit.reference import fill_plots
from roadcore.reporting.comparison import comparison_table, runs_to_compare, write_comparison
from roadcore.store.layers import read_csv
from roadcore.synthetic_town import write_map
from tests.helpers import box, frame, line

ODD_NAME = "=1+1 <b>Town"


def grid_of_streets(folder, step_m):
    across = [line((-50, y), (1050, y)) for y in range(50, 1000, step_m)]
    lines = shapely.get_parts(shapely.union_all([*across, *(line((x, -50), (x, 1050)) for x in range(50, 1000, 100))]))
    return write_map(folder / f"{step_m}.osm", lines, [{"highway": "residential"}] * len(lines))


def counted(folder, out, year, step_m, right_m=1000, **options):
    osm = grid_of_streets(folder, step_m)
    if year:
        osm.write_text(osm.read_text().replace("<way ", f'<way timestamp="{year}-06-01T00:00:00Z" '))
    frame([box(0, 0, right_m, 1000)]).to_file(folder / "areas.gpkg")
    options |= {"map_extent": "areas", "publishing": {"drift": 0}}
    return flows.indicators(roads=osm, areas=folder / "areas.gpkg", out=folder / out, **options)


@pytest.fixture(scope="module")
def cities(tmp_path_factory):
    """Elm in 2024, then in 2020 with fewer streets, then on half of its ground; and another place."""
    folder = tmp_path_factory.mktemp("cities")
    counted(folder, "elm", 2024, 100)
    counted(folder, "elm", 2020, 200)
    counted(folder, "elm", 2025, 100, right_m=500)
    counted(folder, "other", 2024, 250, right_m=300, title=ODD_NAME, indicators={"sidewalk_m": 3})
    return folder


def test_compare_orders_by_the_datas_dates_and_gives_change_only_on_the_same_ground(cities, tmp_path):
    said = CliRunner().invoke(app, ["compare", str(cities), "--all-runs", "--out", str(tmp_path)]).stdout
    table, page = read_csv(tmp_path / "comparison.csv"), (tmp_path / "comparison.html").read_text(encoding="utf-8")
    assert table[["place", "data_date", "trust"]].to_numpy().tolist() == [
        ["Elm", "2020-06-01", "check"],
        ["Elm", "2024-06-01", "check"],
        ["Elm", "2025-06-01", "check"],
        [ODD_NAME, "2024-06-01", "check"],
    ]
    assert table["street_density_change"].fillna(0).tolist() == pytest.approx([0, 5, 0, 0], abs=0.01)
    assert "the same settings for sidewalk_m" in said
    assert ("different rules" in page, "(+5.0)" in page, "<b>Town" in page) == (True, True, False)
    assert ",=1+1" not in "," + (tmp_path / "comparison.csv").read_text(encoding="utf-8").replace("\n", ",")


def test_a_count_is_subtracted_from_a_count_and_an_estimate_from_an_estimate(tmp_path):
    def audit(run, step_m):
        draw_plots(run, 1000)
        fill_plots(run, grid_of_streets(tmp_path, step_m))

    def compared():
        write_comparison(runs, tmp_path)
        page = (tmp_path / "comparison.html").read_text(encoding="utf-8")
        return read_csv(tmp_path / "comparison.csv").iloc[1], re.findall(r"\(([+−-][\d.]+)\)", page)

    runs = [counted(tmp_path, "a", 2020, 125), counted(tmp_path, "b", 2024, 100)]
    audit(runs[1], 112)  # nine streets run across, of which the map has ten
    row, shown = compared()
    assert (row["street_density_change"], shown[1], len(shown)) == (pytest.approx(2, abs=0.01), "+2.0", 3)
    audit(runs[0], 140)
    row, shown = compared()
    assert (row["street_density_estimate_change"], len(shown)) == (pytest.approx(2, abs=0.01), 6)


def test_the_reports_change_is_between_dates_of_data_however_often_it_is_run(reports, tmp_path):
    def change_in(run):
        page = (run.path / "report.html").read_text(encoding="utf-8")
        return page.partition("Change over time")[2].partition("</section>")[0]

    counted(tmp_path, "out", 2020, 200)
    counted(tmp_path, "out", 2022, 100, indicators={"sidewalk_m": 3})
    first, again = (change_in(counted(tmp_path, "out", 2024, 100)) for _ in range(2))
    assert (first, "2020" in first, "2024" in first, "+5.00" in first) == (again, True, True, True)
    assert [change_in(counted(tmp_path, "undated", None, step_m)) for step_m in (200, 100)] == ["", ""]
    table = comparison_table(runs_to_compare([tmp_path / "out"], every_run=True))
    assert table["street_density_change"].fillna(-1).tolist() == pytest.approx([-1, -1, 5, 5], abs=0.01)


def test_one_run_is_no_comparison(cities):
    assert len(runs_to_compare([cities])) == 2
    with pytest.raises(InputError, match="only one run"):
        runs_to_compare([cities / "elm", cities / "elm/latest"])


def test_a_dashboard_on_the_parent_lists_its_places_and_serves_each(cities):
    client = TestClient(create_app(cities), base_url="http://localhost")
    listed = [(place["folder"], place["name"], place["total"]["trust"]) for place in client.get("/api/places").json()]
    assert listed == [("elm", "Elm", "check"), ("other", ODD_NAME, "check")]
    trend = [(row["data_date"][:4], row["ground"]) for row in client.get("/places/elm/api/trends").json()]
    assert trend == [("2020", 1), ("2024", 1), ("2025", 2)]
    assert 'roadcore_trust{area_id="all",level="check",name="All areas",place="elm"} 1.0' in client.get("/metrics").text
    assert [client.get(f"/places/{name}/api/runs").status_code for name in ("other", "nowhere", "%2e%2e")] == [
        200,
        404,
        404,
    ]
