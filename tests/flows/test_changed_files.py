"""In every format, a change to any file that an input is read from reaches the next run."""

import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing

import numpy as np
import pytest
import rasterio.shutil

import flows
from flows.job import load_job
from flows.launch import serverless_runner
from flows.pipeline import fetch_sources
from roadcore.synthetic_town import write_map
from tasks.engine.definition import outcome
from tasks.engine.keys import fingerprint
from tests.helpers import CRS, drawn, frame, grid_lines, write_grid, write_tif
from tests.roadcore.sources.maps.writers import converted

pytestmark = pytest.mark.slow


def counted(source, out, role="osm", **options):
    totals = flows.run(**{role: source}, out=out, publishing={"drift": 0}, **options).manifest["totals"]
    return totals["street_km"], totals["intersections"]


def by_gdal(name, **options):
    def write(folder, step):
        for old in folder.glob("roads.*"):
            old.unlink() if old.is_file() else None
        return write_grid(folder / name, step, **options)

    return write


def as_osm(suffix):
    def write(folder, step):
        lines = np.array(grid_lines(step))
        xml = write_map(folder / "roads.osm", lines, [{"highway": "residential"}] * len(lines))
        (folder / "roads.pbf").unlink(missing_ok=True)
        return xml if suffix == ".osm" else converted(xml, folder / "roads.pbf")

    return write


def as_parquet(folder, step):
    frame(grid_lines(step), highway="residential").to_parquet(folder / "roads.parquet")
    return folder / "roads.parquet"


def as_table(suffix):
    def write(folder, step):
        table = frame(grid_lines(step), highway="residential").to_crs(4326).to_wkt().rename(columns={"geometry": "wkt"})
        (table.to_csv if suffix == ".csv" else table.to_excel)(folder / f"roads{suffix}", index=False)
        return folder / f"roads{suffix}"

    return write


def as_zip(folder, step):
    write_grid(folder / "roads.shp", step)
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for file in folder.glob("roads.*"):
            archive.write(file, file.name)
    return folder / "a.zip"


def as_vector_vrt(folder, step):
    write_grid(folder / "roads.gpkg", step, layer="roads")
    source = '<SrcDataSource relativeToVRT="1">roads.gpkg</SrcDataSource>'
    (folder / "a.vrt").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="roads">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    return folder / "a.vrt"


MAPS = {name: by_gdal(f"roads.{name}") for name in ("gpkg", "geojson", "geojsonl", "shp", "fgb", "gml", "tab")}
MAPS |= {"kml": by_gdal("roads.kml", driver="KML"), "gdb": by_gdal("roads.gdb", driver="OpenFileGDB", layer="roads")}
MAPS |= {"mif": by_gdal("roads.mif"), "osm": as_osm(".osm"), "pbf": as_osm(".pbf"), "parquet": as_parquet}
MAPS |= {"csv": as_table(".csv"), "xlsx": as_table(".xlsx"), "zip": as_zip, "vrt": as_vector_vrt}
MAPS |= {"sqlite": by_gdal("roads.sqlite", driver="SQLite")}
MAPS |= {"folder": lambda folder, step: write_grid(folder / "roads.shp", step).parent}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", MAPS)
def test_a_map_that_is_saved_again(tmp_path, kind):
    (folder := tmp_path / "in").mkdir()
    found = []
    for step in (100, 150):
        job = load_job(None, {"osm": MAPS[kind](folder, step), "out": tmp_path / "out"})
        with serverless_runner(job.compute):
            found.append(outcome(fetch_sources(job).osm).found.ways.to_crs(CRS).length.sum() / 1000)
    assert found == pytest.approx([2.4, 1.8], rel=0.01)


@pytest.mark.parametrize(
    ("main", "companion"),
    [
        ("a.shp", "a.DBF"),
        ("a.dbf", "a.shp"),
        ("a.tab", "a.dat"),
        ("a.tab", "a.map"),
        ("a.mif", "a.mid"),
        ("a.gml", "a.xsd"),
    ],
)
def test_a_companion_file_that_changes_alone_changes_the_key_and_a_namesake_does_not(tmp_path, main, companion):
    for name in (main, companion):
        (tmp_path / name).write_text("one")
    before = fingerprint(tmp_path / main)
    (tmp_path / "a.tif").write_text("imagery")
    assert fingerprint(tmp_path / main) == before
    (tmp_path / companion).write_text("two")
    assert fingerprint(tmp_path / main) != before


def test_a_geopackage_that_is_edited_and_still_open_in_a_gis(tmp_path):
    roads = write_grid(tmp_path / "roads.gpkg", layer="roads", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(roads)) as database:
        database.execute("PRAGMA journal_mode = WAL")
    assert counted(roads, tmp_path / "out")[0] == pytest.approx(2.4)
    edit = "db = sqlite3.connect(sys.argv[1]); db.execute('DELETE FROM roads WHERE fid IN (3, 4)'); db.commit()"
    script = f"import sqlite3, sys; {edit}; print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script, roads], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as gis:
        gis.stdout.readline()
        assert counted(roads, tmp_path / "out")[0] == pytest.approx(1.8)
        gis.communicate(b"\n")


def write_mask(path, step, **options):
    return write_tif(path, drawn(grid_lines(step))[10:290, 10:290] * np.uint8(255), **options)


def as_nested_vrt(folder, step):
    write_mask(folder / "a.tif", step)
    if not (folder / "city.vrt").exists():
        rasterio.shutil.copy(folder / "a.tif", folder / "district.vrt", driver="VRT")
        (folder / "city.vrt").write_text((folder / "district.vrt").read_text().replace("a.tif", "district.vrt"))
    return folder / "city.vrt"


def as_vrt_of_a_zip(folder, step):
    vrt = as_nested_vrt(folder, step).with_name("zipped.vrt")
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(folder / "a.tif", "a.tif")
    inside = f'relativeToVRT="0">/vsizip/{(folder / "a.zip").as_posix()}/a.tif'
    vrt.write_text((folder / "district.vrt").read_text().replace('relativeToVRT="1">a.tif', inside))
    return vrt


MASKS = {
    "tif": lambda folder, step: write_mask(folder / "a.tif", step),
    "png": lambda folder, step: write_mask(folder / "a.png", step, driver="PNG"),
    "img": lambda folder, step: write_mask(folder / "a.img", step, driver="HFA"),
    "envi": lambda folder, step: write_mask(folder / "a.bin", step, driver="ENVI"),
    "folder": lambda folder, step: write_mask(folder / "a.tif", step).parent,
    "nested vrt": as_nested_vrt,
    "vrt of a zip": as_vrt_of_a_zip,
}


@pytest.mark.parametrize("kind", MASKS)
def test_a_mask_that_is_saved_again(tmp_path, kind):
    (folder := tmp_path / "in").mkdir()
    assert [counted(MASKS[kind](folder, step), tmp_path / "out", "mask")[1] for step in (100, 150)] == [4, 1]
