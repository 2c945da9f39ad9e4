import geopandas as gpd
import pandas as pd
import pytest
import shapely

import flows
from roadcore.evaluation.diff import compare_runs
from tests.helpers import box, frame, line

STEPS = range(0, 601, 100)


def town(steps=STEPS):
    rows = {
        f"{axis}{a}-{b}": {"geometry": line((a, b)[::turn], (a, b + 100)[::turn]), "name": f"{axis}{a} Street"}
        for axis, turn in (("v", 1), ("h", -1))
        for a in steps
        for b in steps[:-1]
    }
    table = pd.DataFrame(rows).T
    return frame(table["geometry"], ID=table.index, name=table["name"].to_numpy(), highway="residential").set_index(
        "ID"
    )


def compared(tmp_path, before, after, **options):
    runs = (
        flows.indicators(roads=roads.reset_index(), out=tmp_path / name, **options)
        for name, roads in (("before", before), ("after", after))
    )
    return compare_runs(*runs)


def test_each_change_has_its_street_and_what_it_was(tmp_path):
    after = town().drop("h200-200")
    after.loc["v100-100", "highway"], after.loc["v100-300", "highway"] = "primary", "service"
    after.loc["v200-400", "name"] = "New Name"
    after.loc["v400-100", "geometry"] = line((400, 100), (415, 115), (415, 185), (400, 200))
    after.loc["fresh"] = {"geometry": line((450, 400), (450, 500)), "name": "Fresh Row", "highway": "residential"}
    difference = compared(tmp_path, town(), after.set_crs(town().crs, allow_override=True))
    assert difference.streets[["change", "id", "name", "before", "after"]].fillna("").to_numpy().tolist() == [
        ["gained", "fresh", "Fresh Row", "", "residential"],
        ["lost", "h200-200", "h200 Street", "residential", ""],
        ["reclassed", "v100-100", "v100 Street", "residential", "primary"],
        ["reclassed", "v100-300", "v100 Street", "residential", "service (not a street)"],
        ["renamed", "v200-400", "New Name", "v200 Street", "New Name"],
        ["moved", "v400-100", "v400 Street", "", "up to 15 m away"],
    ]
    assert difference.summary["reclassed_km"] == pytest.approx(0.2, abs=0.01)
    difference.write(tmp_path / "diff")
    assert len(gpd.read_file(tmp_path / "diff/diff.gpkg", layer="streets")) == 6


def test_ways_that_were_split_or_numbered_afresh_are_no_change(tmp_path):
    before = town()
    halves = before.set_geometry([shapely.ops.substring(own, 0, 40) for own in before.geometry], crs=before.crs)
    rests = before.set_geometry([shapely.ops.substring(own, 40, 100) for own in before.geometry], crs=before.crs)
    after = pd.concat([halves, rests]).sample(frac=1, random_state=0)
    before, after = (own.set_axis(pd.RangeIndex(len(own), name="ID")) for own in (before, after))
    assert compared(tmp_path, before, after.assign(name=after["name"].str.upper())).streets.empty


def test_the_edge_of_an_extract_is_no_change_and_both_are_counted_on_the_rest(tmp_path):
    whole = town(range(0, 1501, 100))
    rows = whole.dissolve("name", as_index=False).assign(highway="residential")
    rows = rows.set_geometry(rows.line_merge()).rename_axis("ID")
    is_kept = whole.intersects(box(-1, -1, 850, 1501))
    trailing = rows[rows["name"].isin(["h300 Street", "h400 Street"])]
    cut = pd.concat([whole[is_kept & ~whole["name"].isin(trailing["name"])], trailing])
    difference = compared(tmp_path, cut.set_axis(cut.index.astype("str")), whole)
    assert difference.streets.empty
    total = difference.indicators.iloc[0]
    assert 0.9 < total["compared_km2"] < 1.4
    assert (total["street_km_change"], total["intersections_change"]) == (pytest.approx(0, abs=1e-3), 0)
    assert total["street_density_before"] == pytest.approx(20, rel=0.08)
    assert "counted again" in total["note"]


def test_bostons_extracts_differ_in_classes_and_not_at_their_edges(data, tmp_path):
    runs = [
        flows.indicators(roads=data / f"scenes/boston/overpass_{year}.json", out=tmp_path / year)
        for year in ("2022", "2025")
    ]
    summary = compare_runs(*runs).summary
    assert summary["compared_km2"] > 0.7
    assert summary["gained_km"] + summary["lost_km"] < 0.05
    assert summary["reclassed_km"] > 4
