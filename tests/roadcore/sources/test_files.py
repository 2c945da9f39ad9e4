"""Configs, tables, areas and maps as people bring them."""

import gzip
import json
import zipfile

import openpyxl
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import flows
from flows.job import Job, load_job
from roadcore import InputError
from roadcore.config import parse_assignments, template
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import name_areas, read_polygons
from roadcore.sources.areas.join import join_table
from roadcore.sources.maps.read import read_map
from roadcore.store.layers import read_csv, write_csv
from roadcore.width.estimates import parse_width
from tests.helpers import CRS, ORIGIN, box, frame, line

AREAS = frame([box(0, 0, 100, 100), box(100, 0, 200, 100)], area_id=["007", "8"], name=["São João", "Elm"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_in_any_unicode_encoding_and_case(tmp_path, encoding):
    (tmp_path / "job.toml").write_bytes(
        'Imagery = "cité.tif"\r\nOUT = "out"\r\n[Gaps]\r\nReach-M = 50\r\nmethod = "Tensor_Voting"\r\n'.encode(encoding)
    )
    job = load_job(tmp_path / "job.toml", parse_assignments(["gaps.evidence=0.5", "indicators.width_classes_m=[4, 8]"]))
    assert (job.imagery, job.gaps.reach_m, job.gaps.method, job.gaps.evidence) == (
        str(tmp_path / "cité.tif"),
        50,
        "tensor_voting",
        0.5,
    )
    assert job.indicators.width_classes_m == (4, 8)


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ({"gaps.raech_m": 1}, "Did you mean gaps.reach_m"),
        ({"imagry": "a"}, "Did you mean imagery"),
        ({"sidewalk_m": 1}, "Did you mean indicators.sidewalk_m"),
        ({"gaps.reach_m": -1}, "greater than 0"),
        ({"bbox": "10,50,9,51"}, "west,south,east,north"),
        ({"format_version": 2}, "format_version"),
    ],
)
def test_a_bad_setting_gets_advice(values, advice):
    with pytest.raises(InputError, match=advice):
        load_job(None, {"imagery": "a.tif", "out": "out"} | values)


def test_the_printed_settings_are_the_defaults(tmp_path):
    rows = [
        row.removeprefix("# ")
        for row in template(Job).splitlines()
        if row.startswith("[") or (row.split()[2:3] == ["="] and len(row.split()) > 3)
    ]
    (tmp_path / "all.toml").write_text("\n".join(rows), encoding="utf-8")
    assert len(rows) > 60
    printed, default = (dict(load_job(config, {"osm": "a", "out": "b"})) for config in (tmp_path / "all.toml", None))
    assert printed == default


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,population,gdp\nSão João,12000,1.5\nElm,300,20\n", "utf-8"),
        ('Census 2020\n\nNAME;Population;GDP\nsão joão ;"12.000";1,5\n\nELM;300;20\nTotal;12.300;21,5\n', "cp1252"),
        ("id\tpop\tgdp\r\n7\t12 000\t1.5\r\n8\t300\t20\r\n", "utf-16"),
        ('sep=,\nName,Population,GDP,\nSão João,"12,000",1.50,\nElm,300,2e1,\n', "utf-8-sig"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    if encoding == "cp1252":
        with pytest.raises(InputError, match=r"columns\.encoding"):
            join_table(AREAS, tmp_path / "t.csv", Columns())
    assert join_table(AREAS, tmp_path / "t.csv", Columns(encoding="cp1252"))[
        ["population", "gdp"]
    ].to_numpy().tolist() == [
        [12000, 1.5],
        [300, 20],
    ]


def test_a_workbook_with_a_title_on_its_second_sheet(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("People")
    for row in (["People by ward"], [], ["Name", "Residents"], ["Elm", 300], ["São João", "n/a"]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert join_table(AREAS, tmp_path / "t.xlsx", Columns())["population"].fillna(-1).tolist() == [-1, 300]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"name,gdp\nElm,1.234\n", "could be read two ways"),
        (b"name,population\nElm,many\n", "'many' in row 2"),
        (b"name,population\nElm,1\nelm,2\n", "more than one"),
        (b"name,population\nElm,12,000\n", "more cells"),
        (b"name,population\nOak,1\n", "No row"),
        (b"name,population\nS\xc3\xa3o Jo\xe3o,1\n", "Save it as UTF-8"),
        (b"place,people\nElm,1\n", "no header row"),
        ("name,population\nМосква,1\n".encode("cp1251"), "columns.encoding"),
    ],
)
def test_a_doubtful_table_is_never_guessed(tmp_path, text, cause):
    (tmp_path / "t.csv").write_bytes(text)
    with pytest.raises(InputError, match=cause):
        join_table(AREAS, tmp_path / "t.csv", Columns())


@given(st.text(st.sampled_from("=+-@'\",\t aNé0"), min_size=1))
def test_any_name_survives_a_csv_and_is_never_a_formula(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(path, AREAS[["name", "area_id"]].assign(name=name))
    assert path.read_text(encoding="utf-8").split("\n")[1].lstrip('"')[0] not in "=+-@\t"
    assert read_csv(path).to_numpy().tolist() == [[name, "007"], [name, "8"]]


def test_invalid_polygons_are_mended_and_repeated_names_kept_apart(tmp_path):
    bowtie = shapely.Polygon(ORIGIN + [(0, 0), (100, 100), (100, 0), (0, 100)])
    frame([bowtie, box(200, 0, 300, 100)], NAME="Centro").to_file(tmp_path / "a.gpkg")
    areas = name_areas(read_polygons(tmp_path / "a.gpkg", Columns()), Columns(), "a").to_crs(CRS)
    assert (areas["area_id"].tolist(), areas["name"].tolist()) == (["1", "2"], ["Centro"] * 2)
    assert areas.area.tolist() == pytest.approx([5000, 10000])


def test_a_zipped_shapefile_with_no_crs_asks_for_it(tmp_path):
    AREAS.to_file(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "cpg"):
            archive.write(tmp_path / f"a.{suffix}", f"inner folder/a.{suffix}")
    with pytest.raises(InputError, match=r"columns\.crs"):
        read_polygons(tmp_path / "a.zip", Columns())
    assert read_polygons(tmp_path / "a.zip", Columns(crs=CRS))["name"].tolist() == ["São João", "Elm"]


def test_projected_geojson_with_its_crs_in_a_note(tmp_path):
    content = {"type": "FeatureCollection", "features": json.loads(AREAS.to_json())["features"]}
    (tmp_path / "a.geojson").write_text(json.dumps(content))
    with pytest.raises(InputError, match="names no CRS"):
        read_polygons(tmp_path / "a.geojson", Columns())
    (tmp_path / "a.geojson").write_text(json.dumps(content | {"srs": "UTM 31N, EPSG:32631"}))
    assert read_polygons(tmp_path / "a.geojson", Columns()).to_crs(CRS).area.sum() == pytest.approx(20_000)


def test_one_of_several_layers_must_be_chosen(tmp_path):
    for name in ("wards", "districts"):
        AREAS.iloc[: len(name) // 4].to_file(tmp_path / "a.gpkg", layer=name)
    with pytest.raises(InputError, match="wards, districts"):
        read_polygons(tmp_path / "a.gpkg", Columns())
    assert len(read_polygons(f"{tmp_path}/a.gpkg#districts", Columns())) == 2


def test_areas_elsewhere_are_refused(tmp_path):
    frame([line((0, 0), (100, 0))]).to_file(tmp_path / "roads.gpkg")
    frame([box(9000, 0, 9100, 100)]).to_file(tmp_path / "areas.gpkg")
    with pytest.raises(InputError, match="no roads in the area"):
        flows.indicators(roads=tmp_path / "roads.gpkg", areas=tmp_path / "areas.gpkg", out=tmp_path / "out")


WAY = '<way id="-5"><nd ref="-1"/><nd ref="-2"/><nd ref="9"/><tag k="highway" v="road"/><tag k="oneway" v="1"/></way>'
NODES = '<node id="-1" lat="1" lon="3"/><node id="-2" lat="1.001" lon="3"/>'


def test_xml_with_ways_first_negative_ids_and_a_missing_node(tmp_path):
    (tmp_path / "m.osm.gz").write_bytes(gzip.compress(f'<osm version="0.6">{WAY}{NODES}</osm>'.encode()))
    way = read_map(tmp_path / "m.osm.gz").ways.iloc[0]
    assert (way["nodes"], way["oneway"], way.geometry.wkt) == ([-1, -2], "yes", "LINESTRING (3 1, 3 1.001)")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps({"elements": [], "remark": "runtime error: Query timed out"}), "incomplete Overpass answer"),
        (
            f'<osm version="0.6">{NODES}{WAY}<remark> runtime error: out of memory </remark></osm>',
            "incomplete Overpass answer",
        ),
        (f'<osm version="0.6">{NODES}{WAY[:30]}', "cut short"),
        ("<!DOCTYPE html><html>Busy</html>", "web page"),
        (f'<osm version="0.6">{NODES}</osm>', "no roads"),
        ("", "could not be read"),
    ],
)
def test_a_broken_map_is_never_an_empty_one(tmp_path, content, cause):
    (tmp_path / "map").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_map(tmp_path / "map")


def test_width_tags():
    assert [parse_width(text) for text in ("7", "7,5 m", "20'", "20 ft", "19'6\"")] == pytest.approx(
        [7, 7.5, 6.096, 6.096, 5.9436]
    )


def test_real_areas_and_maps_are_read(data):
    counts = {file.name: len(read_polygons(file, Columns())) for file in (data / "formats/areas").iterdir()}
    assert sorted(counts.values()) == [10, 12, 19, 506]
    maps = {file.name: read_map(file).ways for file in (data / "formats/osm").iterdir() if "porto" not in file.name}
    assert all(len(ways) for ways in maps.values())
    assert maps["aguascalientes.osm.bz2"].geometry.geom_equals(maps["aguascalientes.osm.pbf"].geometry).all()
    assert read_map(data / "scenes/boston/overpass_2025.json").date.startswith("2025")
