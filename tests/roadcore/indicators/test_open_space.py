import json

import geopandas as gpd
import numpy as np
import pytest
import shapely

import flows
import roadcore as rc
from roadcore import InputError
from roadcore.geo import WGS84
from roadcore.indicators.open_space import COLUMNS
from roadcore.sources.maps.read import read_map
from roadcore.store.layers import read_csv
from tests.countries import Site, write_osm, write_people
from tests.roadcore.sources.maps.writers import converted, numbered, saved, xml, xml_elements

SITE = Site()
PARK = SITE.ring(10, 10, 90, 90, leisure="park", name="The Green")


def polygons(*edges):
    return gpd.GeoDataFrame(geometry=[shapely.Polygon(SITE.ring(*own).points) for own in edges], crs=WGS84)


TOWN = polygons((0, 0, 1000, 1000))


def figures(folder, ways, **options):
    return rc.compute_indicators(write_osm(folder / "town.osm", ways), TOWN, **options).iloc[0]


def test_only_spaces_that_are_open_to_all_count_and_each_once(tmp_path):
    others = [
        SITE.ring(20, 20, 40, 40, leisure="playground"),
        SITE.ring(110, 10, 190, 90, leisure="pitch", access="private"),
        SITE.ring(210, 10, 290, 90, leisure="garden"),
        SITE.ring(310, 10, 390, 90, leisure="golf_course"),
    ]
    row = figures(tmp_path, [*SITE.streets(1000), PARK, *others])
    assert row["open_space_pct"] == pytest.approx(0.64, rel=0.01)
    assert row["public_space_pct"] == pytest.approx(row["land_allocated_pct"] + 0.64, abs=0.01)


def test_a_square_is_open_space_and_its_streets_are_not_counted_twice(tmp_path):
    plain = figures(tmp_path, [*SITE.streets(1000), PARK])
    square = SITE.ring(500, 500, 600, 600, highway="pedestrian", area="yes")
    row = figures(tmp_path, [*SITE.streets(1000), PARK, square])
    assert row["land_allocated_pct"] == pytest.approx(plain["land_allocated_pct"])
    assert row["open_space_pct"] - plain["open_space_pct"] == pytest.approx(1, rel=0.01)
    assert row["public_space_pct"] - plain["public_space_pct"] == pytest.approx(88.5**2 / 1e4, rel=0.01)


@pytest.mark.parametrize("ways", [[], [SITE.ring(510, 510, 590, 590, highway="pedestrian", area="yes")]])
def test_a_map_with_no_parks_gives_no_figure(tmp_path, ways):
    assert figures(tmp_path, SITE.town(1000) + ways)[COLUMNS].isna().all()


@pytest.mark.parametrize("source", ["buildings", "people"])
def test_access_is_by_the_streets_and_not_as_the_crow_flies(tmp_path, source):
    """From the block in the corner, 400 m along a grid reach 17% of the town. A straight line would reach 20.5%."""
    people = write_people(tmp_path / "people.tif", SITE, [((0, 0, 1000, 1000), 9000)], elsewhere=0)
    row = figures(tmp_path, [*SITE.town(1000), PARK], **{"population": people} if source == "people" else {})
    assert row["open_space_access_pct"] == pytest.approx(17.5, abs=1.6)


def test_a_path_over_a_river_brings_a_park_in_reach_and_one_beyond_the_border_counts(tmp_path):
    beyond = [SITE.ring(1200, 450, 1300, 550, leisure="park"), SITE.way((1195, 400), (1195, 500), (1195, 600))]
    bridge = SITE.way((1000, 500), (1195, 500), highway="footway", bridge="yes")
    apart, joined = (figures(tmp_path, [*SITE.town(1000), *beyond, *more]) for more in ([], [bridge]))
    assert (apart["open_space_pct"], apart["open_space_access_pct"]) == (0, 0)
    assert joined["open_space_access_pct"] == pytest.approx(5, abs=2)


def test_a_field_that_no_way_touches_is_entered_from_the_nearest(tmp_path):
    row = figures(tmp_path, [*SITE.town(1000), SITE.ring(535, 535, 565, 565, leisure="pitch")])
    assert row["open_space_access_pct"] > 25


def test_a_file_wins_over_the_map_and_is_not_called_potential(tmp_path, whole_runs):
    roads = write_osm(tmp_path / "town.osm", [*SITE.streets(1000), PARK])
    run = flows.indicators(
        roads=roads, areas=TOWN, open_space=polygons((210, 10, 290, 90), (310, 10, 390, 90)), out=tmp_path
    )
    total = read_csv(run.path / "summary.csv").iloc[-1]
    assert (total["open_space_pct"], np.isnan(total["open_space_access_pct"])) == (1.3, True)
    assert "access has no figure" in total["note"]
    assert "potential" not in (run.path / "report.html").read_text("utf-8")
    assert run.layer("open_space_served").union_all().buffer(15).contains(run.layer("open_space").union_all())
    with pytest.raises(InputError, match="nothing in the area"):
        flows.indicators(roads=roads, open_space=polygons((9000, 0, 9100, 100)), out=tmp_path)


def test_spaces_and_places_are_the_same_in_each_form_of_a_map(tmp_path):
    outer, inner = SITE.ring(110, 110, 190, 190, note="outer"), SITE.ring(140, 140, 160, 160, note="inner")
    ways = [outer, inner, PARK, *SITE.streets(200)]
    relation = (
        '<relation id="1" version="1"><member type="way" ref="1" role="outer"/>'
        '<member type="way" ref="2" role="inner"/>'
        '<tag k="type" v="multipolygon"/><tag k="leisure" v="park"/></relation>'
    )
    elements, nodes = xml_elements(ways), len(numbered(ways)[0])
    osm = saved(tmp_path / "town.osm", xml([*elements[:nodes], SITE.place(9001, "Ely"), *elements[nodes:], relation]))
    rows = [
        (shapely.Polygon(PARK.points), PARK.tags),
        (shapely.Polygon(outer.points, [inner.points]), {"leisure": "park"}),
        (shapely.Point(SITE.at(300, 300)), {"place": "town", "name": "Ely", "@id": "node/9001"}),
        *((shapely.LineString(way.points), way.tags) for way in ways[3:]),
    ]
    features = [{"type": "Feature", "geometry": shape.__geo_interface__, "properties": tags} for shape, tags in rows]
    tagged = saved(tmp_path / "town.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    for file in (osm, converted(osm, tmp_path / "town.osm.pbf"), tagged):
        found = read_map(file)
        assert found.spaces.to_crs(SITE.crs).area.tolist() == pytest.approx([6400, 6000], rel=0.001), file
        assert found.places[["osm_id", "name"]].to_numpy().tolist() == [[9001, "Ely"]]


@pytest.mark.parametrize("seed", range(4))
def test_public_space_is_the_union_of_any_spaces_and_the_street_land(tmp_path, contracts, seed):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(-100, 500, (12, 2))
    spaces = polygons(*np.hstack([corners, corners + rng.uniform(10, 200, (12, 2))]))
    roads = write_osm(tmp_path / "town.osm", SITE.town(500))
    run = flows.indicators(
        roads=roads, areas=polygons((0, 0, 250, 500), (250, 0, 500, 500)), open_space=spaces, out=tmp_path
    )
    areas = run.layer("areas")
    both = spaces.to_crs(areas.crs).union_all() | run.layer("street_land").union_all()
    assert areas["public_space_pct"].tolist() == pytest.approx(
        100 * areas.intersection(both).area / areas.area, abs=0.01
    )


@pytest.mark.slow
def test_cambridge_has_the_open_space_of_its_own_layer(data):
    folder, spaces = data / "scenes/cambridge", data / "open_space/cambridge_official.geojson"
    row = rc.compute_indicators(folder / "osm_2023.osm.pbf", folder / "city.geojson", open_space=spaces).iloc[0]
    assert row["open_space_pct"] * row["area_km2"] == pytest.approx(352, rel=0.005)
