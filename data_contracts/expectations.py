"""Judges a table by a suite, with Great Expectations."""

import logging
import threading
import warnings
from functools import cache
from pathlib import Path
from typing import Any, Literal, cast

import great_expectations as gx
import pandas as pd
import yaml
from great_expectations.core.batch_definition import BatchDefinition
from great_expectations.data_context.types.base import ProgressBarsConfig
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

from roadcore.store.manifest import RuleRecord

SUITES = Path(__file__).parent / "suites"
Rule = dict[str, Any]
_ROWS_SHOWN = 20
_ONE_AT_A_TIME = threading.Lock()  # Great Expectations keeps its context in a global
logging.getLogger("great_expectations").addHandler(logging.NullHandler())
logging.getLogger("great_expectations").propagate = False


@cache
def rules_of(suite: str) -> list[Rule]:
    """Read a suite's rules."""
    return list(yaml.safe_load((SUITES / f"{suite}.yaml").read_text(encoding="utf-8"))["expectations"])


def check_table(suite: str, table: pd.DataFrame) -> list[RuleRecord]:
    """Judge a table of facts by one suite. A rule that cannot be worked out has failed.

    To name the rows that break a rule takes as long as to judge it, so that is asked only of the rules that fail.
    """
    rules = rules_of(suite)
    passed = {name for name, result in _results(rules, table, "BOOLEAN_ONLY").items() if result.success}
    broken = [rule for rule in rules if rule["meta"]["rule"] not in passed]
    details = _results(broken, table, "SUMMARY") if broken else {}
    verdicts = []
    for rule in rules:
        name = rule["meta"]["rule"]
        found = details[name].result if name in details else {}
        rows = [str(table.index[i]) for i in (found.get("partial_unexpected_index_list") or [])[:_ROWS_SHOWN]]
        rows += [f"no column {column}" for column in rule["kwargs"].get("column_set", []) if column not in table]
        failing = int(found.get("unexpected_count") or len(rows))
        about = {"suite": suite, "rule": name, "description": rule["description"]}
        verdicts.append(cast(RuleRecord, about | {"passed": name in passed, "failing": failing, "rows": rows}))
    return verdicts


def _results(rules: list[Rule], table: pd.DataFrame, detail: Literal["BOOLEAN_ONLY", "SUMMARY"]) -> dict[str, Any]:
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        batch = _whole_tables().get_batch({"dataframe": table.reset_index(drop=True)})
        expectations = [
            ExpectationConfiguration(rule["type"], dict(rule["kwargs"]), meta=dict(rule["meta"])).to_domain_obj()
            for rule in rules
        ]
        results = batch.validate(gx.ExpectationSuite("rules", expectations), result_format=detail).results
    return {result.expectation_config.meta["rule"]: result for result in results if result.expectation_config}


@cache
def _whole_tables() -> BatchDefinition[Any]:
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return (
        context.data_sources.add_pandas("run").add_dataframe_asset("facts").add_batch_definition_whole_dataframe("all")
    )
