import geopandas as gpd
import pandas as pd
import pytest
import shapely

import flows
from roadcore import InputError
from roadcore.geo import WGS84
from roadcore.indicators.table import with_scores
from roadcore.settings import Indicators
from tests.countries import Site, write_osm

SITE = Site()
EDITION_2018 = {"street_floor": 10, "land_range_pct": (0, 30)}


def test_it_is_short_and_rounded_and_withholds_what_is_unreliable(tmp_path, reports):
    shapes = [shapely.Polygon(SITE.ring(*edges).points) for edges in ((0, 0, 500, 600), (500, 0, 5000, 600))]
    areas = gpd.GeoDataFrame({"name": ["Whole", "Sliver"], "population": [1234, 99]}, geometry=shapes, crs=WGS84)
    run = flows.indicators(roads=write_osm(tmp_path / "town.osm", SITE.streets()), areas=areas, out=tmp_path)
    table = pd.read_csv(run.path / "summary.csv", dtype=str).set_index("name")
    assert table.index.tolist() == ["Whole", "Sliver", "All areas"]
    assert len(table.columns) < 16
    assert table.loc["Whole", ["area_km2", "population", "trust"]].tolist() == ["0.3", "1234", "check"]
    assert float(table.loc["Whole", "urban_form_score"]) == round(run.table()["urban_form_score"][0], 1)
    assert run.table()["urban_form_score"].notna().all()
    assert table.loc["Sliver", ["street_density", "land_allocated_pct", "urban_form_score", "band"]].isna().all()
    assert "cover only 3%" in table.loc["Sliver", "note"]


def test_settings_give_the_scores_that_were_published_for_torreon():
    figures = pd.DataFrame({"street_density": [16.27], "land_allocated_pct": [23.0], "intersection_density": [100.0]})
    scores = with_scores(figures, Indicators(**EDITION_2018)).iloc[0]
    assert [round(scores[f"{name}_score"], 1) for name in ("street_density", "land_allocated")] == [62.7, 76.7]


@pytest.mark.parametrize(
    ("rules", "words"),
    [({}, "global edition"), (EDITION_2018, "edition of 2018"), ({"street_target": 18}, "no edition")],
)
def test_the_report_names_its_edition(tmp_path, contracts, reports, rules, words):
    run = flows.indicators(roads=write_osm(tmp_path / "town.osm", SITE.streets(300)), out=tmp_path, indicators=rules)
    assert words in (run.path / "report.html").read_text("utf-8")


def test_a_floor_above_the_target_and_a_table_that_is_not_un_habitats_are_refused(tmp_path):
    roads = write_osm(tmp_path / "town.osm", SITE.streets(300))
    with pytest.raises(InputError, match="street_floor"):
        flows.indicators(roads=roads, out=tmp_path, indicators={"street_floor": 25})
    (tmp_path / "other.csv").write_text("name,people\nA,1\n")
    with pytest.raises(InputError, match="City Name"):
        flows.indicators(roads=roads, out=tmp_path, published_cities=tmp_path / "other.csv")
