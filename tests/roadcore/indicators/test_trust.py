"""From an area's signs to its verdict."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flows
from roadcore.indicators.trust.levels import FIGURES, LEVELS, Sources
from roadcore.indicators.trust.metrics import METRICS
from roadcore.indicators.trust.verdicts import with_trust

BOTH, MAP, IMAGERY = Sources(True, True), Sources(True, False), Sources(False, True)
SOUND = dict.fromkeys(METRICS, 0.0) | {
    "area_km2": 2.0, "coverage": 1.0, "street_km": 30.0, "street_density": 15.0, "intersections": 160,
    "intersection_density": 80.0, "land_allocated_pct": 20.0, "model_sureness": 0.6, "mapped_seen_share": 0.95,
    "right_of_way_share": 1.0,
}  # fmt: skip
AUDITED = {"audit_plots": 30, "audit_state": "current"} | {
    f"street_density_estimate{end}": value for end, value in (("", 15.2), ("_low", 14.4), ("_high", 16.0))
}
CASES = [
    (BOTH, {}, "good good good", ""),
    (MAP, {}, "check check check", "one_source"),
    (IMAGERY, {"model_sureness": 1.0}, "check check check", "one_source"),
    (Sources(False, True, is_mask=True), {"model_sureness": np.nan}, "check check check", "one_source"),
    (IMAGERY, {"model_sureness": 0.3}, "check check check", "model_unsure one_source"),
    (IMAGERY, {"model_sureness": 0.1}, "poor poor poor", "model_unsure one_source"),
    (MAP, {"street_km": 0}, "poor poor poor", "no_street"),
    (BOTH, {"coverage": 0.94}, "check check check", "partly_covered"),
    (BOTH, {"coverage": 0.3}, "poor poor poor", "partly_covered"),
    (BOTH, {"coverage": 0, "street_density": np.nan}, "poor poor poor", "no_data"),
    (BOTH, {"area_km2": 0.03}, "check check check", "small_area"),
    (BOTH, {"open_country_share": 0.4}, "good good check", "open_country"),
    (BOTH, {"open_country_share": 0.7}, "check check check", "open_country"),
    (BOTH, {"right_of_way_share": 0.5}, "good good check", "land_allowance"),
    (BOTH, {"street_unconfirmed_share": 0.1}, "check good check", "streets_not_seen"),
    (BOTH, {"street_unconfirmed_share": 0.1, "unreviewed_share": 0.1}, "check check check", "roads_not_reviewed"),
    (BOTH, {"street_uncounted_share": 0.11}, "check check check", "streets_not_counted"),
    (BOTH, {"street_uncounted_share": 0.5}, "poor poor poor", "streets_not_counted"),
    (BOTH, {"street_uncounted_share": 0.5, "model_sureness": 0.2}, "check check check", "streets_not_counted"),
    (BOTH, {"street_uncounted_share": 0.11, "street_as_lane_share": 0.1}, "check check check", "classes_left_out"),
    (BOTH, {"lanes_seen_share": 0.25}, "check check check", "classes_left_out"),
    (BOTH, {"intersection_unconfirmed_share": 0.1}, "good check good", "junctions_not_seen"),
    (BOTH, {"intersection_uncounted_share": 0.11}, "good check good", "junctions_not_counted"),
    (BOTH, {"mapped_seen_share": 0.2, "unreviewed_share": 0.45}, "poor poor poor", "sources_disagree"),
    (BOTH, {"street_unconfirmed_share": np.nan}, "check check check", "not_compared"),
    (BOTH, {"unjoined_share": 0.1}, "good check good", "ends_not_joined"),
    (MAP, {"unjoined_share": 0.8}, "check poor check", "ends_not_joined one_source"),
    (MAP, {"doubled_share": 0.4}, "poor poor poor", "lines_doubled one_source"),
    (MAP, {"intersection_density": 0.0, "intersections": 0}, "poor poor poor", "few_junctions one_source"),
    (MAP, {"lane_km": 60.0}, "check check check", "classes_left_out one_source"),
    (MAP, {"lane_km": 15.0, "alley_km": 15.0}, "check check check", "classes_left_out one_source"),
    (BOTH, {"far_buildings_share": 0.1}, "check check check", "buildings_far_from_streets"),
    (BOTH, {"far_people_share": 0.1}, "check check check", "people_far_from_streets"),
    (BOTH, {"obscured_share": 0.1}, "check check check", "ground_obscured"),
    (Sources(True, True, imagery_year=2008, map_year=2021), {}, "check check check", "mixed_dates"),
    (Sources(True, True, imagery_year=2008, map_year=2009, this_year=2026), {}, "check check check", "old_sources"),
    (MAP, {"parcels_share": 0.9, "land_margin_share": 0.08}, "check check good", "one_source"),
    (MAP, {"parcels_share": 0.9, "land_margin_share": 0.12}, "check check check", "one_source parcels_disagree"),
    (MAP, {"parcels_share": 0.9, "far_people_share": 0.1}, "check check check", "people_far_from_streets one_source"),
    (Sources(True, True, on_urban_extent=True), {"open_country_share": 0.4}, "good good check", "open_country"),
    (MAP, AUDITED, "good check good", "one_source"),
    (MAP, AUDITED | {"audit_state": "out of date"}, "check check check", "audit_out_of_date one_source"),
    (BOTH, AUDITED | {"street_density": 11.0}, "poor good poor", "audit_disagrees"),
]


def verdict(sources, **signs):
    return with_trust(pd.DataFrame([SOUND | signs]), sources, 0.5).astype(object).fillna("").iloc[0]


@pytest.mark.parametrize(("sources", "signs", "levels", "codes"), CASES)
def test_each_sign_has_its_verdict_and_its_code_and_only_the_advice_names_flags(sources, signs, levels, codes):
    found = verdict(sources, **signs)
    assert (" ".join(found[f"{figure}_trust"] for figure in FIGURES), found["trust_codes"]) == (levels, codes)
    assert found["trust"] == max(levels.split(), key=LEVELS.index)
    assert not re.search(r"--|_|`|\.png|dashboard", found["trust_reason"])
    assert (bool(found["trust_reason"]), bool(found["trust_advice"])) == (True, bool(codes))


def test_every_code_is_documented():
    page = (Path(__file__).parents[3] / "docs/trust.md").read_text("utf-8")
    assert [code for *_, codes in CASES for code in codes.split() if f"`{code}`" not in page] == []


GOOD_SIGNS = ("mapped_seen_share", "right_of_way_share", "parcels_share")
SHARES = [name for name in METRICS if name.endswith("_share") and name not in GOOD_SIGNS]


@given(st.dictionaries(st.sampled_from(SHARES), st.floats(0, 0.12)), st.sampled_from(SHARES), st.floats(0, 0.8))
def test_a_worse_sign_never_earns_more_trust(signs, sign, more):
    worse, better = (verdict(BOTH, **signs | {sign: signs.get(sign, 0) + extra})["trust"] for extra in (more, 0))
    assert LEVELS.index(worse) >= LEVELS.index(better)


@given(st.floats(0, 1), st.floats(0.091, 1))
def test_whatever_its_parts_a_disagreement_of_a_tenth_is_never_good(part, share):
    too_high = {"street_unconfirmed_share": share, "unreviewed_share": part * share}
    too_low = {"street_uncounted_share": share + 0.01, "street_as_lane_share": part * (share + 0.01)}
    assert "good" not in {verdict(BOTH, **signs)["street_density_trust"] for signs in (too_high, too_low)}


def test_a_dubai_picture_whose_roads_are_missed_is_poor_and_gets_no_headline(data, tmp_path, whole_runs):
    run = flows.run(imagery=data / "eval/dubai/images/tile3_004.jpg", rasters={"pixel_size_m": 1}, out=tmp_path)
    totals, page = run.manifest["totals"], (run.path / "report.html").read_text(encoding="utf-8")
    assert (totals["trust"], "missed many" in totals["trust_reason"]) == ("poor", True)
    assert ("no overall score" in page, f">{totals['urban_form_score']:.1f}<" in page) == (True, False)
