"""Runs the suites."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from data_contracts.drift import drift_facts
from data_contracts.facts import FACTS
from data_contracts.judge import check_table
from data_contracts.outputs import Outputs, read_outputs
from data_contracts.verdict import RuleResult
from roadcore.store.manifest import RuleRecord
from roadcore.store.runs import Run


def check_output(suite: str, outputs: Outputs) -> list[RuleResult]:
    """Judge one output. One that lacks a column needed to judge it fails for that."""
    return _judgement(suite, outputs)()


def _judgement(suite: str, outputs: Outputs) -> Callable[[], list[RuleResult]]:
    """Work out an output's facts, and return the function that judges them."""
    try:
        return partial(check_table, suite, FACTS[suite](outputs))
    except KeyError as error:
        missing = RuleResult(suite, "columns", "The documented columns are present.", False, 1, (f"no column {error}",))
        return lambda: [missing]


def check_run(run: Run) -> list[RuleRecord]:
    """Judge a run's files as they are on disk. One suite's facts are worked out while the last one's are judged."""
    outputs = read_outputs(run)
    with ThreadPoolExecutor(1) as judging:
        judged = [judging.submit(_judgement(suite, outputs)) for suite in FACTS]
        return [verdict.record() for future in judged for verdict in future.result()]


def check_drift(run: Run, previous: Run, share: float) -> list[RuleRecord]:
    """Judge a run's figures against those of an earlier run, with which they must be comparable."""
    return [verdict.record() for verdict in check_table("drift", drift_facts(run, previous, share))]


def describe_failures(verdicts: list[RuleRecord]) -> str:
    """Say which rules failed, on which rows."""
    lines = []
    for verdict in (verdict for verdict in verdicts if not verdict["passed"]):
        more = f", and {verdict['failing'] - 5} more" * (verdict["failing"] > 5)
        rows = f" Broken by: {'; '.join(verdict['rows'][:5])}{more}." * bool(verdict["rows"])
        lines.append(f"  {verdict['suite']}.{verdict['rule']}: {verdict['description']}{rows}")
    return "\n".join(lines)
