import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import flows
from roadcore import InputError
from roadcore.geo import WGS84, project
from roadcore.settings import Columns, Limits
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.read import locate_map, stated_extent
from roadcore.synthetic_town import write_map
from tests.helpers import CRS, box, frame, line

NOWHERE = shapely.Polygon()


def grid(blocks=4, without=NOWHERE, arm_m=50):
    """Streets 100 m apart from (0, 0), whose ends stick out, less those that meet some ground."""
    stops = [-arm_m, *range(0, 100 * blocks + 1, 100), 100 * blocks + arm_m]
    pieces = [((a, at), (b, at)) for at in stops[1:-1] for a, b in zip(stops, stops[1:], strict=False)]  # noqa: RUF007
    lines = [line(*points) for piece in pieces for points in (piece, [point[::-1] for point in piece])]
    return [street for street in lines if not street.intersects(without)]


def extent_of(lines, declared=None, wanted=None):
    return mapped_extent(frame(lines, highway="residential"), declared, wanted)


def share(area, ground):
    return (area & ground).area / area.area


@given(st.lists(st.tuples(st.sampled_from([0, 200, 400]), st.floats(1100, 9000), st.floats(-0.5, 0.5)), max_size=3))
def test_however_far_ways_trail_the_ground_is_the_towns(trails):
    trailing = [line((450, y), (450 + reach, y + slope * reach)) for y, reach, slope in trails]
    assert extent_of(grid() + trailing).symmetric_difference(box(-50, -50, 450, 450)).area < 100


def test_a_header_does_not_make_ground_covered():
    ground = extent_of(grid(), declared=box(-5000, -5000, 9000, 450))
    assert share(box(-40, -40, 440, 440), ground) > 0.98
    assert ground.area < 0.3e6


def test_the_bend_of_an_l_shaped_extract_is_not_covered():
    ground = extent_of(grid(24, without=box(1010, 1010, 3000, 3000)))
    assert (share(box(1400, 1400, 2000, 2000), ground), share(box(0, 0, 2400, 1000), ground)) == (0, 1)


def test_loose_ends_beyond_a_cut_cover_little():
    assert share(box(900, 0, 1200, 800), extent_of(grid(8, arm_m=400))) < 0.5


def test_a_large_park_inside_the_town_is_covered():
    park = box(410, 410, 1990, 1990)
    assert share(park, extent_of(grid(24, without=park))) == 1


def test_a_river_along_the_edge_is_covered_but_a_strip_beyond_a_cut_is_not():
    wanted, strip = box(0, -180, 800, 800), box(0, -180, 800, -90)
    quay = [street for street in grid(8) if street.bounds[1] >= box(0, 0, 1, 1).bounds[1]]
    assert share(strip, extent_of(quay, wanted=wanted)) == 1
    assert share(strip, extent_of(grid(8), wanted=wanted)) == 0


def write(path, lines):
    return write_map(path, np.array(lines), [{"highway": "residential"}] * len(lines))


def test_an_area_that_is_all_park_is_known_covered_by_the_streets_around_it(tmp_path):
    source, ward = write(tmp_path / "a.osm", grid(16, without=box(210, 210, 1390, 1390))), box(150, 400, 1000, 1000)
    located = locate_map(source, project(ward, CRS, WGS84), None, Columns(), Limits())
    assert share(ward, located.covered) == pytest.approx(1)


def test_users_can_state_the_extent(tmp_path):
    source, wide = write(tmp_path / "a.osm", grid()), box(-50, -50, 1950, 450)
    wanted = project(wide, CRS, WGS84)
    frame([wide]).to_file(tmp_path / "extent.gpkg")
    for extent, expected in (
        (None, 0.25),
        ("areas", 1),
        (tmp_path / "extent.gpkg", 1),
        (",".join(map(str, wanted.bounds)), 1),
    ):
        located = locate_map(source, wanted, None, Columns(), Limits(), stated_extent(extent, wanted, Columns()))
        assert share(wide, located.covered) == pytest.approx(expected, abs=0.01)
    with pytest.raises(InputError, match="needs areas"):
        stated_extent("areas", None, Columns())


def test_an_area_beyond_the_cut_is_not_covered_and_not_ranked(tmp_path):
    source = write(tmp_path / "a.osm", [*grid(), line((450, 200), (3450, 200)), line((200, 450), (200, 3450))])
    frame([box(-50, -50, 450, 450), box(600, 600, 1100, 1100)], name=["In", "Out"]).to_file(tmp_path / "areas.gpkg")
    table = flows.indicators(roads=source, areas=tmp_path / "areas.gpkg", out=tmp_path / "out").table()
    assert table["coverage"].tolist() == pytest.approx([1, 0], abs=1e-3)
    assert (table["street_density"][0], table["trust"].tolist()) == (pytest.approx(20, rel=1e-3), ["check", "poor"])
    assert np.isnan(table["urban_form_score"][1])
    stated = flows.indicators(roads=source, areas=tmp_path / "areas.gpkg", map_extent="areas", out=tmp_path / "stated")
    assert stated.table()[["coverage", "trust"]].to_numpy().tolist() == [[1, "check"], [1, "poor"]]


def test_cambridges_extract_does_not_cover_magoun_square(data, tmp_path):
    roads, areas = data / "scenes/cambridge/osm_2023.osm.pbf", data / "scenes/somerville/areas.geojson"
    table = flows.indicators(roads=roads, areas=areas, out=tmp_path).table().set_index("name")
    assert (table.loc["Magoun Square", "coverage"] < 0.01, table.loc["Magoun Square", "trust"]) == (True, "poor")
    assert np.isnan(table.loc["Magoun Square", "urban_form_score"])
    assert table.loc["Duck Village", "coverage"] == pytest.approx(1)
