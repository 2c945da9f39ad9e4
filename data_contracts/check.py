"""Runs the suites."""

import logging
import threading
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import great_expectations as gx
import pandas as pd
import yaml
from great_expectations.data_context.types.base import ProgressBarsConfig
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

from data_contracts.drift import drift_facts
from data_contracts.facts import FACTS
from data_contracts.outputs import Outputs, read_outputs
from roadcore.store.runs import Run

SUITES = Path(__file__).parent / "suites"
_ROWS_SHOWN = 20
_ONE_AT_A_TIME = threading.Lock()  # Great Expectations keeps its context in a global
logging.getLogger("great_expectations").addHandler(logging.NullHandler())
logging.getLogger("great_expectations").propagate = False


@dataclass(frozen=True)
class Verdict:
    """The result of one rule. `rows` names the first rows that broke it."""

    suite: str
    rule: str
    description: str
    passed: bool
    failing: int = 0
    rows: tuple[str, ...] = ()


def check_table(suite: str, table: pd.DataFrame) -> list[Verdict]:
    """Judge a table of facts by one suite. A rule that cannot be worked out has failed."""
    rules = yaml.safe_load((SUITES / f"{suite}.yaml").read_text(encoding="utf-8"))["expectations"]
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        context = gx.get_context(mode="ephemeral")
        context.variables.progress_bars = ProgressBarsConfig(globally=False)
        definition = (
            context.data_sources.add_pandas("run")
            .add_dataframe_asset(suite)
            .add_batch_definition_whole_dataframe("all")
        )
        expectations = [
            ExpectationConfiguration(rule["type"], rule["kwargs"], meta=rule["meta"]).to_domain_obj() for rule in rules
        ]
        batch = definition.get_batch({"dataframe": table.reset_index(drop=True)})
        results = batch.validate(gx.ExpectationSuite(suite, expectations), result_format="SUMMARY").results
    by_rule = {result.expectation_config.meta["rule"]: result for result in results if result.expectation_config}
    verdicts = []
    for rule in rules:
        result = by_rule[rule["meta"]["rule"]]
        rows = [str(table.index[i]) for i in (result.result.get("partial_unexpected_index_list") or [])[:_ROWS_SHOWN]]
        rows += [f"no column {name}" for name in rule["kwargs"].get("column_set", []) if name not in table]
        failing = int(result.result.get("unexpected_count") or len(rows))
        verdicts.append(
            Verdict(suite, rule["meta"]["rule"], rule["description"], bool(result.success), failing, tuple(rows))
        )
    return verdicts


def check_output(suite: str, outputs: Outputs) -> list[Verdict]:
    """Judge one output. One that lacks a column needed to judge it fails for that."""
    try:
        return check_table(suite, FACTS[suite](outputs))
    except KeyError as error:
        return [Verdict(suite, "columns", "The documented columns are present.", False, 1, (f"no column {error}",))]


def check_run(run: Run) -> list[dict[str, Any]]:
    """Judge a run's files as they are on disk."""
    outputs = read_outputs(run)
    return [asdict(verdict) for suite in FACTS for verdict in check_output(suite, outputs)]


def check_drift(run: Run, previous: Run, share: float) -> list[dict[str, Any]]:
    """Judge a run's figures against those of an earlier run, with which they must be comparable."""
    return [asdict(verdict) for verdict in check_table("drift", drift_facts(run, previous, share))]


def describe_failures(verdicts: list[dict[str, Any]]) -> str:
    """Say which rules failed, on which rows."""
    lines = []
    for verdict in (verdict for verdict in verdicts if not verdict["passed"]):
        more = f", and {verdict['failing'] - 5} more" * (verdict["failing"] > 5)
        rows = f" Broken by: {'; '.join(verdict['rows'][:5])}{more}." * bool(verdict["rows"])
        lines.append(f"  {verdict['suite']}.{verdict['rule']}: {verdict['description']}{rows}")
    return "\n".join(lines)
