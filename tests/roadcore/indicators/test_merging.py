"""What counts as one road, and as one intersection, whatever the map's tags and spelling."""

import numpy as np
import pytest
import shapely

import flows
from roadcore.graph.noding import node_ways
from roadcore.graph.tags import name_codes
from roadcore.indicators.table import CountedNetwork
from roadcore.settings import Indicators
from roadcore.synthetic_town import write_map
from tests.helpers import frame, grid_lines, line


def count(lines, rules=None, **tags):
    streets = node_ways(frame(lines, **tags)).assign(width_m=7.0, width_source="tag")
    return len(CountedNetwork(streets, rules or Indicators()).intersections)


@pytest.mark.parametrize("pairs", [1, 2, 8, 35])
@pytest.mark.parametrize("degrees", [0, 37])
def test_staggered_lanes_merge_in_pairs_and_not_all_along_the_street(pairs, degrees):
    lanes = [line((50 + 11 * n, 0), (50 + 11 * n, 60 * (-1) ** n)) for n in range(2 * pairs)]
    lines = frame([line((0, 0), (900, 0)), *lanes]).rotate(degrees, origin=line((0, 0), (1, 1)).centroid)
    assert count(lines) == pairs


def ring_with_arms(corners):
    quarter = len(corners) // 4
    sides = [line(*np.roll(corners, -quarter * side, 0)[: quarter + 1]) for side in range(4)]
    return [*sides, *(line(corner, corner * 4) for corner in corners[::quarter])]


TURNS = np.linspace(0, 2 * np.pi, 24, endpoint=False)
OVAL, BLOCK = (
    np.column_stack([35 * np.cos(TURNS), 21 * np.sin(TURNS)]),
    np.array([(30, 0), (0, 30), (-30, 0), (0, -30)]),
)


@pytest.mark.parametrize(
    ("corners", "directions", "expected"),
    [
        (OVAL, ["yes"] * 4, 1),
        (OVAL, ["-1"] * 4, 1),
        (2 * OVAL, ["yes"] * 4, 1),
        (2 * OVAL, ["yes", "yes", "-1", "-1"], 4),
        (2 * OVAL, ["no"] * 4, 4),
        (2 * BLOCK, ["yes"] * 4, 4),
    ],
)
def test_a_ring_that_traffic_circles_is_a_roundabout_without_a_tag(corners, directions, expected):
    assert count(ring_with_arms(corners), oneway=[*directions, *["no"] * 4], name=list("ABCDEFGH")) == expected


def interchange(ramps):
    """A motorway from west to east under a street, with ramps in each quarter."""
    lines = [line((-600, -10), (600, -10)), line((600, 10), (-600, 10))]
    lines += [line((0, low), (0, high)) for low, high in ((-25, 25), (-600, -25), (25, 600))]
    lines += [line(*(np.array(ramp) * (x, y))) for ramp in ramps for x in (1, -1) for y in (1, -1)]
    classes = ["motorway", "motorway", *["primary"] * 3, *["motorway_link"] * 4 * len(ramps)]
    bridges = [None, None, "yes", *[None] * (len(lines) - 3)]
    return lines, {
        "highway": classes,
        "bridge": bridges,
        "oneway": ["no" if kind == "primary" else "yes" for kind in classes],
    }


@pytest.mark.parametrize(
    ("ramps", "expected", "ends"),
    [
        ([[(300, 10), (250, 20), (40, 70), (0, 70)]], 2, 6),
        ([[(400, 10), (340, 20), (10, 340), (0, 400)], [(30, 10), (90, 20), (110, 110), (10, 90), (0, 30)]], 1, 12),
    ],
    ids=["diamond", "cloverleaf"],
)
def test_an_interchange_counts_where_it_meets_a_street_or_else_once(ramps, expected, ends):
    lines, tags = interchange(ramps)
    assert count(lines, **tags) == expected
    assert count(lines, Indicators(slip_m=0), **tags) >= ends


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        ("A B Town Road", "AB Town Road", True),
        ("Av. São João", "Avenida Sao Joao", True),
        ("Jl. Malioboro", "Jalan Malioboro", True),
        ("Senapati Bapat Marg", "Senapati Bapad Marg", True),
        ("Carrera Setenta 12", "Carrera Setenta 13", False),
        ("Jalan Kenanga II", "Jalan Kenanga III", False),
        ("East Washington Street", "West Washington Street", False),
        ("Elm St", "Elk St", False),
    ],
)
def test_names_that_are_spelt_a_little_apart_are_one(one, other, is_same):
    lines = [line((0, y), (500, y)) for y in (0, 14, 28)]
    codes = name_codes(frame(lines, name=[one, other, None], oneway="yes"))
    assert (codes[0] == codes[1], codes[2]) == (is_same, -1)


def test_lanes_are_counted_beside_the_streets_or_with_them_but_never_sidewalks_or_drives(tmp_path):
    grid = [street.segmentize(50) for street in grid_lines(50, 400)]
    lanes = [{"highway": "service", "service": "alley"}, {"highway": "footway"}, {"highway": "track"}]
    tags = [{"highway": "residential"} if number // 2 % 4 == 0 else lanes[number % 3] for number in range(len(grid))]
    aside = [{"highway": "footway", "footway": "sidewalk"}, {"highway": "service", "service": "driveway"}]
    lines = np.array([*grid, line((0, 6), (400, 6)), line((50, 50), (75, 75))])
    osm = write_map(tmp_path / "a.osm", lines, tags + aside)
    frame([shapely.box(*shapely.total_bounds(grid)).buffer(10, join_style="mitre")]).to_file(tmp_path / "area.gpkg")
    job = {"roads": osm, "areas": tmp_path / "area.gpkg", "map_extent": "areas"}
    usual = flows.indicators(**job, out=tmp_path / "a").manifest["totals"]
    wider = flows.indicators(**job, out=tmp_path / "b", **{"indicators.street_classes": "with_lanes"}).manifest[
        "totals"
    ]
    assert (usual["street_km"], wider["street_km"]) == pytest.approx((2.4, 7.2), abs=0.01)
    assert (wider["intersections"], wider["street_density_with_lanes"]) == (77, None)
    for figure in ("street_density", "intersection_density"):
        assert usual[f"{figure}_with_lanes"] == pytest.approx(wider[figure], rel=0.001)
    assert ("with_lanes" in usual["trust_advice"], "With them" in usual["trust_reason"]) == (True, True)
