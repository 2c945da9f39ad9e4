import numpy as np
import pandas as pd
import pytest
import shapely
import yaml

import flows
from data_contracts.check import SUITES, check_output, check_table, describe_failures
from data_contracts.facts import FACTS
from data_contracts.outputs import read_outputs
from roadcore import ContractError, InputError, open_run
from roadcore.store.runs import list_runs, release
from tasks import indicators
from tests.helpers import cli
from tests.shortcuts import check_with_pandas


@pytest.fixture
def outputs(town_run):
    return read_outputs(town_run)


def failed(verdicts):
    return {verdict.rule for verdict in verdicts if not verdict.passed}


def with_first(table, column, value):
    table = table.copy()
    table.loc[table.index[0], column] = value
    return table


def nudged(layer):
    points = shapely.get_coordinates(layer.geometry.iloc[0])
    points[[0, -1]] += 1e-6
    return with_first(layer, "geometry", shapely.LineString(points))


def with_spur(layer):
    middle = shapely.get_coordinates(layer.geometry.iloc[0])[1]
    return pd.concat(
        [layer, with_first(layer.iloc[:1], "geometry", shapely.LineString([middle, middle + 9]))], ignore_index=True
    )


def doubled(layer):
    return pd.concat([layer, layer.iloc[:1]], ignore_index=True)


def first_is(column, value):
    return lambda table: with_first(table, column, value)


@pytest.mark.parametrize(
    ("suite", "output", "spoil", "rule"),
    [
        ("inputs", "inputs", first_is("crs", None), "has_crs"),
        ("inputs", "inputs", lambda table: table.iloc[:0], "not_empty"),
        ("detected", "detected", first_is("geometry", None), "valid_geometry"),
        ("streets", "streets", lambda layer: layer.assign(width_m=np.nan), "width_m_present"),
        ("streets", "streets", lambda layer: layer.drop(columns="width_m"), "columns"),
        ("streets", "streets", first_is("width_high_m", 1), "width_in_interval"),
        ("streets", "streets", first_is("length_m", 1), "length_agrees"),
        ("streets", "streets", nudged, "ends_shared_exactly"),
        ("streets", "streets", with_spur, "cut_at_junctions"),
        ("streets", "streets", doubled, "not_repeated"),
        ("streets", "surface", lambda layer: layer.iloc[:0], "has_surface"),
        ("intersections", "intersections", lambda layer: layer.set_geometry(layer.translate(3, 3)), "at_junction"),
        (
            "surface",
            "surface",
            first_is("geometry", shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])),
            "valid_geometry",
        ),
        ("surface", "surface", doubled, "no_overlap"),
        ("surface", "streets", lambda layer: layer.iloc[:0], "has_street"),
        ("changes", "changes", lambda layer: layer.assign(status="rejected"), "rejection_honoured"),
        ("indicators", "indicators", lambda table: table.iloc[:0], "matches_areas_layer"),
        ("indicators", "indicators", lambda table: table.iloc[1:], "matches_areas_layer"),
        ("indicators", "indicators", lambda table: table.assign(street_density=np.nan), "figures_where_covered"),
        ("indicators", "indicators", first_is("land_allocated_pct", 1), "land_holds_carriageway"),
        ("indicators", "indicators", first_is("intersection_density", 1), "densities_agree"),
        ("indicators", "indicators", first_is("band", "superb"), "scores_agree"),
        ("indicators", "streets", lambda layer: layer.iloc[:0], "street_km_agrees"),
        ("indicators", "intersections", lambda layer: layer.iloc[:3], "intersections_agree"),
        ("indicators", "surface", lambda layer: layer.iloc[:0], "carriageway_agrees"),
    ],
)
def test_a_spoilt_output_breaks_its_rule(outputs, suite, output, spoil, rule):
    assert rule in failed(check_output(suite, outputs | {output: spoil(outputs[output])}))


@pytest.mark.parametrize("suite", FACTS)
def test_every_rule_passes_on_a_good_run_and_can_fail(outputs, suite):
    table, rules = (
        FACTS[suite](outputs),
        yaml.safe_load((SUITES / f"{suite}.yaml").read_text(encoding="utf-8"))["expectations"],
    )
    assert not failed(check_table(suite, table))
    outside, judged = pd.concat([table, table]), [rule for rule in rules if "column" in rule["kwargs"]]
    for rule in judged:
        column, limits = rule["kwargs"]["column"], rule["kwargs"]
        if "value_set" in limits:
            outside[column] = False if limits["value_set"] == [True] else "nonsense"
        elif "between" in rule["type"]:
            outside[column] = limits["min_value"] - 1 if "min_value" in limits else limits["max_value"] + 1
    empty = table.assign(**{rule["kwargs"]["column"]: np.nan for rule in judged})
    bad_tables = outside, empty, table.iloc[:0, :0]
    by_table = [failed(check_table(suite, bad)) for bad in bad_tables]
    assert by_table == [failed(check_with_pandas(suite, bad)) for bad in bad_tables]
    broken = set().union(*by_table)
    assert broken == {rule["meta"]["rule"] for rule in rules}


def test_a_failure_names_the_rule_and_the_rows(outputs, whole_runs):
    verdicts = check_output("streets", outputs | {"streets": with_first(outputs["streets"], "confidence", 7)})
    assert describe_failures([vars(verdict) for verdict in verdicts]).split() == [
        "streets.confidence_range:",
        "Confidence",
        "is",
        "between",
        "0",
        "and",
        "1.",
        "Broken",
        "by:",
        "fid",
        "1.",
    ]


def test_a_failing_run_is_kept_and_latest_stays(town, monkeypatch, whole_runs):
    before, write = open_run(town).id, indicators.write_csv
    monkeypatch.setattr(indicators, "write_csv", lambda path, table: write(path, table.assign(street_km=99.0)))
    with pytest.raises(ContractError, match=r"indicators\.street_km_agrees.*Synthetic north-west"):
        flows.run(town / "inputs/demo.toml", indicators={"sidewalk_m": 2.1})
    kept = list_runs(town)[0]
    assert (open_run(town).id, kept.status["state"]) == (before, "failed")
    assert "did not meet" in (kept.path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="not held"):
        release(kept)
    answer = cli("validate", kept.path)
    assert (answer.returncode, "street_km_agrees" in answer.stderr) == (3, True)


def test_a_jump_is_held_until_released(town, whole_runs):
    before = open_run(town).id
    with pytest.raises(ContractError, match=r"(?s)is held.*land_allocated_pct.*roadcore release"):
        flows.run(town / "inputs/demo.toml", indicators={"sidewalk_m": 8})
    held = list_runs(town)[0]
    assert (open_run(town).id, held.status["state"]) == (before, "held")
    assert "This run is held" in (held.path / "report.html").read_text(encoding="utf-8")
    assert cli("release", town).returncode == 0
    page = (town / "latest/report.html").read_text(encoding="utf-8")
    assert ("It was released on" in page, "is held" in page, "did not meet" in page) == (True, False, False)
    assert open_run(town).id == held.id
    assert flows.run(town / "inputs/demo.toml", indicators={"sidewalk_m": 8}).status["state"] == "published"
