"""The public stages, called as a researcher would: on arrays, frames and graphs, in any CRS."""

import pickle
import subprocess
import sys

import geopandas as gpd
import matplotlib as mpl
import numpy as np
import osmnx
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.windows import Window

import flows
import roadcore as rc
from roadcore.synthetic_town import generate_town, photograph, write_map
from tests.helpers import CRS, box, drawn, frame, grid_lines, grid_of, line

TOWN = generate_town(blocks=3)
PICTURE, PLACE = photograph(TOWN), {"transform": TOWN.grid(0.5).transform(), "crs": CRS}
IS_MAPPED = np.arange(len(TOWN.lines)) % 6 != 2
OSM = frame(TOWN.lines[IS_MAPPED], highway="residential").to_crs(4326)
FIGURES = ["street_km", "intersections", "land_allocated_pct", "carriageway_pct", "urban_form_score"]
ON_GRID = {"transform": grid_of(300, 300).transform(), "crs": CRS}
CROSS = [line((0, 150), (300, 150)), line((150, 0), (150, 300))]


@pytest.fixture(scope="module")
def roads():
    return rc.segment(PICTURE, **PLACE)


@pytest.fixture(scope="module")
def lines(roads):
    return rc.measure_widths(rc.repair_gaps(rc.centerlines(roads), roads), PICTURE, **PLACE)


def figures(table):
    return pd.Series(table[FIGURES].iloc[0] if hasattr(table, "iloc") else table)[FIGURES].tolist()


def test_the_stages_write_nothing_and_give_the_flows_streets_and_figures(lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    streets, changes = rc.conflate(lines, OSM)
    surface, table = rc.reconstruct(streets), rc.compute_indicators(streets)
    assert list(tmp_path.iterdir()) == []
    run = flows.run(imagery=PICTURE, **PLACE, osm=OSM, out=tmp_path, adaptation={"enabled": False})
    assert streets.geom_equals_exact(run.layer("streets"), 1e-6).all()
    assert (len(changes) > 2, changes["change_id"].tolist()) == (True, run.layer("changes")["change_id"].tolist())
    assert surface.area.sum() == pytest.approx(run.layer("surface").area.sum(), rel=0.01)
    assert figures(table) == pytest.approx(figures(run.manifest["totals"]), rel=1e-5)
    assert table["trust_codes"][0] == run.manifest["totals"]["trust_codes"]


@pytest.mark.slow
def test_the_example_on_somerville_gives_the_flows_figures(data, tmp_path):
    with rasterio.open(data / "scenes/somerville/imagery.tif") as file:
        bands, place = file.read(), {"transform": file.transform, "crs": file.crs}
    osm = gpd.read_file(data / "scenes/somerville/osm.geojson")
    roads = rc.segment(bands, **place)
    streets, _ = rc.conflate(rc.measure_widths(rc.repair_gaps(rc.centerlines(roads), roads), bands, **place), osm)
    sources = {"imagery": file.name, "osm": data / "scenes/somerville/osm.geojson"}
    totals = flows.run(**sources, out=tmp_path, adaptation={"enabled": False}).manifest["totals"]
    assert figures(rc.compute_indicators(streets)) == pytest.approx(figures(totals), rel=1e-5)
    assert (totals["street_density_trust"], totals["intersection_density_trust"]) == ("good", "good")


def test_no_stage_loads_prefect_or_great_expectations():
    code = "import sys, roadcore; [getattr(roadcore, name) for name in roadcore.__all__]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"prefect", "great_expectations", "roadcore.conflation"} & set(loaded) == {"roadcore.conflation"}


@pytest.mark.parametrize(
    "mask",
    [drawn(CROSS), drawn(CROSS) * np.uint8(255), drawn(CROSS) * 0.9, drawn(CROSS)[None].astype(int)],
    ids=range(4),
)
def test_any_models_mask_gives_lines_with_its_widths(mask):
    roads = rc.RoadProbability(mask, **ON_GRID)
    lines = rc.measure_widths(rc.centerlines(roads), roads)
    assert (len(lines), lines.length.sum()) == (4, pytest.approx(600, rel=0.02))
    assert lines["width_m"].tolist() == pytest.approx([7] * 4, abs=1.1)


def test_a_probability_is_read_by_window_and_knows_the_ground_that_it_did_not_see():
    mask = drawn(CROSS) * 0.8
    mask[:, :100] = np.nan
    roads = rc.RoadProbability(mask, **ON_GRID, tile_px=64)
    assert roads.read(Window(90, 140, 100, 20)) == pytest.approx(mask[140:160, 90:190], abs=0.01, nan_ok=True)
    assert rc.compute_indicators(rc.centerlines(roads), frame([box(0, 0, 300, 300)]))["coverage"][0] == pytest.approx(
        2 / 3, abs=0.01
    )


def test_a_mask_in_degrees_is_measured_in_metres():
    west, south, east, north = frame([box(0, 0, 300, 300)]).to_crs(4326).total_bounds
    roads = rc.RoadProbability(
        drawn(CROSS), transform=rasterio.transform.from_bounds(west, south, east, north, 300, 300), crs=4326
    )
    assert rc.centerlines(roads).length.sum() == pytest.approx(600, rel=0.02)


@pytest.mark.parametrize("method", ["geodesic", "tensor_voting", "completion", "none"])
def test_each_method_closes_a_gap_in_lines_of_any_crs(method):
    mask = drawn(CROSS)
    mask[:, 60:65] = False
    roads = rc.RoadProbability(mask, **ON_GRID)
    repaired = rc.repair_gaps(rc.centerlines(roads, method="thinning").to_crs(3857), roads, method=method)
    assert (len(repaired), repaired["repaired_at"].count()) == ((5, 0) if method == "none" else (4, 1))


def test_any_lines_come_back_as_their_own_rows_with_widths():
    shapes = [TOWN.lines[0], shapely.MultiLineString(list(TOWN.lines[1:3])), None, line((9000, 0), (9100, 0))]
    given = frame(shapes, mine=list("abcd")).set_axis([7, 7, 3, 1]).to_crs(4326).rename_geometry("shape")
    before = given.copy()
    found = rc.measure_widths(given, np.moveaxis(PICTURE, 2, 0), **PLACE)
    pd.testing.assert_frame_equal(found[given.columns], before)
    assert list(given) == list(before)
    assert found["width_m"].iloc[0] == pytest.approx(TOWN.widths[0], rel=0.2)
    assert found["width_source"].fillna("").tolist() == ["blend", "blend", "", "class"]


def test_lines_that_know_nothing_of_their_origin_still_find_what_the_map_lacks(lines, tmp_path):
    lines.to_crs(4326).to_parquet(tmp_path / "lines.parquet")
    for given in (gpd.read_parquet(tmp_path / "lines.parquet"), pickle.loads(pickle.dumps(lines)).geometry):
        streets, changes = rc.conflate(given, OSM)
        assert (changes["kind"] == "new").sum() >= (~IS_MAPPED).sum() - 1
        assert streets.length.sum() == pytest.approx(shapely.length(TOWN.lines).sum(), rel=0.03)


def test_a_file_a_frame_and_a_graph_give_the_same_figures_as_a_flow(tmp_path):
    file = write_map(tmp_path / "a.osm", shapely.segmentize(grid_lines(), 100), [{"highway": "residential"}] * 8)
    graph, areas = (
        osmnx.graph_from_xml(file),
        frame([box(-50, -50, 150, 350), box(150, -50, 350, 350)], name=["W", "E"]),
    )
    expected = flows.indicators(roads=graph, areas=areas, map_extent="areas", out=tmp_path / "out").table()
    assert (expected["street_km"].tolist(), expected["intersections"].tolist()) == (
        pytest.approx([1.2] * 2, 1e-3),
        [6, 6],
    )
    for streets in (file, graph, osmnx.project_graph(graph), osmnx.graph_to_gdfs(graph, nodes=False).to_crs(3857)):
        table = rc.compute_indicators(streets, areas.to_crs(4326), covered=areas)
        assert table["name"].tolist() == ["W", "E"]
        assert figures(table) == pytest.approx(figures(expected), rel=1e-3)


def test_widths_and_rights_of_way_in_a_frame_are_counted():
    streets, area = frame(CROSS[:1], highway="residential"), frame([box(0, 100, 300, 200)])
    table = rc.compute_indicators(streets.assign(width_m=10.0, right_of_way_m=16.0), area, covered=area)
    assert table[["carriageway_pct", "land_allocated_pct"]].iloc[0].tolist() == pytest.approx([10, 16], rel=0.01)
    assert rc.reconstruct(streets.assign(tunnel="no").to_crs(4326)).area.sum() == pytest.approx(300 * 7.5, rel=0.03)


def test_lines_are_no_witness_to_a_map_if_their_model_may_have_learnt_it(lines, roads, monkeypatch):
    streets, _ = rc.conflate(lines, frame(TOWN.lines, highway="residential"))
    assert rc.compute_indicators(streets)["street_density_trust"][0] == "good"
    monkeypatch.setattr(roads, "may_know_the_map", True)
    assert "one_source" in rc.compute_indicators(streets)["trust_codes"][0]


def test_imagery_with_no_road_goes_through_every_stage():
    roads = rc.RoadProbability(np.zeros((300, 300)), **ON_GRID)
    lines = rc.measure_widths(rc.repair_gaps(rc.centerlines(roads), roads))
    assert (len(rc.reconstruct(lines)), rc.compute_indicators(lines)["street_km"][0]) == (0, 0)
    assert len(rc.conflate(lines, frame(CROSS, highway="residential")).streets) == 4


def test_evaluate_takes_values(lines, roads):
    truth = frame(TOWN.lines)
    assert rc.evaluate(lines, truth)["quality"] > 0.9
    scores = rc.evaluate(roads, TOWN.mask(0.5), **PLACE)
    assert (scores["quality"] > 0.9, scores["iou"] > 0.5) == (True, True)


def test_a_flow_takes_a_probability_and_a_table(tmp_path):
    areas, people = frame([box(0, 0, 300, 300)], name="A"), pd.DataFrame({"name": ["A"], "population": [900]})
    run = flows.vectorize(rc.RoadProbability(drawn(CROSS), **ON_GRID), areas=areas, table=people, out=tmp_path)
    assert run.table()[["street_km", "population_density"]].iloc[0].tolist() == pytest.approx([0.6, 10_000], rel=0.02)


def test_results_are_plotted_over_their_imagery(lines, roads, town_run):
    mpl.use("agg")
    for ax, images in ((rc.plot(lines), 1), (rc.plot(roads, lines), 2), (rc.plot(town_run), 1)):
        assert (len(ax.images), len(ax.collections)) == (images, 1)
        assert ax.images[0].get_array()[..., :3].std() > 10
        mpl.pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rc.segment(PICTURE), "transform="),
        (lambda: rc.segment(PICTURE, transform=PLACE["transform"]), "crs="),
        (lambda: rc.segment(PICTURE, **PLACE, method="magic"), "network"),
        (lambda: rc.segment(PICTURE, **PLACE, method="patch"), "adapt"),
        (lambda: rc.centerlines(drawn(CROSS)), "RoadProbability"),
        (lambda: rc.compute_indicators(OSM, merge=5), "merge_m"),
        (lambda: rc.compute_indicators(OSM.set_crs(None, allow_override=True)), "no CRS"),
        (lambda: rc.compute_indicators(pd.DataFrame(OSM)), "GeoDataFrame"),
        (lambda: rc.compute_indicators(OSM, OSM), "no polygons"),
        (lambda: rc.measure_widths(frame([box(0, 0, 9, 9)])), "no lines"),
    ],
)
def test_a_mistake_is_named_with_its_fix(call, cause):
    with pytest.raises(rc.InputError, match=cause):
        call()
