import geopandas as gpd
import pytest
import shapely

from roadcore import InputError
from roadcore.geo import WGS84
from roadcore.settings import Limits
from roadcore.sources.maps.read import check_span, read_map
from tests.roadcore.sources.notes import listening


def map_with(tmp_path, *points, limits=None):
    lines = [[(8, 47), (8.001, 47)], [(8, 47.001), (8.001, 47.001)], points]
    names = {"name": ["Ash", "Elm", "Oak"]}
    gpd.GeoDataFrame(names, geometry=list(map(shapely.LineString, lines)), crs=WGS84).to_file(tmp_path / "a.geojson")
    return read_map(tmp_path / "a.geojson", limits=limits)


def test_a_stray_vertex_is_refused_with_the_name_of_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 3 \(Oak\) jumps 5,2\d\d km from 8.00000, 47.00000 to 0.00000"):
        map_with(tmp_path, (8, 47), (0, 0))


def test_a_very_straight_road_can_be_allowed_and_gets_a_warning(tmp_path):
    with listening() as said:
        assert len(map_with(tmp_path, (8, 47), (8, 47.5), limits=Limits(segment_km=60)).ways) == 3
    assert "jumps 56 km" in said.warnings


def test_a_whole_line_on_another_continent_is_named(tmp_path):
    with pytest.raises(InputError, match=r"the farthest is a line \(Oak"):
        check_span(map_with(tmp_path, (0, 0), (0.001, 0)), "a.geojson")
