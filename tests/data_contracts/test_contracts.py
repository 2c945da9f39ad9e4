import numpy as np
import pandas as pd
import pytest
import yaml

import flows
from data_contracts.check import FACTS, check_drift, check_output, check_table, describe_failures
from data_contracts.expectations import SUITES
from data_contracts.outputs import read_outputs
from roadcore import ContractError, InputError, open_run
from roadcore.store.runs import list_runs, release
from tasks import count as indicators
from tests.helpers import box, cli, frame, grid_lines

pytestmark = pytest.mark.usefixtures("contracts", "reports")


@pytest.fixture
def outputs(town_run):
    return read_outputs(town_run)


def failed(verdicts):
    return {verdict["rule"] for verdict in verdicts if not verdict["passed"]}


def with_first(table, column, value):
    table = table.copy()
    table.loc[table.index[0], column] = value
    return table


@pytest.mark.parametrize("suite", FACTS)
def test_every_rule_can_be_broken(outputs, suite):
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
    broken = set().union(*by_table)
    assert broken == {rule["meta"]["rule"] for rule in rules}


def test_a_failure_names_the_rule_and_the_rows(outputs):
    verdicts = check_output("streets", outputs | {"streets": with_first(outputs["streets"], "confidence", 7)})
    assert describe_failures(verdicts).split() == [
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


def test_a_failing_run_is_kept_and_latest_stays(town, monkeypatch):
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


@pytest.mark.slow
def test_a_fine_grid_whose_cells_end_in_the_road_keeps_its_contracts(tmp_path):
    roads, area = frame(grid_lines(), highway="residential", width="7"), frame([box(80, 80, 220, 220)])
    roads = roads.set_geometry(roads.translate(-3.4, -3.4))
    run = flows.indicators(roads=roads, areas=area, out=tmp_path, indicators={"grid_m": 20})
    assert run.layer("grid")["carriageway_pct"].between(0.1, 2).any()


def test_a_jump_is_held_until_released(town):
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


def test_drift_is_not_said_to_pass_when_nothing_was_compared(town, town_run):
    assert "drift" not in {verdict["suite"] for verdict in town_run.manifest["contracts"]}
    elsewhere = flows.run(town / "inputs/demo.toml", bbox=(3.0, 1.80, 3.002, 1.82))
    assert "drift" not in {verdict["suite"] for verdict in elsewhere.manifest["contracts"]}
    assert "as it was of another area" in elsewhere.manifest["warnings"][-1]
    (elsewhere.path / "indicators_total.csv").write_text("area_id,name,trust\n")
    assert [verdict["passed"] for verdict in check_drift(elsewhere, elsewhere, 0.25)] == [False, True]


def test_an_area_that_was_renamed_is_still_watched_for_drift(tmp_path):
    def run(names, east_step):
        east = frame(grid_lines(east_step, 1200)).translate(1200, 0)
        lines = [*grid_lines(100, 1200), *east, *frame(grid_lines(50, 1200)).translate(0, 1200)]
        frame(lines, highway="residential").to_file(tmp_path / "roads.gpkg")
        frame([box(0, 0, 1200, 2400), box(1200, 0, 2400, 1200)], name=names).to_file(tmp_path / "areas.gpkg")
        return flows.indicators(roads=tmp_path / "roads.gpkg", areas=tmp_path / "areas.gpkg", out=tmp_path / "out")

    run(["West", "East"], 100)
    with pytest.raises(ContractError, match="Orient: street_density"):
        run(["Occident", "Orient"], 300)
