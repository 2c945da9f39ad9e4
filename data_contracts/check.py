"""Runs the suites."""

import pandas as pd

from data_contracts.drift import drift_facts
from data_contracts.facts import FACTS
from data_contracts.outputs import Outputs, read_outputs
from roadcore.store.manifest import RuleRecord
from roadcore.store.runs import Run


def check_table(suite: str, facts: pd.DataFrame) -> list[RuleRecord]:
    """Judge a table of facts by one suite."""
    from data_contracts import expectations  # Great Expectations takes seconds to load

    return expectations.check_table(suite, facts)


def check_output(suite: str, outputs: Outputs) -> list[RuleRecord]:
    """Judge one output. One that lacks a column needed to judge it fails for that."""
    try:
        facts = FACTS[suite](outputs)
    except KeyError as error:
        rule, rows = "The documented columns are present.", [f"no column {error}"]
        return [RuleRecord(suite=suite, rule="columns", description=rule, passed=False, failing=1, rows=rows)]
    return check_table(suite, facts)


def check_run(run: Run) -> list[RuleRecord]:
    """Judge a run's files as they are on disk."""
    outputs = read_outputs(run)
    return [verdict for suite in FACTS for verdict in check_output(suite, outputs)]


def check_drift(run: Run, previous: Run, share: float) -> list[RuleRecord]:
    """Judge a run's figures against those of an earlier run, with which they must be comparable."""
    return check_table("drift", drift_facts(run, previous, share))


def describe_failures(verdicts: list[RuleRecord]) -> str:
    """Say which rules failed, on which rows."""
    lines = []
    for verdict in (verdict for verdict in verdicts if not verdict["passed"]):
        more = f", and {verdict['failing'] - 5} more" * (verdict["failing"] > 5)
        rows = f" Broken by: {'; '.join(verdict['rows'][:5])}{more}." * bool(verdict["rows"])
        lines.append(f"  {verdict['suite']}.{verdict['rule']}: {verdict['description']}{rows}")
    return "\n".join(lines)
