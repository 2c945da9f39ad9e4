"""Faults are put into the stages and into the files. Each moves a published figure by 5% or more, and is stopped."""

import shutil

import numpy as np
import pandas as pd
import pytest

import flows
from data_contracts.check import check_output
from data_contracts.outputs import read_outputs
from roadcore import ContractError, reconstruction
from roadcore.conflation import stage as conflation
from roadcore.indicators import table
from roadcore.indicators import table as scores
from roadcore.indicators.land import stage as land
from roadcore.indicators.land import widths
from roadcore.sources.maps import access
from roadcore.store.runs import list_runs
from roadcore.synthetic_town import write_map
from tests.helpers import box, frame, line

pytestmark = pytest.mark.usefixtures("contracts")
FIGURES = ["street_km", "intersections", "carriageway_pct", "land_allocated_pct", "urban_form_score", "coverage"]


def largest_change(before, after):
    """The largest relative change of any figure in any row. A figure that appears or vanishes has changed wholly."""
    one, other = (rows.select_dtypes("number").to_numpy(float) for rows in (before, after[before.columns]))
    change = np.abs(other - one) / np.maximum(np.abs(one), 1e-9)
    return np.where(np.isnan(one) != np.isnan(other), 1, np.nan_to_num(change)).max()


@pytest.fixture(scope="module")
def boulevard_town(tmp_path_factory):
    """A grid with a divided road, two staggered crossroads and some footways, and its options as a run."""
    folder, steps = tmp_path_factory.mktemp("boulevard"), [0, 100, 200, 300, 400]
    rows, street = [0, 100, 192, 208, 300, 400], {"highway": "residential"}
    ways = [(line((x, -50), *((x, y) for y in rows), (x, 450)), street) for x in steps]
    stops = sorted([-50, *steps, 150, 158, 250, 258, 450])
    for y in rows:
        carriageway = {"highway": "primary", "oneway": "yes" if y == 192 else "-1", "name": "Grand Avenue"}
        ways.append((line(*((x, y) for x in stops)), carriageway if y in (192, 208) else street))
    ways += [
        (line((x + 8 * (to > 100), 100), (x + 8 * (to > 100), to)), street) for x in (150, 250) for to in (50, 150)
    ]
    ways += [(line((-50, y), (450, y)), {"highway": "footway"}) for y in (30, 350)]
    frame([box(-50, -50, 220, 450), box(220, -50, 450, 450)], name=["West", "East"]).to_file(folder / "areas.gpkg")
    osm = write_map(folder / "map.osm", np.array([way for way, _ in ways]), [tags for _, tags in ways])
    options = {"roads": osm, "areas": folder / "areas.gpkg"}
    return options, flows.indicators(out=folder / "out", **options).table()[FIGURES]


def changed(change):
    """Wrap a function so that its result is changed."""
    return lambda function: lambda *args, **kwargs: change(function(*args, **kwargs))


def with_rules(**rules):
    """Wrap a function whose last argument is the counting rules, so that it uses others."""
    return lambda function: lambda *args: function(*args[:-1], args[-1].model_copy(update=rules))


IN_THE_MAP_STAGES = {
    "one intersection in twelve is dropped": (table, "find_intersections", changed(lambda f: f.drop(f.index[::12]))),
    "intersections are counted twice": (table, "find_intersections", changed(lambda f: pd.concat([f, f[::9]]))),
    "near junctions are not merged": (table, "find_intersections", with_rules(merge_m=0)),
    "far junctions are merged": (table, "find_intersections", with_rules(merge_m=60)),
    "a divided road counts twice": (land, "divided_share", changed(lambda share: share * 0)),
    "ordinary streets count for half": (land, "divided_share", changed(lambda share: np.maximum(share, 0.3))),
    "the sidewalks are too wide": (widths, "_default_allowance", with_rules(sidewalk_m=2.5)),
    "the surface is too wide": (
        reconstruction,
        "carriageway",
        lambda pave: lambda f: pave(f.assign(width_m=f["width_m"] + 0.6)),
    ),
    "clipping loses length": (table, "totals_within", changed(lambda totals: [totals[0] * 0.94, *totals[1:]])),
    "the score has another target": (scores, "_peaked", changed(lambda score: score * 0.8)),
    "mapped streets are lost": (conflation, "join_roads", changed(lambda f: f.drop(f.index[::8]))),
    "footways are streets": (access, "is_street", changed(np.ones_like)),
}
IN_THE_IMAGERY_STAGES = {
    "sure new roads are left out": (conflation, "join_roads", lambda _: lambda base, *_: base),
    "mapped streets are counted again as detected": (
        conflation,
        "join_roads",
        changed(
            lambda f: pd.concat(
                [f, f[::4].assign(source="detected", confidence=0.9).set_geometry(f[::4].translate(1, 1))],
                ignore_index=True,
            )
        ),
    ),
}


def run_with_fault(monkeypatch, fault, run, out):
    module, name, wrap = fault
    monkeypatch.setattr(module, name, wrap(getattr(module, name)))
    with pytest.raises(ContractError, match="broke its contracts"):
        run()
    return list_runs(out)[0].table()


@pytest.mark.parametrize("fault", IN_THE_MAP_STAGES)
@pytest.mark.slow
def test_a_fault_in_a_stage_of_counting_is_stopped(boulevard_town, monkeypatch, tmp_path, fault):
    options, right = boulevard_town
    wrong = run_with_fault(
        monkeypatch, IN_THE_MAP_STAGES[fault], lambda: flows.indicators(out=tmp_path, **options), tmp_path
    )
    assert largest_change(right, wrong) >= 0.05


@pytest.mark.parametrize("fault", IN_THE_IMAGERY_STAGES)
def test_a_fault_between_imagery_and_map_is_stopped(town, town_run, monkeypatch, fault):
    shutil.rmtree(town / "cache/conflate")
    wrong = run_with_fault(
        monkeypatch, IN_THE_IMAGERY_STAGES[fault], lambda: flows.run(town / "inputs/demo.toml"), town
    )
    assert largest_change(town_run.table()[FIGURES], wrong) >= 0.05


def scaled(column, factor):
    return lambda rows: rows.assign(**{column: rows[column] * factor})


def everywhere(change):
    """Make the same change in every copy of the figures, so that they still agree with each other."""
    return dict.fromkeys(("indicators", "indicators_total", "indicators_by_source", "areas", "grid"), change)


IN_THE_FILES = {
    "a total score of 5,000": ({"indicators_total": lambda t: t.assign(urban_form_score=5000.0)}, "scores_agree"),
    "the total's length": ({"indicators_total": scaled("street_km", 1.06)}, "street_km_agrees"),
    "land allocated is doubled": (everywhere(scaled("land_allocated_pct", 2)), "land_agrees"),
    "land allocated is 6% up": (everywhere(scaled("land_allocated_pct", 1.06)), "land_agrees"),
    "street area": (everywhere(scaled("street_area_km2", 0.94)), "land_agrees"),
    "the interval": (everywhere(scaled("land_allocated_high_pct", 0.94)), "interval_agrees"),
    "coverage": (everywhere(scaled("coverage", 0.94)), "ground_agrees"),
    "size": (everywhere(scaled("area_km2", 1.06)), "ground_agrees"),
    "people per km²": ({name: scaled("population_density", 1.06) for name in ("indicators", "areas")}, "people_agree"),
    "a width class": (everywhere(scaled("km_width_5_10m", 1.06)), "widths_agree"),
    "the measured share": (everywhere(scaled("width_measured_share", 0.94)), "widths_agree"),
    "the grid's density": ({"grid": scaled("street_density", 1.06)}, "densities_agree"),
    "the areas layer": ({"areas": scaled("urban_form_score", 1.06)}, "matches_areas_layer"),
    "the rows by source": ({"indicators_by_source": scaled("street_km", 0.94)}, "sources_agree"),
}


@pytest.fixture(scope="module")
def outputs(town_run):
    return read_outputs(town_run)


@pytest.mark.parametrize("fault", IN_THE_FILES)
def test_a_fault_in_the_files_is_stopped(outputs, fault):
    changes, rule = IN_THE_FILES[fault]
    spoilt = {name: change(outputs[name]) for name, change in changes.items()}
    assert max(largest_change(outputs[name], rows) for name, rows in spoilt.items()) >= 0.05
    assert rule in {
        verdict["rule"] for verdict in check_output("indicators", outputs | spoilt) if not verdict["passed"]
    }
