import geopandas as gpd
import pytest

from roadcore import InputError
from roadcore.geo import WGS84
from roadcore.settings import Columns
from roadcore.tracing import read_seeds
from tests.roadcore.sources.notes import listening

ELM, OAK = [[8, 47.001], [8, 47.003]], [[8.002, 47.001], [8.002, 47.003]]


def seeds(source, **columns):
    return [road.round(6).tolist() for road in read_seeds(source, WGS84, Columns(**columns))]


def points(tmp_path, **fields):
    shapes = gpd.points_from_xy(*zip(*ELM, *OAK, strict=True))
    gpd.GeoDataFrame(fields, geometry=shapes, crs=WGS84).to_file(tmp_path / "a.geojson")
    return tmp_path / "a.geojson"


@pytest.mark.parametrize("fields", [{"name": ["Elm", "Elm", "Oak", "Oak"]}, {"Road": ["Elm", "elm ", "Oak", "Oak"]}])
def test_roads_are_told_apart_by_their_names(tmp_path, fields):
    assert seeds(points(tmp_path, **fields)) == [ELM, OAK]


def test_names_of_single_points_make_one_road(tmp_path):
    assert seeds(points(tmp_path, name=["001", "002", "003", "004"])) == [ELM + OAK]


def test_any_other_column_that_could_tell_roads_apart_is_pointed_out(tmp_path):
    file = points(tmp_path, calle=[1, 1, 2, 2])
    with listening() as said:
        assert seeds(file) == [ELM + OAK]
    assert "column calle" in said.warnings
    assert seeds(file, seed_group="calle") == [ELM, OAK]


def test_a_road_of_one_point_is_named(tmp_path):
    with pytest.raises(InputError, match="'Oka' has only one point"):
        seeds(points(tmp_path, road=["Elm", "Elm", "Oka", "Oak"]))


@pytest.mark.parametrize(
    "text",
    [
        "road,lon,lat\nA,8,47.001\nA,8,47.003\nB,8.002E+00,47.001\nB,8.002,47.003\n",
        "Seeds\nLatitude;Longitude;Road\n47,001;8;A\n47,003;8;A\n47,001;8,002;B\n47,003;8,002;B\n\nWalked in May\n",
        "road,seq,x,y\nA,2,8,47.003\nB,4,8.002,47.003\nA,1,8,47.001\nB,3,8.002,47.001\n",
        'wkt,road\n"LINESTRING (8 47.001, 8 47.003)",A\n"LINESTRING (8.002 47.001, 8.002 47.003)",B\n',
    ],
)
def test_a_table_of_coordinates(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert seeds(tmp_path / "a.csv") == [ELM, OAK]


@pytest.mark.parametrize(("layer", "encoding"), [("", "utf-16"), ("#tracks", "utf-8")])
def test_a_gps_track(tmp_path, layer, encoding):
    steps = "".join(f'<trkpt lon="{lon}" lat="{lat}"/>' for lon, lat in ELM)
    head = '<gpx version="1.1" creator="x" xmlns="http://www.topografix.com/GPX/1/1">'
    (tmp_path / "walk.gpx").write_text(f"{head}<trk><trkseg>{steps}</trkseg></trk></gpx>", encoding)
    assert seeds(tmp_path / f"walk.gpx{layer}") == [ELM]
