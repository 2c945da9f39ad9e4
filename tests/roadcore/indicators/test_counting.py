from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import flows
from roadcore.graph.noding import node_ways
from roadcore.indicators.table import CountedNetwork, band, with_scores
from roadcore.settings import Indicators, Width
from roadcore.synthetic_town import generate_town, write_map
from roadcore.width.stage import with_widths
from tests.helpers import ORIGIN, box, frame, line

EVERYWHERE = box(-2000, -2000, 2000, 2000)


def network(lines, **tags):
    return CountedNetwork(with_widths(node_ways(frame(lines, source="osm", **tags)), Width()), Indicators())


def table_of(counted, shapes=(EVERYWHERE,), covered=EVERYWHERE):
    return counted.table(frame(shapes, area_id="a", name="A"), covered)


def test_two_dual_carriageways_cross_once():
    ways = [
        line((-300, -9), (300, -9)),
        line((300, 9), (-300, 9)),
        line((9, -300), (9, 300)),
        line((-9, 300), (-9, -300)),
    ]
    counted = network(ways, oneway="yes", highway="primary")
    assert counted.intersections["streets"].tolist() == [4]
    assert table_of(counted)["street_km"][0] == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize("tag", ["roundabout", None])
def test_a_roundabout_is_one_intersection(tag):
    ring = shapely.Point(ORIGIN).buffer(25).exterior
    arms = [line(25 * d, 200 * d) for d in np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])]
    assert network([shapely.LineString(ring), *arms], junction=[tag, *[None] * 4]).intersections[
        "streets"
    ].tolist() == [4]


def test_a_small_loop_on_a_roundabout_is_no_second_intersection():
    ring = shapely.LineString(shapely.Point(ORIGIN).buffer(25).exterior)
    ways = [ring, line((25, 0), (33, 3), (33, -3), (25, 0)), line((-25, 0), (-200, 0)), line((0, 25), (0, 200))]
    assert len(network([*ways, line((0, -25), (0, -200))]).intersections) == 1


def test_a_bridge_is_no_intersection_and_a_tunnel_has_no_surface():
    ways = [line((-100, 0), (100, 0)), line((0, -100), (0, 100))]
    assert len(network(ways, bridge=[None, "yes"]).intersections) == 0
    assert len(network(ways).intersections) == 1
    with_tunnel, alone = table_of(network(ways, tunnel=[None, "yes"])), table_of(network(ways[:1]))
    assert with_tunnel["street_km"][0] == pytest.approx(0.4)
    assert with_tunnel["carriageway_pct"][0] == pytest.approx(alone["carriageway_pct"][0])


def test_a_boulevard_counts_once_and_the_crescent_beside_it_stays():
    crescent = line((300, 7), (320, 25), (680, 25), (700, 7))
    counted = network(
        [line((0, -7), (1000, -7)), line((1000, 7), (0, 7)), crescent],
        oneway=["yes", "yes", "no"],
        highway=["primary", "primary", "residential"],
    )
    assert table_of(counted)["street_km"][0] == pytest.approx(1 + crescent.length / 1000, rel=0.005)


def test_opposed_one_way_streets_with_their_own_names_both_count():
    counted = network(
        [line((0, 0), (500, 0)), line((500, 20), (0, 20))], oneway="yes", highway="residential", name=["Ash", "Elm"]
    )
    assert table_of(counted)["street_km"][0] == pytest.approx(1)


def test_a_road_that_merely_divides_makes_no_intersection():
    ways = [line((-200, 0), (0, 0)), line((0, 0), (30, -6), (300, -6)), line((300, 6), (30, 6), (0, 0))]
    assert len(network(ways, oneway=["no", "yes", "yes"], highway="primary").intersections) == 0


def test_a_crossroads_five_metres_inside_the_boundary_is_counted():
    counted = network([line((-100, 0), (100, 0)), line((0, -100), (0, 100))])
    assert table_of(counted, [box(-5, -50, 95, 50), box(-105, -50, -5, 50)])["intersections"].tolist() == [1, 0]


def test_a_junction_counts_once_in_the_surface():
    counted = network([line((-100, 0), (100, 0)), line((0, -100), (0, 100))])
    row = table_of(counted, [box(-50, -50, 50, 50)]).iloc[0]
    assert row["carriageway_pct"] == pytest.approx(15 - 7.5**2 / 100)
    assert row["land_allocated_pct"] == pytest.approx(23 - 11.5**2 / 100)
    assert row["land_allocated_low_pct"] < row["land_allocated_pct"] < row["land_allocated_high_pct"]


def test_uncovered_ground_lowers_coverage_and_not_density():
    counted = network([line((0, y), (500, y)) for y in range(50, 1000, 100)])
    table = table_of(counted, [box(0, 0, 1000, 1000), box(499, 0, 1499, 500)], covered=box(0, 0, 500, 1000))
    assert table["coverage"].tolist() == [0.5, 0.001]
    assert table["street_density"][0] == pytest.approx(10, rel=1e-4)
    assert table.loc[1, ["street_density", "urban_form_score", "band"]].isna().all()


TOWN = network([*generate_town(5, blocks=3).lines, line((250, -50), (250, 600))])


@given(st.lists(st.sampled_from([100, 180.5, 250, 333, 400]), min_size=1, unique=True), st.floats(50, 450))
def test_the_areas_of_a_partition_add_up_to_the_whole(cuts, y):
    xs = [-100, *sorted(cuts), 700]
    parts = [box(a, low, b, high) for a, b in pairwise(xs) for low, high in ((-100, y), (y, 700))]
    table = table_of(TOWN, [*parts, box(-100, -100, 700, 700)])
    sums = table[["street_km", "intersections"]].assign(
        paved=table["carriageway_pct"] * table["area_km2"], classes=table.filter(like="km_width").sum(axis=1)
    )
    assert sums.iloc[:-1].sum().tolist() == pytest.approx(sums.iloc[-1].tolist(), rel=1e-6)


@pytest.mark.parametrize(
    ("figures", "scores"),
    [
        ((50, 10, 21, 7500, 428.685), [50] * 5),
        ((130, 30, 40, 22500, 2000), [100, 50, 100, 50, 100]),
        ((0, 45, 3, 40000, 0), [0] * 5),
    ],
)
def test_scores(figures, scores):
    names = ["intersection_density", "street_density", "land_allocated_pct", "population_density", "economic_density"]
    row = with_scores(pd.DataFrame([figures], columns=names), Indicators()).iloc[0]
    assert row[[f"{name.removesuffix('_pct')}_score" for name in names]].tolist() == pytest.approx(scores)
    assert row["urban_form_score"] == pytest.approx(np.mean(scores[:3]))


def test_bands():
    assert [band(score) for score in (80, 79.9, 60, 50, 40, 39.9, np.nan)] == [
        "very solid",
        "solid",
        "moderately solid",
        "moderately weak",
        "weak",
        "very weak",
        None,
    ]


def test_only_streets_count_and_water_leaves_the_denominator(tmp_path):
    lines = np.array([line((0, y), (1000, y)) for y in (0, 100, 200, 300, 500)])
    tags = [
        {"highway": "residential"},
        {"highway": "footway"},
        {"highway": "service", "service": "driveway"},
        {"railway": "rail"},
        {"highway": "primary"},
    ]
    holed = box(0, -10, 1000, 510) - box(0, 150, 1000, 170)
    frame([holed, box(0, -10, 500, 510)], name=["Whole", "Overlapping"], Population=[5000, 100]).to_file(
        tmp_path / "areas.gpkg"
    )
    frame([box(-10, 200, 1010, 300)]).to_file(tmp_path / "lake.gpkg")
    run = flows.indicators(
        roads=write_map(tmp_path / "m.osm", lines, tags),
        areas=tmp_path / "areas.gpkg",
        water=tmp_path / "lake.gpkg",
        out=tmp_path / "out",
    )
    assert run.table().loc[0, ["area_km2", "street_km", "population_density"]].tolist() == pytest.approx(
        [0.4, 2, 12500], rel=1e-3
    )
    assert run.manifest["totals"]["street_km"] == pytest.approx(2, rel=1e-3)
    assert run.manifest["totals"]["population_density"] is None
    assert run.layer("grid")["street_km"].sum() == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_cambridge_agrees_with_its_survey(data, tmp_path):
    folder = data / "scenes/cambridge"
    totals = flows.indicators(roads=folder / "osm_2023.osm.pbf", areas=folder / "city.geojson", out=tmp_path).manifest[
        "totals"
    ]
    assert totals["street_density"] == pytest.approx(13.05, rel=0.02)
    assert totals["intersection_density"] == pytest.approx(77.7, rel=0.04)


@pytest.mark.slow
def test_with_merging_off_it_agrees_with_osmnx(data, tmp_path):
    import osmium
    import osmnx

    source, streets = data / "scenes/cambridge/osm_2023.osm.pbf", tmp_path / "streets.osm"
    with osmium.BackReferenceWriter(str(streets), ref_src=str(source)) as writer:
        for way in osmium.FileProcessor(str(source), osmium.osm.WAY):
            if way.tags.get("highway", "").removesuffix("_link") in Indicators().street_classes:
                writer.add(way)
    graph = osmnx.convert.to_undirected(osmnx.graph_from_xml(streets, retain_all=True))
    rules = {"merge_m": 0, "merge_roundabouts": False, "divided_m": 0}
    totals = flows.indicators(roads=streets, out=tmp_path / "out", indicators=rules).manifest["totals"]
    assert totals["street_km"] * 1000 == pytest.approx(osmnx.stats.street_length_total(graph), rel=0.01)
    assert totals["intersections"] == pytest.approx(sum(degree > 2 for _, degree in graph.degree), rel=0.01)


@pytest.mark.parametrize(
    ("name", "count"),
    [("montlake_roundabout.osm", 1), ("tiny_roundabout.osm", 0), ("northgate_dual_carriageway.osm", 5)],
)
@pytest.mark.slow
def test_real_junctions(data, tmp_path, name, count):
    assert (
        flows.indicators(roads=data / "formats/osm" / name, out=tmp_path).manifest["totals"]["intersections"] == count
    )
