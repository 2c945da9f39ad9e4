"""What is particular to each schema of a file of lines."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from roadcore import InputError
from roadcore.geo import WGS84
from roadcore.settings import Columns, Indicators
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import describe_classes, is_lane, is_street, other_ways
from tests.helpers import CRS, box, frame, line
from tests.roadcore.sources.maps import writers
from tests.roadcore.sources.maps.writers import figures, road, saved
from tests.roadcore.sources.notes import listening


def ways_of(tmp_path, columns=None, **fields):
    """Read back as many parallel lines as the fields have values."""
    count = len(next(iter(fields.values())))
    frame([line((0, 50 * row), (100, 50 * row)) for row in range(count)], **fields).to_file(tmp_path / "a.gpkg")
    return read_map(tmp_path / "a.gpkg", columns=columns).ways


def test_geofabriks_letters_and_classes(tmp_path):
    classes = ["primary", "unknown", "track_grade2"]
    ways = ways_of(tmp_path, osm_id=["1", "2", "3"], fclass=classes, oneway=list("FTB"), bridge=list("TFF"))
    assert ways["oneway"].tolist() == ["yes", "-1", "no"]
    assert ways["highway"].tolist() == ["primary", "road", "track"]
    assert ways["bridge"].notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("FTB", ["yes", "-1", "no"]),
        ("FT", ["no", "yes"]),
        (["FT", "TF"], ["yes", "-1"]),
        ([1, -1, 0], ["yes", "-1", "no"]),
    ],
)
def test_the_marks_of_one_way_roads(tmp_path, written, meant):
    assert ways_of(tmp_path, ONEWAY=list(written))["oneway"].tolist() == meant


def test_an_unknown_mark_of_direction_gets_a_warning(tmp_path):
    with listening() as said:
        ways_of(tmp_path, oneway=["NB", "SB"])
    assert "NB, SB, read as two-way" in said.warnings


def test_overtures_classes_without_any_rules(tmp_path):
    fields = {
        "subtype": ["road", "road", "road", "rail", "water"],
        "class": ["residential", "footway", "service", "x", "x"],
    }
    with listening() as said:
        ways = ways_of(tmp_path, **fields)
    assert is_street(ways, Indicators()).tolist() == [True, False, False, False]
    assert "access_restrictions" in said.warnings


def test_overtures_trams_private_roads_and_indoor_ways_are_as_in_osm(tmp_path):
    private = [{"access_type": "allowed", "when": {"recognized": ["as_private"]}}]
    fields = {
        "subtype": ["rail", "rail", "road", "road", "road"],
        "class": ["tram", "standard_gauge", "service", "pedestrian", "service"],
        "access_restrictions": [None, None, private, None, None],
        "road_flags": [None, None, None, [{"values": ["is_indoor"]}], None],
        "names": [{"primary": name} for name in "ABCDE"],
    }
    frame([line((0, y), (90, y)) for y in range(0, 250, 50)], **fields).to_parquet(tmp_path / "a.parquet")
    ways = read_map(tmp_path / "a.parquet").ways
    others = other_ways(ways, np.zeros(5, bool)).set_index("name")
    assert [others.index[others[kind]].tolist() for kind in ("is_tram", "is_barrier", "is_closed")] == [
        ["A"],
        ["B"],
        ["C"],
    ]
    assert ways["name"][is_lane(ways)].tolist() == ["C", "E"]


def test_an_overture_rule_holds_only_for_its_part_of_a_segment(tmp_path):
    rules = {
        "road_flags": [[{"values": ["is_tunnel"], "between": [0.2, 0.3]}]],
        "access_restrictions": [
            [
                {"access_type": "denied", "when": {"heading": "forward", "mode": ["bicycle"]}, "between": None},
                {"access_type": "denied", "when": {"heading": "backward", "mode": None}, "between": [0.5, 1.0]},
            ]
        ],
    }
    frame([line((0, 0), (500, 0), (500, 500))], subtype="road", **{"class": "primary"}, **rules).to_parquet(
        tmp_path / "a.parquet"
    )
    ways = read_map(tmp_path / "a.parquet").ways.to_crs(CRS)
    assert ways.length.tolist() == pytest.approx([200, 100, 200, 500], abs=0.6)
    assert ways["tunnel"].notna().tolist() == [False, True, False, False]
    assert ways["oneway"].tolist() == ["no", "no", "no", "yes"]


@pytest.mark.parametrize(("tunnel", "tolerance"), [("building_passage", 1e-3), ("yes", 0.02)])
def test_a_short_tunnel_on_a_merged_osmnx_edge_does_not_bury_it_all(tmp_path, tunnel, tolerance):
    roads = [
        road((-250, 0), (0, 0), (250, 0)),
        road((0, 0), (0, 240)),
        road((0, 240), (0, 250), highway="residential", tunnel=tunnel),
        road((0, 250), (0, 500)),
    ]
    merged = next(iter(writers.osmnx_forms(roads, tmp_path)))
    with listening() as said:
        assert figures(merged) == pytest.approx(figures(tmp_path / "highways.osm"), rel=tolerance)
    assert "1 edge that OSMnx merged from a tunnel" in said.warnings


@pytest.mark.parametrize("classes", ["['service', 'residential']", "['residential', 'service']"])
def test_the_order_of_an_osmnx_list_does_not_matter(tmp_path, classes):
    with listening() as said:
        ways = ways_of(tmp_path, u=[1], v=[2], osmid=["[1, 2]"], highway=[classes], service=["driveway"])
    assert is_street(ways, Indicators()).tolist() == [True]
    assert "merged from a street and a way that is none" in said.warnings


def test_polygons_among_lines_are_areas_unless_they_are_rings_of_road(tmp_path):
    square, ring, loop = box(0, 0, 50, 50), box(100, 0, 150, 50), box(200, 0, 250, 50)
    shapes = [shapely.LineString(loop.exterior), loop, square, ring]
    frame(shapes, highway="residential", junction=[None, None, None, "roundabout"]).to_file(tmp_path / "a.geojson")
    ways = read_map(tmp_path / "a.geojson").ways
    assert ways["is_area"].tolist() == [False, True, False]
    assert is_street(ways, Indicators()).tolist() == [True, False, True]


def test_kml_with_html_pop_ups_is_no_web_page(tmp_path):
    mark = "<description><![CDATA[<html><body>A</body></html>]]></description>"
    shape = "<LineString><coordinates>8,47 8,47.001</coordinates></LineString>"
    text = (
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Placemark>{mark}{shape}</Placemark></Document></kml>'
    )
    assert read_map(saved(tmp_path / "a.kml", text)).ways["highway"].tolist() == ["road"]


def test_a_citys_column_of_classes_is_pointed_out_and_can_be_named(tmp_path):
    fields = {"ROAD_CLASS": ["Local", "Trail", "Major Arterial"]}
    with listening() as said:
        assert is_street(ways_of(tmp_path, **fields), Indicators()).all()
    assert "its column road_class has Local, Major Arterial, Trail" in said.warnings
    named = ways_of(tmp_path, Columns(road_class="Road Class"), **fields)
    assert is_street(named, Indicators(street_classes=("LOCAL", "Major Arterial"))).tolist() == [True, False, True]
    partly = ways_of(tmp_path, Columns(road_class="road_class", classes={"local": "residential"}), **fields)
    with listening() as said:
        describe_classes(partly.to_crs(CRS), is_street(partly, Indicators()), Indicators(), needs_streets=True)
    assert "Counted as streets: residential 0.1 km" in said.understood
    assert "0.2 km of lines are left out" in said.warnings


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (Columns(road_class="KLASS"), "no column 'KLASS'"),
        (Columns(road_class="kind", classes={"Lokal": "residential"}), "names lokal"),
        (Columns(road_class="kind", classes={"Local": "resident"}), "no OSM class"),
        (Columns(classes={"Local": "residential"}), "Set columns.road_class"),
        (Columns(level="kind"), "whole numbers"),
    ],
)
def test_a_setting_that_names_nothing_is_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        ways_of(tmp_path, columns, kind=["Local"])


def test_a_column_is_understood_from_the_whole_file_and_not_from_the_area_alone(tmp_path):
    columns = Columns(road_class="kind", classes={"Local": "residential", "Trail": "path"})
    ways = ways_of(tmp_path, columns, kind=["Local", "Trail"], oneway=["F", "B"])
    near = read_map(tmp_path / "a.gpkg", ways.geometry[0].buffer(1e-5).bounds, columns).ways
    assert near[["highway", "oneway"]].to_numpy().tolist() == [["residential", "yes"]]


def test_a_misspelt_street_class_is_refused(tmp_path):
    ways = ways_of(tmp_path, highway=["residential", "primary"]).to_crs(CRS)
    with pytest.raises(InputError, match="names residental"):
        describe_classes(
            ways,
            is_street(ways, Indicators()),
            Indicators(street_classes=("primary", "residental")),
            needs_streets=True,
        )


def test_the_census_bureaus_codes_are_classes(tmp_path):
    assert is_street(ways_of(tmp_path, MTFCC=["S1400", "S1710", "S1200"]), Indicators()).tolist() == [True, False, True]


def test_a_column_highway_of_route_numbers_is_no_class(tmp_path):
    assert ways_of(tmp_path, HIGHWAY=["US 9", None])["highway"].tolist() == ["road", "road"]


def test_ways_of_osm_with_no_class_are_left_out_with_a_warning(tmp_path):
    with listening() as said:
        assert len(ways_of(tmp_path, highway=["primary", None], osm_id=["1", "2"])) == 1
    assert "1 line with no highway class" in said.warnings


def test_a_file_with_latitude_first_is_told_so(tmp_path):
    gpd.GeoSeries([shapely.LineString([(47, 8), (47.001, 8)])], crs=WGS84).to_file(tmp_path / "a.geojson")
    with pytest.raises(InputError, match="swapped"):
        read_map(tmp_path / "a.geojson", (7.9, 46.9, 8.1, 47.1))
