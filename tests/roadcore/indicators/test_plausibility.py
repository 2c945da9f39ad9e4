"""Rights of way and parcels are tested before they are believed. The town's are truly 12 m, with 7 m of carriageway."""

import numpy as np
import pytest
import shapely

import flows
import roadcore as rc
from roadcore import InputError
from tests.helpers import box, frame
from tests.roadcore.indicators.test_parcels import LINES, TOWN, lots, town_blocks, true_pct


def totals(folder, area=TOWN, widths=None, **layers):
    frame(LINES, highway="residential").to_file(folder / "roads.gpkg")
    options = {}
    for role, shapes in (layers | {"areas": [area]}).items():
        frame(shapes).to_file(options.setdefault(role, folder / f"{role}.gpkg"))
    if widths:
        frame(LINES, **widths).to_file(options.setdefault("width.right_of_way", folder / "widths.gpkg"))
    return flows.indicators(roads=folder / "roads.gpkg", map_extent="areas", out=folder, **options).manifest["totals"]


def assert_judged(found, is_right):
    """Given widths are never `good` here, as the streets' length has no witness."""
    assert (found["land_allocated_trust"] == "good") == (is_right and found["parcels_share"] > 0)
    assert ("right_of_way_implausible" in found["trust_codes"]) != is_right
    assert found["land_allocated_low_pct"] < true_pct(12) < found["land_allocated_high_pct"]


@pytest.mark.parametrize("width_m", [12, 7, 20])
def test_given_widths(tmp_path, width_m):
    assert_judged(totals(tmp_path, widths={"right_of_way_m": width_m}), width_m == 12)


def test_feet_are_refused_unless_they_are_named(tmp_path):
    with pytest.raises(InputError, match="feet"):
        totals(tmp_path, widths={"right_of_way": 39.4})
    assert_judged(totals(tmp_path, widths={"right_of_way_ft": 39.4}), is_right=True)


def test_streets_on_three_quarters_of_the_land_stop_the_run_with_the_likely_cause(tmp_path):
    with pytest.raises(InputError, match=r"75% of the land.*in feet"):
        totals(tmp_path, widths={"right_of_way_m": 50})
    with pytest.raises(InputError, match=r"75% of the land.*sidewalk_m"):
        rc.compute_indicators(frame(LINES, highway="residential"), frame([TOWN]), sidewalk_m=21.25)


@pytest.mark.parametrize("gap_m", [12, 7, 16])
def test_blocks_at_the_plots_at_the_kerbs_and_set_in(tmp_path, gap_m):
    assert_judged(totals(tmp_path, parcels=town_blocks(gap_m)), gap_m == 12)


@pytest.mark.parametrize(("gap_m", "walls_m", "is_good"), [(8, 8, True), (18, 18, True), (12, 9, False)])
def test_buildings_bear_out_an_odd_width_and_refute_a_usual_one(tmp_path, gap_m, walls_m, is_good):
    found = totals(tmp_path, parcels=town_blocks(gap_m), buildings=lots(town_blocks(walls_m)))
    assert (found["land_allocated_trust"] == "good") == is_good


def test_fields_inside_the_boundary_are_a_doubt_of_the_land(tmp_path):
    area = box(0, 0, 1000, 600)
    found = totals(tmp_path, area, parcels=np.append(town_blocks(12), shapely.difference(area, box(0, 0, 706, 600))))
    assert (found["land_allocated_trust"], "open_country" in found["trust_codes"]) == ("check", True)
