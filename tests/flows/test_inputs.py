"""What takes a whole job or a command to show of how inputs are read. The readers have their own tests."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

import flows
from flows.cli import app
from roadcore import InputError
from roadcore.geo import WGS84, project
from roadcore.sources.maps import read as stage
from tests.helpers import CRS, box, drawn, frame, line, write_tif
from tests.roadcore.sources.maps.writers import road, saved, xml, xml_elements
from tests.servers import as_ranges

STREETS = [road((0, y), (300, y)) for y in (50, 250)]
BBOX = "--bbox=" + ",".join(map(str, project(box(0, 0, 300, 300), CRS, WGS84).bounds))


@pytest.fixture
def roads(tmp_path):
    return saved(tmp_path / "roads.osm", xml(xml_elements([*STREETS, road((0, 60), (300, 60), highway="footway")])))


def check(*arguments):
    return CliRunner().invoke(app, ["check", *map(str, arguments)], catch_exceptions=False).output


def test_a_country_over_a_small_map_in_a_folder_with_a_bang(tmp_path, roads):
    (folder := tmp_path / "!GIS").mkdir()
    gpd.GeoDataFrame({"name": ["São João"]}, geometry=[shapely.box(1, 0, 5.1, 3)], crs=WGS84).to_file(
        tmp_path / "a.gpkg"
    )
    areas = (tmp_path / "a.gpkg").rename(folder / "a.gpkg")
    table = saved(folder / "pop.csv", "name,population\nSAO JOAO,1000000\nElm,5\n")
    run = flows.indicators(roads=roads, areas=areas, table=table, out=folder / "out")
    assert run.status["state"] == "published"
    assert run.table()["coverage"][0] < 1e-5
    assert run.layer("streets").length.sum() == pytest.approx(600, abs=1)
    said = [note["text"] for note in run.manifest["understood"]]
    assert "Matched without accents, spaces or leading zeros: SAO JOAO for São João." in said
    checked = check("--roads", roads, "--areas", areas, "--table", table)
    assert [text for text in said if text not in checked and "grid" not in text] == []


def test_the_inside_of_a_mapped_square_is_no_new_road(tmp_path):
    outline = road((142, 56), (158, 56), (158, 244), (142, 244), (142, 56), highway="pedestrian", area="yes")
    osm = saved(tmp_path / "plaza.osm", xml(xml_elements([*STREETS, outline])))
    paved = drawn([line((0, 50), (300, 50)), line((0, 250), (300, 250)), line((150, 50), (150, 250))], 10)
    run = flows.vectorize(write_tif(tmp_path / "mask.tif", paved * np.uint8(255)), osm=osm, out=tmp_path / "out")
    assert run.layer("changes").empty
    assert run.table()["street_km"][0] == pytest.approx(0.6, abs=0.005)


def test_check_takes_a_runs_arguments_and_writes_nothing(tmp_path, roads):
    image = write_tif(tmp_path / "city.tif", np.full((3, 300, 300), 99, np.uint8))
    said = check("--imagery", image, "--osm", roads, "--bands", "bgr", "--out", tmp_path / "out", "--no-prefect")
    assert "city.tif is 1 image over 0.09 km²" in said
    assert "read as blue,green,red" in said
    assert "Counted as streets: residential 0.6 km" in said
    assert "Left out, as not streets: footway 0.3 km" in said
    assert not (tmp_path / "out").exists()
    assert "Read mask: city.tif" in check(image)


def test_check_sizes_tiles_and_overpass_without_asking_for_them(server):
    said = check(
        "--imagery",
        server.url + "/{z}/{x}/{y}.png",
        "--osm",
        "overpass",
        BBOX,
        "--set",
        f"fetching.overpass_url={server.url}",
    )
    assert "asks for 23 tiles at zoom 18" in said
    assert "asks Overpass for the ways in 0.31 km²" in said
    assert not server.asked


def test_check_sizes_a_remote_image_from_its_header(tmp_path, server):
    noise = np.random.default_rng(0).integers(0, 255, (3, 1000, 1000), np.uint8)
    content = write_tif(tmp_path / "a.tif", noise, tiled=True).read_bytes()
    server.answer = lambda request: as_ranges(content, request)
    assert "downloads about 0.6 MB from 1 image" in check("--imagery", f"{server.url}/a.tif", BBOX)
    ranges = [request.headers["Range"].removeprefix("bytes=") for request in server.asked if "Range" in request.headers]
    assert max(int(text.split("-")[1]) for text in ranges) < len(content) / 10


def test_a_map_alone_is_held_to_the_limit_on_ground(tmp_path, roads):
    with pytest.raises(InputError, match=r"covers 0.1 km².*limits\.area_km2"):
        flows.indicators(roads=roads, out=tmp_path / "out", limits={"area_km2": 0.01})


def test_a_large_extract_is_refused_from_its_header(tmp_path, monkeypatch):
    import osmium

    header = osmium.io.Header()
    header.add_box(osmium.osm.Box(0, 0, 5, 5))
    osmium.SimpleWriter(str(tmp_path / "country.osm.pbf"), header=header).close()
    monkeypatch.setattr(stage, "_QUICK_BYTES", 0)
    with pytest.raises(InputError, match=r"limits\.area_km2"):
        check("--roads", tmp_path / "country.osm.pbf")


def test_slips_in_typing_are_named(tmp_path, roads):
    frame([box(0, 0, 300, 300)]).to_file(areas := tmp_path / "areas.gpkg")
    for arguments, slip in [
        (["--bbox", "3,1.8,3.1"], "it has 3 numbers"),
        (["--bbox", "1.8,2.9,1.9,3.1"], "swapped"),
        (["--bbox", "1.8,2.9,1.9,3.1", "--areas", areas], "swapped"),
    ]:
        with pytest.raises(InputError, match=slip):
            check("--roads", roads, *arguments)
