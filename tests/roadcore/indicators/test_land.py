import numpy as np
import pytest
import shapely

import flows
from roadcore import InputError
from roadcore.graph.noding import node_ways
from roadcore.indicators.table import CountedNetwork
from roadcore.settings import Columns, Indicators, Width
from roadcore.synthetic_town import write_map
from roadcore.width.stage import with_widths
from roadcore.width.surveys import with_right_of_way
from tests.helpers import ORIGIN, box, frame, line

SQUARE = box(0, -500, 1000, 500)


def streets_of(lines, **tags):
    return with_widths(node_ways(frame(lines, source="osm", **tags)), Width())


def row_of(streets, area=SQUARE, **rules):
    return CountedNetwork(streets, Indicators(**rules)).table(frame([area], area_id="a", name="A"), area).iloc[0]


def test_street_area_is_the_land_allocated_in_km2():
    row = row_of(streets_of([line((-50, 0), (1050, 0))]))
    assert (row["street_area_km2"], row["land_allocated_pct"]) == pytest.approx((0.0115, 1.15))


def test_streets_that_do_not_say_where_their_width_is_from_are_counted_at_that_width():
    streets = node_ways(frame([line((-50, 0), (1050, 0))], highway="residential")).assign(width_m=9.0)
    unsourced, measured = row_of(streets), row_of(streets.assign(width_source="measured"))
    assert unsourced["street_area_km2"] == measured["street_area_km2"] > 0.009
    assert unsourced["width_measured_share"] == 1


def test_ground_too_small_to_score_keeps_its_figures():
    row = row_of(streets_of([line((-50, 0), (1050, 0))]), box(0, -10, 100, 10))
    assert (row["street_density"], np.isnan(row["urban_form_score"])) == (pytest.approx(50), True)


def test_the_wider_definition_takes_in_a_median_and_a_roundabout():
    boulevard = streets_of(
        [line((-50, 0), (-20, -14), (1020, -14), (1050, 0)), line((1050, 0), (1020, 14), (-20, 14), (-50, 0))],
        oneway="yes",
        name="A",
    )
    narrow, wide = (row_of(boulevard, definition=name)["street_area_km2"] for name in ("streets", "un_habitat"))
    assert (narrow, wide) == pytest.approx((0.019, 0.0375), rel=0.02)
    ring = streets_of([shapely.Point(ORIGIN + (500, 0)).buffer(40).exterior], junction="roundabout")
    assert row_of(ring, definition="un_habitat")["street_area_km2"] == pytest.approx(np.pi * 45.75**2 / 1e6, rel=0.01)


def test_the_wider_definition_and_a_right_of_way_reach_a_run_and_pass_its_contracts(contracts, tmp_path):
    tags = [
        {"highway": "residential"},
        {"highway": "residential"},
        {"highway": "cycleway"},
        {"highway": "footway", "width": "4"},
        {"railway": "tram"},
        {"railway": "rail"},
        {"highway": "service", "service": "parking_aisle"},
    ]
    lines = np.array([line((-50, 100 * row - 300), (1050, 100 * row - 300)) for row in range(len(tags))])
    frame([SQUARE]).to_file(tmp_path / "area.gpkg")
    frame(lines[:1], ROW_ft=100).to_file(tmp_path / "row.gpkg")
    run = flows.indicators(
        roads=write_map(tmp_path / "a.osm", lines, tags),
        areas=tmp_path / "area.gpkg",
        map_extent="areas",
        width={"right_of_way": tmp_path / "row.gpkg"},
        indicators={"definition": "un_habitat"},
        out=tmp_path / "out",
    )
    totals = run.manifest["totals"]
    assert totals["street_area_km2"] * 1000 == pytest.approx(30.48 + 11.5 + 2.5 + 4 + 3, rel=1e-3)
    assert (totals["street_km"], totals["width_measured_share"]) == pytest.approx((2, 0.5), rel=1e-3)


def test_a_right_of_way_goes_to_the_street_along_it_and_bounds_its_carriageway(tmp_path):
    streets = streets_of([line((0, 0), (200, 0)), line((200, 0), (200, 15)), line((0, 300), (200, 300))])
    given = frame([line((0, 3), (210, 3)), shapely.Point(ORIGIN + (80, 305))], right_of_way_m=[20, 5])
    given.to_file(tmp_path / "row.gpkg")
    found = with_right_of_way(streets, tmp_path / "row.gpkg", Columns())
    assert found[["right_of_way_m", "width_m"]].fillna(0).to_numpy().tolist() == [[20, 7.5], [0, 7.5], [5, 5]]
    given.assign(right_of_way_m=2000).to_file(tmp_path / "cm.gpkg")
    with pytest.raises(InputError, match="their unit"):
        with_right_of_way(streets, tmp_path / "cm.gpkg", Columns())
