"""What needs somebody's attention in an output folder, the most urgent first."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any, Literal, TypedDict

from roadcore.audit.tables import audit_version
from roadcore.indicators.trust.levels import OUT_OF_DATE, POOR
from roadcore.reporting.summary import shown_table
from roadcore.review.current import current_changes
from roadcore.review.history import read_history
from roadcore.review.outcomes import Outcome
from roadcore.store.runs import CANCELLED, Run
from roadcore.text import counted


class Matter(TypedDict):
    """Something to see to. It is dealt with in a `view` or, if that is Monitor, on the page of a `run`."""

    level: Literal["alarm", "warning", "task"]
    title: str
    detail: str
    view: str
    run: str | None


def needing_attention(summaries: Sequence[dict[str, Any]], latest: Run | None) -> Iterator[Matter]:
    """Yield what is amiss with the runs since the latest published one, and then what is left to do on that one.

    `summaries` are those of `monitor.run_summary`, newest first. A failure that a later run has made good is not
    listed.
    """
    since = list(takewhile(lambda run: run["state"] != "published", summaries))
    failed = [run for run in since if run["state"] == "failed" and run.get("message") != CANCELLED]
    if failed:
        title = "A run failed" if len(failed) == 1 else f"{len(failed)} runs failed"
        title += ", so the figures are those of an earlier run" if latest else ", and there are no figures yet"
        yield _matter("alarm", title, str(failed[0].get("message") or "").partition("\n")[0], run=failed[0]["id"])
    if held := [run for run in since if run["state"] == "held"]:
        detail = "Its figures have moved far from the last run's. Release it if the change is real."
        yield _matter("warning", "A run is held", detail, run=held[0]["id"])
    if latest:
        try:
            yield from _left_to_do(latest, read_history(latest.out).last, audit_version(latest))
        except Exception as error:  # a file may be damaged in any way, and no way may blind the monitoring
            yield _matter("alarm", "A file of the latest run cannot be read", str(error), run=latest.id)


@lru_cache(maxsize=16)
def _left_to_do(run: Run, _last_entry: int, audit: str | None) -> list[Matter]:
    """A page asks every few seconds, so the answer is kept until the history or the audit changes."""
    manifest, total, matters = run.manifest, shown_table(run, "indicators_total").iloc[0], []
    if total["trust"] == POOR:
        matters.append(_matter("warning", "The figures are too poor to quote", total["trust_reason"], "doubts"))
    if total.get("audit_state") == OUT_OF_DATE:
        matters.append(_matter("warning", "The audit is out of date", total["audit_note"], "audit"))
    if unmatched := manifest["corrections"].get(Outcome.UNMATCHED):
        title = f"{counted(unmatched, 'correction')} could not be applied"
        matters.append(_matter("warning", title, "The map has changed under them. Mend or retire each.", "correct"))
    has_newer_entry = any(entry.at > manifest["started"] for entry in read_history(run.out).history[-1:])
    if has_newer_entry or audit not in (None, manifest["audit_version"]):
        detail = "Run again to count it in the published files."
        matters.append(_matter("task", "Reviewers' work is newer than the latest run", detail, run=run.id))
    if waiting := int((current_changes(run)["status"] == "open").sum()):
        matters.append(_matter("task", f"{counted(waiting, 'proposed change')} to review", "", "review"))
    return matters


def _matter(
    level: Literal["alarm", "warning", "task"], title: str, detail: str, view: str = "monitor", run: str | None = None
) -> Matter:
    return Matter(level=level, title=title, detail=detail, view=view, run=run)
