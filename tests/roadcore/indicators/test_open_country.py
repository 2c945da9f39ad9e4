import geopandas as gpd
import numpy as np
import pytest
import shapely

import flows
import roadcore as rc
from roadcore.geo import WGS84
from roadcore.store.layers import read_csv
from tests.countries import Site, write_osm, write_people

SITE = Site()
COUNTRY_ROADS = [SITE.ring(-1000, -1000, 2000, 2000, highway="secondary"), SITE.way((1000, 500), (2000, 500))]


def area(*edges, **columns):
    shapes = [shapely.Polygon(SITE.ring(*own).points) for own in edges]
    return gpd.GeoDataFrame({"name": list("ABC")[: len(edges)], **columns}, geometry=shapes, crs=WGS84)


MUNICIPALITY = area((-1000, -1000, 2000, 2000), population=9000)


@pytest.mark.parametrize("source", ["buildings", "people"])
def test_open_country_is_cut_and_both_sizes_are_given(tmp_path, whole_runs, source):
    ways = SITE.town(1000) if source == "buildings" else SITE.streets(1000)
    people = write_people(tmp_path / "people.tif", SITE, [((0, 0, 1000, 1000), 9000)], elsewhere=0.01)
    options = {"population": people} if source == "people" else {}
    roads = write_osm(tmp_path / "town.osm", ways + COUNTRY_ROADS)
    run = flows.indicators(roads=roads, areas=MUNICIPALITY, out=tmp_path, **options)
    (row,) = run.table().itertuples()
    assert (row.whole_area_km2, row.area_km2) == pytest.approx((9, 1.1), rel=0.06)
    assert (row.street_density, row.population) == pytest.approx((20, 9000), rel=0.06)
    assert run.layer("open_country").area.sum() / 1e6 == pytest.approx(row.whole_area_km2 - row.area_km2)
    assert "As it was drawn, the place has 8.99 km²" in (run.path / "report.html").read_text("utf-8")
    alone = rc.compute_indicators(roads, MUNICIPALITY, **options)
    assert alone["urban_form_score"].item() == pytest.approx(row.urban_form_score)


def test_it_is_counted_as_drawn_if_that_is_asked_for(tmp_path, reports):
    roads = write_osm(tmp_path / "town.osm", SITE.town(1000) + COUNTRY_ROADS)
    run = flows.indicators(roads=roads, areas=MUNICIPALITY, out=tmp_path, urban_extent="none")
    total = read_csv(run.path / "summary.csv").iloc[-1]
    assert (total["area_km2"], total["whole_area_km2"], total["urban_form_score"] < 30) == (8.99, 8.99, True)


def test_with_no_source_the_score_gets_no_headline(tmp_path, reports):
    roads = write_osm(tmp_path / "town.osm", SITE.streets(1000) + COUNTRY_ROADS)
    run = flows.indicators(roads=roads, areas=MUNICIPALITY, out=tmp_path)
    total = read_csv(run.path / "summary.csv").iloc[-1]
    assert np.isnan(total["urban_form_score"])
    assert "where the town ends" in total["note"]
    assert "No overall score" in (run.path / "report.html").read_text("utf-8")


def test_a_park_a_river_and_a_quarter_with_no_mapped_buildings_stay(tmp_path):
    across = Site(*SITE.at(1400, 0))
    ways = [
        way
        for way in SITE.town(1000)
        if way not in SITE.houses((x, y) for x in range(320, 700, 50) for y in range(320, 700, 50))
    ]
    roads = write_osm(tmp_path / "town.osm", ways + across.streets(1000))
    table = rc.compute_indicators(roads, area((0, 0, 2400, 1000)), covered=area((-100, -100, 2500, 1100)))
    assert table["area_km2"].item() == table["whole_area_km2"].item()


def test_each_area_is_judged_by_itself(tmp_path):
    areas = area((0, 0, 500, 1000), (500, 0, 2000, 1000), (-1000, -1000, -400, 2000))
    table = rc.compute_indicators(write_osm(tmp_path / "town.osm", SITE.town(1000) + COUNTRY_ROADS), areas)
    assert (table["area_km2"] / table["whole_area_km2"]).tolist() == pytest.approx([1, 0.35, 0], abs=0.03)
    assert table["trust_codes"][2] == "no_urban_land"


def test_a_town_that_runs_on_past_the_maps_cut_is_not_taken_to_end_there(tmp_path):
    stubs = [SITE.way((1000, y), (1060, y)) for y in range(0, 1001, 100)]
    whole = area((0, 0, 2000, 1000))
    cut = rc.compute_indicators(write_osm(tmp_path / "cut.osm", SITE.town(1000) + stubs), whole)
    ended = rc.compute_indicators(write_osm(tmp_path / "ended.osm", SITE.town(1000)), whole)
    assert (cut["coverage"].item(), ended["coverage"].item()) == pytest.approx((0.53, 1), abs=0.04)


@pytest.mark.slow
def test_las_palmas_is_scored_on_its_town(data):
    folder = data / "extent/las_palmas"
    (row,) = rc.compute_indicators(folder / "las_palmas.osm.pbf", folder / "municipality.geojson").itertuples()
    assert (round(row.whole_area_km2), 50 < row.area_km2 < 70, 45 < row.urban_form_score < 60) == (103, True, True)
    assert "buildings_missing" in row.trust_codes
    assert row.open_space_access_pct == pytest.approx(95, abs=3)
