"""Street land between parcels, and the allowance where there are none."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import flows
from benchmarks.land import PLACES, place
from roadcore import ContractError, InputError
from roadcore import parallel as blocks
from roadcore.audit.checks import confirm_plot
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import draw_plots
from roadcore.graph.noding import node_ways
from roadcore.indicators.land import stage
from roadcore.indicators.land.stage import Plots, street_land
from roadcore.indicators.table import CountedNetwork
from roadcore.notes import collecting
from roadcore.settings import Columns, Indicators, Width
from roadcore.sources.maps.ways import Way, other_ways, ways_frame
from roadcore.synthetic_town import write_map
from roadcore.width.stage import with_widths
from roadcore.width.surveys import with_right_of_way
from tests.helpers import CRS, box, frame, line

TOWN = box(0, 0, 600, 600)
STOPS = range(-100, 701, 100)
LINES = [line((x, -100), (x, 700)) for x in STOPS] + [line((-100, y), (700, y)) for y in STOPS]
STREETS = with_widths(node_ways(frame(LINES, source="osm", highway="residential")), Width())


def true_pct(gap_m):
    return 100 * (1 - (1 - gap_m / 100) ** 2)


def town_blocks(gap_m=16):
    half = gap_m / 2
    return np.array([box(x + half, y + half, x + 100 - half, y + 100 - half) for x in STOPS[:-1] for y in STOPS[:-1]])


def lots(shapes):
    """Cut each block into four, with a sliver one way and an overlap the other."""
    bounds = shapely.bounds(shapes)
    return np.array([
        shapely.box(*xs[:1], *ys[:1], *xs[1:], *ys[1:])
        for left, bottom, right, top in bounds
        for xs in ((left, (left + right) / 2 - 0.3), ((left + right) / 2 + 0.3, right))
        for ys in ((bottom, (bottom + top) / 2 + 1), ((bottom + top) / 2 - 1, top))
    ])  # fmt: skip


def counted(parcels=None, streets=STREETS, others=None, buildings=(), **rules):
    """Return the town's land, and its figure with both ends of the interval."""
    parcels = frame(parcels) if isinstance(parcels, np.ndarray | list) else parcels
    rules = Indicators(**rules)
    land = street_land(streets, rules, others, Plots(parcels, np.array(buildings, object)))
    row = CountedNetwork(streets, rules, land=land).table(frame([TOWN], area_id="a", name="A"), TOWN).iloc[0]
    return land, row[["land_allocated_pct", "land_allocated_low_pct", "land_allocated_high_pct"]].to_numpy(float)


def inside(land):
    return land.streets[land.streets.centroid.within(TOWN)]


@settings(max_examples=5)
@given(st.floats(6, 30), st.floats(-7, 7), st.floats(-7, 7))
def test_the_land_is_the_gap_between_sloppy_parcels_wherever_the_map_lies(gap_m, east_m, north_m):
    streets = STREETS.set_geometry(STREETS.translate(east_m, north_m))
    land, (pct, low, high) = counted(lots(town_blocks(gap_m)), streets)
    assert pct == pytest.approx(true_pct(gap_m), rel=0.005)
    assert low < true_pct(gap_m) < high
    assert inside(land)["right_of_way_m"].to_numpy() == pytest.approx(gap_m, abs=0.05)
    assert set(inside(land)["right_of_way_source"]) == {"parcels"}
    assert (inside(land)["width_m"] <= gap_m + 0.05).all()


@pytest.mark.parametrize("drawn", ["as one", "street by street"])
def test_roads_that_are_drawn_as_parcels_are_street_land(drawn):
    roads = [box(-108, -108, 708, 708) - shapely.union_all(town_blocks())]
    if drawn == "street by street":
        roads = [street.buffer(8, cap_style="square") for street in STREETS.geometry]
    assert counted([*lots(town_blocks()), *roads])[1][0] == pytest.approx(true_pct(16), rel=0.005)


def test_a_field_that_marks_roads_finds_those_with_no_mapped_street():
    alley, roads = box(8, 48, 92, 52), box(-108, -108, 708, 708) - shapely.union_all(town_blocks())
    houses = shapely.difference(town_blocks(), alley)
    parcels = frame([*houses, roads, alley], field_0=[0] * len(houses) + [1, 1])
    assert counted(parcels)[1][0] == pytest.approx(true_pct(16) + 100 * alley.area / TOWN.area, rel=1e-3)


def test_a_districts_outline_among_the_parcels_is_left_out():
    assert counted([*lots(town_blocks()), box(-100, -100, 700, 700)])[1][0] == pytest.approx(true_pct(16), rel=0.005)


NO_STREETS = {
    "a field": (box(208, 208, 292, 292), None),
    "a river": (box(-200, 330, 800, 370), None),
    "a river beside a street": (box(-200, 308, 800, 345), None),
    "a narrow canal that the map lacks": (box(-200, 345, 800, 357), None),
    "a railway beside a street": (box(-200, 308, 800, 320), line((-200, 314), (800, 314))),
    "the edge of the cadastre": (box(300, -200, 800, 800), None),
}


@pytest.mark.parametrize("name", NO_STREETS)
def test_other_ground_with_no_parcel_is_no_street(name):
    bare, railway = NO_STREETS[name]
    others = railway and other_ways(
        ways_frame([Way(1, 1, {"railway": "rail"}, [], np.eye(2))]), np.array([False])
    ).set_geometry([railway], crs=CRS)
    left = shapely.difference(town_blocks(), bare)
    assert counted(left[~shapely.is_empty(left)], others=others)[1][0] == pytest.approx(true_pct(16), rel=0.01)


def test_a_passage_counts_but_is_in_doubt_and_a_lane_through_a_parcel_is_the_other_way_round():
    _, (plain, low, high) = counted(town_blocks())
    passage = box(108, 147, 192, 153)
    assert counted(shapely.difference(town_blocks(), passage))[1] - (plain, low, high) == pytest.approx(
        np.array([1, 0, 1]) * 100 * passage.area / TOWN.area, abs=0.01
    )
    lane = with_widths(node_ways(frame([*LINES, line((100, 150), (170, 150))], source="osm")), Width())
    land, ends = counted(town_blocks(), lane)
    assert (ends[0], ends[2] > high + 0.2) == (pytest.approx(plain, abs=0.01), True)
    assert (land.streets["right_of_way_source"] == "in_parcel").sum() == 1


def test_a_quarter_that_is_newer_than_the_cadastre_takes_the_learnt_allowance():
    farm = box(108, 108, 492, 492)
    land, (pct, *_) = counted([*town_blocks()[~shapely.intersects(town_blocks(), farm)], farm])
    assert pct == pytest.approx(true_pct(16), rel=0.01)
    assert "learnt" in set(inside(land)["right_of_way_source"])


def test_blocks_that_meet_along_the_centerlines_are_not_used_and_that_is_said():
    with collecting() as notes:
        land, ends = counted(town_blocks(0))
    assert (land.city_blocks, ends[0]) == (None, pytest.approx(true_pct(11.5), rel=1e-3))
    assert any("parcels are not used" in note.text for note in notes)


@pytest.mark.parametrize("gap_m", [6, 20])
def test_the_allowance_is_learnt_from_a_few_parcels_or_rights_of_way(tmp_path, gap_m):
    frame(STREETS.centroid[::10], right_of_way_m=gap_m).to_file(tmp_path / "known.gpkg")
    known = with_right_of_way(STREETS, tmp_path / "known.gpkg", Columns())
    for _, (pct, low, high) in (counted(town_blocks(gap_m)[[18, 45, 50]]), counted(streets=known)):
        assert pct == pytest.approx(true_pct(gap_m), rel=0.01)
        assert 0.75 * pct < low < pct < high < 1.3 * pct


def test_buildings_narrow_the_allowance_and_never_widen_it():
    (narrow, tight), (_, loose) = (counted(buildings=town_blocks(gap_m)) for gap_m in (9, 25))
    assert (tight[0], loose[0]) == pytest.approx((true_pct(9), true_pct(11.5)), rel=1e-3)
    assert set(inside(narrow)["right_of_way_source"]) == {"buildings"}


def test_the_land_does_not_depend_on_the_size_of_the_blocks_of_work(monkeypatch):
    parcels = shapely.difference(lots(town_blocks()), box(408, 447, 592, 453))
    whole = counted(parcels)[1]
    monkeypatch.setattr(blocks, "CHUNK_M", 200)
    assert counted(parcels)[1] == pytest.approx(whole, rel=1e-9)


def write_job(folder, ways=(), gap_m=16):
    lines = [*STREETS.geometry, *(way for way, _ in ways)]
    tags = [{"highway": "residential"}] * len(STREETS) + [own for _, own in ways]
    frame([TOWN]).to_file(folder / "area.gpkg")
    frame(lots(town_blocks(gap_m))).to_crs(4326).to_file(folder / "parcels.geojson")
    roads = write_map(folder / "map.osm", np.array(lines), tags)
    return {"roads": roads, "areas": folder / "area.gpkg", "out": folder / "out", "parcels": folder / "parcels.geojson"}


def test_parcels_earn_land_its_trust_and_an_audit_that_finds_no_fault_leaves_it_as_it_is(tmp_path, whole_runs):
    run = flows.indicators(**write_job(tmp_path, gap_m=13))
    totals = run.manifest["totals"]
    assert (totals["land_allocated_trust"], totals["street_density_trust"]) == ("good", "check")
    assert run.layer("street_land").clip(TOWN).area.sum() / 1e6 == pytest.approx(totals["street_area_km2"], rel=1e-3)
    assert "The gap between the parcels" in (run.path / "report.html").read_text("utf-8")
    draw_plots(run, 6)
    for number in range(1, 7):
        confirm_plot(run, number)
    assert audit_findings(run).estimates["land_allocated_pct"].estimate == pytest.approx(true_pct(13), rel=0.005)


def test_the_wider_definition_adds_nothing_inside_plots(tmp_path):
    ways = [
        (line((110, 120), (150, 160), (120, 180)), {"highway": "footway"}),
        (line((200, 250), (260, 250)), {"highway": "service"}),
        (line((300, 350), (400, 350)), {"highway": "service", "access": "private"}),
        (line((100, 107), (200, 107)), {"highway": "footway"}),
        (line((400, 450), (500, 450)), {"highway": "footway"}),
    ]
    job = write_job(tmp_path, ways) | {"indicators": {"definition": "un_habitat"}, "publishing": {"drift": 0}}
    assert flows.indicators(**job).manifest["totals"]["land_allocated_pct"] == pytest.approx(true_pct(16), rel=1e-3)
    added_pct = flows.indicators(**job | {"parcels": None}).manifest["totals"]["land_allocated_pct"] - true_pct(11.5)
    assert added_pct / 100 * TOWN.area == pytest.approx(2 * (100 - 11.5), rel=0.05)


def test_the_maps_railways_reach_the_land(tmp_path):
    job = write_job(tmp_path, [(line((-200, 314), (800, 314)), {"railway": "rail"})])
    frame(shapely.difference(town_blocks(), box(-200, 308, 800, 320))).to_file(job["parcels"])
    assert flows.indicators(**job).manifest["totals"]["land_allocated_pct"] == pytest.approx(true_pct(16), rel=0.01)


FAULTS = {
    "outside_parcels": lambda gaps: gaps._replace(between_parcels=shapely.buffer(gaps.between_parcels, 1)),
    "has_street_land": lambda gaps: gaps._replace(between_parcels=gaps.between_parcels[1::2]),
    "no_overlap": lambda gaps: gaps._replace(passages=gaps.between_parcels[:1]),
}


@pytest.mark.parametrize("rule", FAULTS)
def test_the_contracts_stop_faulty_land(contracts, tmp_path, monkeypatch, rule):
    sort_gaps = stage.sort_gaps
    monkeypatch.setattr(stage, "sort_gaps", lambda *arguments: FAULTS[rule](sort_gaps(*arguments)))
    with pytest.raises(ContractError, match=rule):
        flows.indicators(**write_job(tmp_path))


def test_parcels_of_another_place_are_refused(tmp_path):
    job = write_job(tmp_path)
    frame([box(90_000, 0, 90_100, 100)]).to_file(job["parcels"])
    with pytest.raises(InputError, match="nothing in the area"):
        flows.indicators(**job)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLACES)
def test_real_cadastres_are_met_and_without_them_the_interval_holds(data, tmp_path, name):
    own = place(name, data)
    run = own.run(tmp_path, parcels=own.parcels)
    areas = run.layer("areas")
    assert own.ratios(run)[0] == pytest.approx(1, abs=0.04)
    assert (areas["land_allocated_pct"] / own.true_pct(areas.geometry) - 1).abs().mean() < 0.05
    if name in ("ajijic", "sao_paulo"):  # the two that are farthest from the default, either way
        _, low, high = own.ratios(own.run(tmp_path))
        assert low < 1 < high
