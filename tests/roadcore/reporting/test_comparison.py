"""Places and years side by side: in the command, and in the dashboard on their parent folder."""

import numpy as np
import pytest
import shapely
from fastapi.testclient import TestClient
from typer.testing import CliRunner

import flows
from flows.cli import app
from roadcore import InputError
from roadcore.dashboard.app import create_app
from roadcore.reporting.comparison import runs_to_compare
from roadcore.store.sheets import read_csv
from roadcore.synthetic.demo import write_map
from tests.helpers import box, frame, line

ODD_NAME = "=1+1 <b>Town"


@pytest.fixture(scope="module")
def cities(tmp_path_factory):
    """Elm in 2024, then in 2020 with fewer streets, then on half of its ground; and another place."""
    folder = tmp_path_factory.mktemp("cities")

    def count(out, year, step_m, right_m=1000, **options):
        across = [line((-50, y), (1050, y)) for y in range(50, 1000, step_m)]
        lines = shapely.segmentize(np.array([*across, *(line((x, -50), (x, 1050)) for x in range(50, 1000, 100))]), 50)
        osm = write_map(folder / "map.osm", lines, [{"highway": "residential"}] * len(lines))
        osm.write_text(osm.read_text().replace("<way ", f'<way timestamp="{year}-06-01T00:00:00Z" '))
        frame([box(0, 0, right_m, 1000)]).to_file(folder / "areas.gpkg")
        options |= {"map_extent": "areas", "publishing": {"drift": 0}}
        flows.indicators(roads=osm, areas=folder / "areas.gpkg", out=folder / out, **options)

    count("elm", 2024, 100)
    count("elm", 2020, 200)
    count("elm", 2025, 100, right_m=500)
    count("other", 2024, 250, right_m=300, title=ODD_NAME, indicators={"sidewalk_m": 3})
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
    assert 'roadcore_trust{place="elm",area_id="all",name="All areas",level="check"} 1.0' in client.get("/metrics").text
    assert [client.get(f"/places/{name}/api/runs").status_code for name in ("other", "nowhere", "%2e%2e")] == [
        200,
        404,
        404,
    ]
