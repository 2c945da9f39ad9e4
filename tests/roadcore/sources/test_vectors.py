"""Layers, archives, encodings and paths, which work alike for every vector input."""

import json
import zipfile

import pytest

from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.areas.boundaries import read_polygons
from roadcore.sources.maps.read import read_map
from roadcore.sources.widths import SURVEY, read_widths
from roadcore.tracing import read_seeds
from tests.helpers import CRS, box, frame, line
from tests.roadcore.sources.notes import listening

READERS = {
    "areas": (box(0, 0, 9, 9), lambda source: read_polygons(source, Columns())),
    "water": (box(0, 0, 9, 9), lambda source: read_polygons(source, Columns(layer="of the areas"), "water")),
    "roads": (line((0, 0), (9, 9)), lambda source: read_map(source).ways),
    "seeds": (line((0, 0), (9, 9)), lambda source: read_seeds(source, CRS, Columns())),
    "survey": (line((0, 0), (9, 9)), lambda source: read_widths(source, SURVEY, Columns())),
}


def pack(folder, archive):
    with zipfile.ZipFile(archive, "w") as file:
        for path in folder.rglob("*.*"):
            file.write(path, path.relative_to(folder))
    return archive


@pytest.mark.parametrize("role", READERS)
@pytest.mark.parametrize("suffix", [".shp", ".geojson", ".parquet"])
def test_of_two_files_of_one_name_in_an_archive_one_must_be_chosen(tmp_path, role, suffix):
    shape, read = READERS[role]
    for count, year in enumerate(("2010", "2020"), 1):
        (folder := tmp_path / "in" / year).mkdir(parents=True)
        features = frame([shape] * count, width_m=7.0)
        (features.to_parquet if suffix == ".parquet" else features.to_file)(folder / f"wards{suffix}")
    archive = pack(tmp_path / "in", tmp_path / "years.zip")
    with pytest.raises(InputError, match="several layers: 2010/wards, 2020/wards"):
        read(archive)
    with listening() as said:
        assert len(read(tmp_path / "years.zip#2020/wards")) == 2
    assert "years.zip (layer 2020/wards) has 2" in said.understood
    with pytest.raises(InputError, match="no layer '2030'"):
        read(archive.with_name("years.zip#2030"))


def test_a_zipped_json_file_is_read_beside_its_metadata(tmp_path):
    with zipfile.ZipFile(tmp_path / "gadm41_KEN_2.json.zip", "w") as archive:
        archive.writestr("gadm41_KEN_2.json", frame([box(0, 0, 9, 9)]).to_json(to_wgs84=True))
        archive.writestr("metadata.json", '{"licence": "free"}')
    assert len(read_polygons(tmp_path / "gadm41_KEN_2.json.zip", Columns())) == 1


@pytest.mark.parametrize(
    ("name", "written", "setting"),
    [("São João", "utf-8", None), ("São João", "utf-8", "cp1251"), ("Москва", "cp1251", "cp1251")],
)
def test_a_shapefile_that_states_no_encoding(tmp_path, name, written, setting):
    frame([box(0, 0, 9, 9)], name=[name]).to_file(tmp_path / "a.shp", encoding=written)
    (tmp_path / "a.cpg").unlink()
    assert read_polygons(tmp_path / "a.shp", Columns(encoding=setting))["name"].tolist() == [name]
    if written != "utf-8":
        with pytest.raises(InputError, match=r"columns\.encoding"):
            read_polygons(tmp_path / "a.shp", Columns())


def test_a_stated_code_page_is_used_and_geojson_takes_the_setting(tmp_path):
    areas = frame([box(0, 0, 9, 9)], name="Москва")
    areas.to_file(tmp_path / "a.shp", encoding="cp1251")
    (tmp_path / "a.geojson").write_bytes(areas.to_json(to_wgs84=True, ensure_ascii=False).encode("cp1251"))
    assert read_polygons(tmp_path / "a.shp", Columns())["name"][0] == "Москва"
    assert read_polygons(tmp_path / "a.geojson", Columns(encoding="cp1251"))["name"][0] == "Москва"


@pytest.mark.parametrize("name", ["!GIS", "a;b", "no #2", "[old]"])
def test_a_folder_may_have_any_name(tmp_path, name):
    (plain := tmp_path / "plain").mkdir()
    for file in ("a.shp", "b.gpkg"):
        frame([box(0, 0, 10, 10)], name="Elm").to_file(plain / file)
    folder = plain.rename(tmp_path / name)
    for source in (folder / "a.shp", f"{folder}/b.gpkg#b", f"{pack(folder, tmp_path / f'{name}.zip')}#a"):
        areas = read_polygons(source, Columns()).to_crs(CRS)
        assert (areas["name"][0], areas.area[0]) == ("Elm", pytest.approx(100))


def test_a_feature_that_gdal_passes_over_gets_a_warning(tmp_path):
    text = frame([box(0, 0, 9, 9)] * 2).to_json(to_wgs84=True)
    (tmp_path / "a.geojson").write_text(text.replace('"Feature"', '"FEATURE"', 1))
    with listening() as said:
        assert len(read_polygons(tmp_path / "a.geojson", Columns())) == 1
    assert "1 feature that GeoJSON does not allow" in said.warnings


def test_an_answer_that_a_server_cut_short_gets_a_warning(tmp_path):
    content = json.loads(frame([box(0, 0, 9, 9)]).to_json(to_wgs84=True)) | {"exceededTransferLimit": True}
    (tmp_path / "a.geojson").write_text(json.dumps(content))
    with listening() as said:
        read_polygons(tmp_path / "a.geojson", Columns())
    assert "is incomplete" in said.warnings
