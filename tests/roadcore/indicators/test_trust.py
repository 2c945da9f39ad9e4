import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flows
from roadcore.indicators.signs import Witnesses, seen_share
from roadcore.indicators.trust import LEVELS, Sources, with_trust
from roadcore.segmentation.evidence import NO_DATA, OPEN
from roadcore.segmentation.sureness import road_pixels
from tests.helpers import box, drawn, evidence_of, frame, line

BOTH, MAP, IMAGERY = Sources(True, True), Sources(True, False), Sources(False, True)
SOUND = {
    "area_km2": 2.0, "coverage": 1.0, "street_km": 30.0, "street_density": 15.0, "land_allocated_pct": 20.0,
    "land_allocated_low_pct": 19.0, "land_allocated_high_pct": 22.0, "width_measured_share": 0.97,
    "model_sureness": 0.6, "mapped_seen_share": 0.95, "unreviewed_share": 0.02, "left_out_share": 0.01,
}  # fmt: skip


def verdict(sources, **signs):
    return with_trust(pd.DataFrame([SOUND | signs]), sources, 0.5).iloc[0]


@pytest.mark.parametrize(
    ("sources", "signs", "level", "words"),
    [
        (BOTH, {}, "good", "agree"),
        (IMAGERY, {"unreviewed_share": 1}, "good", "sure of the roads"),
        (MAP, {}, "check", "map alone"),
        (MAP, {"street_km": 0}, "poor", "no street"),
        (IMAGERY, {"model_sureness": 0.4}, "check", "unsure of many"),
        (IMAGERY, {"model_sureness": 0.2}, "poor", "unsure of most"),
        (IMAGERY, {"model_sureness": np.nan}, "poor", "unsure of most"),
        (Sources(False, True, is_mask=True), {"model_sureness": np.nan}, "check", "mask"),
        (Sources(False, True, is_known_model=False), {}, "check", "not been measured"),
        (BOTH, {"coverage": 0.94}, "check", "only 94%"),
        (BOTH, {"coverage": 0.3}, "poor", "only 30%"),
        (BOTH, {"coverage": 0, "street_density": np.nan}, "poor", "too little"),
        (BOTH, {"area_km2": 0.03}, "check", "3.0 hectares"),
        (BOTH, {"mapped_seen_share": 0.6}, "check", "only 60% of the mapped"),
        (BOTH, {"mapped_seen_share": 0.2, "unreviewed_share": 0.45}, "poor", "counted twice"),
        (BOTH, {"model_sureness": 0.1}, "check", "too unsure"),
        (BOTH, {"unreviewed_share": 0.7}, "check", "nobody has reviewed"),
        (BOTH, {"unreviewed_share": 0.7, "model_sureness": 0.1}, "poor", "nobody has reviewed"),
        (BOTH, {"left_out_share": 0.2}, "check", "would add 20%"),
        (Sources(True, True, imagery_year=2008, map_year=2021), {}, "check", "mix two dates"),
        (Sources(False, True, imagery_year=2008, this_year=2026), {}, "check", "are for 2008"),
        (Sources(True, True, imagery_year=2024, map_year=2026, this_year=2026), {}, "good", "agree"),
    ],
)
def test_each_sign_has_its_verdict_and_its_reason(sources, signs, level, words):
    found = verdict(sources, **signs)
    assert (found["trust"], words in found["trust_reason"]) == (level, True)


@pytest.mark.parametrize("signs", [{"width_measured_share": 0.5}, {"land_allocated_high_pct": 29.0}])
def test_doubtful_widths_cast_doubt_on_land_alone(signs):
    found = verdict(BOTH, **signs)
    assert found[["trust", "land_allocated_trust", "street_density_trust"]].tolist() == ["check", "check", "good"]


@given(st.sampled_from(["coverage", "model_sureness", "mapped_seen_share"]), st.floats(0, 1), st.floats(0, 1))
def test_a_worse_sign_never_earns_more_trust(sign, one, other):
    for sources in (BOTH, IMAGERY):
        worse, better = (verdict(sources, **{sign: value})["trust"] for value in sorted([one, other]))
        assert LEVELS.index(worse) >= LEVELS.index(better)


def test_the_signs_are_measured_area_by_area():
    west, east, bare, clouded = (line((x, 20), (x, 280)) for x in (50, 200, 100, 130))
    cover = np.where(drawn([clouded], 20), NO_DATA, OPEN)
    evidence = evidence_of(drawn([west]) * 0.95 + drawn([east]) * 0.5, cover=cover, with_image=True, tile_px=128)
    streets = frame([west, bare, clouded, east], source=["osm"] * 3 + ["detected"], change_id=[None] * 3 + ["a"])
    streets["seen_share"] = seen_share(streets, evidence)
    changes = frame([east, line((250, 20), (250, 150))], change_id=["a", "b"], kind="new", status="open")
    halves = np.array([box(0, 0, 150, 300), box(150, 0, 300, 300)])
    signs = Witnesses(streets, changes, road_pixels(evidence.read(evidence.grid.whole))).signs(halves).fillna(-1)
    assert signs.to_dict("list") == {
        "model_sureness": [1, 0],
        "mapped_seen_share": [0.5, -1],
        "unreviewed_share": [0, 1],
        "left_out_share": [0, 0.5],
    }
    accepted = Witnesses(streets, changes.assign(status=["accepted", "rejected"])).signs(halves)
    assert accepted.loc[1, ["unreviewed_share", "left_out_share"]].tolist() == [0, 0]


def test_a_dubai_picture_whose_roads_are_missed_is_poor_and_gets_no_headline(data, tmp_path, whole_runs):
    run = flows.run(imagery=data / "eval/dubai/images/tile3_002.jpg", rasters={"pixel_size_m": 1}, out=tmp_path)
    totals, page = run.manifest["totals"], (run.path / "report.html").read_text(encoding="utf-8")
    assert (totals["trust"], "missed many" in totals["trust_reason"]) == ("poor", True)
    assert ("no overall score" in page, f">{totals['urban_form_score']:.1f}<" in page) == (True, False)
