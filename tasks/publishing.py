"""Tasks that judge a run, report on it, publish it and tell people."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from prefect.artifacts import create_table_artifact
from prefect.blocks.core import Block
from prefect.events import emit_event

from roadcore.errors import ContractError
from roadcore.job import Job
from roadcore.reporting.report import write_report
from roadcore.store.cache import Cache
from roadcore.store.files import write_json
from roadcore.store.runs import Run, latest_run, prune_runs, publish, update_status
from tasks.stages import stage

log = logging.getLogger("roadcore")


def _validate(job: Job, run: Run, manifest: dict[str, Any]) -> None:
    from data_contracts.check import check_drift, check_run

    previous = latest_run(job.out)
    write_json(run.path / "manifest.json", manifest | {"previous_run_id": previous and previous.id})
    verdicts = check_run(run)
    if all(verdict["passed"] for verdict in verdicts):
        verdicts += check_drift(run, previous, job.publishing.drift)
    write_json(run.path / "manifest.json", run.manifest | {"contracts": verdicts})


def _report(run: Run, folder: Path) -> None:
    write_report(run, run.previous, folder)


def _publish(job: Job, run: Run) -> None:
    from data_contracts.check import describe_failures

    write_json(run.path / "manifest.json", run.manifest | {"stages": run.status["stages"]})
    broken = [verdict for verdict in run.manifest["contracts"] if not verdict["passed"]]
    if not broken:
        publish(run)
    elif all(verdict["suite"] == "drift" for verdict in broken):
        update_status(run, state="held")
    prune_runs(job.out, job.publishing.keep_runs)
    Cache(job.out).prune(job.publishing.cache_days)
    if broken:
        held = run.status["state"] == "held"
        advice = f"\nIf the change is real: roadcore release {job.out} {run.id}" * held
        outcome = "is held" if held else "broke its contracts"
        raise ContractError(
            f"Run {run.id} {outcome}, and `latest` is as it was. It is kept in {run.path}.\n"
            f"{describe_failures(broken)}{advice}"
        )


def _show(run: Run) -> None:
    """Put the tables on the flow run's page. It renders Markdown, so names are escaped."""

    def plain(value: Any) -> Any:
        return (
            re.sub(r"[\\`*\[\]!|]", lambda m: f"&#{ord(m[0])};", html.escape(value))
            if isinstance(value, str)
            else value
        )

    table = run.table().iloc[:500, :15].round(2).astype(object)
    rows = table.where(table.notna(), None).to_dict("records")
    verdicts = [verdict | {"rows": "; ".join(verdict["rows"])} for verdict in run.manifest["contracts"]]
    for key, records in (("indicators", rows), ("contracts", sorted(verdicts, key=lambda verdict: verdict["passed"]))):
        create_table_artifact([{str(k): plain(v) for k, v in row.items()} for row in records], key, f"Run {run.id}")


def notify(job: Job, run: Run, state: str, message: str) -> None:
    """Emit `roadcore.run.held` or `roadcore.run.failed` for automations, and use the notification block if set."""
    emit_event(f"roadcore.run.{state}", {"prefect.resource.id": f"roadcore.run.{run.id}"}, payload={"message": message})
    if name := job.publishing.notify_block:
        try:
            block: Any = Block.load(name)
            block.notify(message, subject=f"roadcore: run {run.id} {state}")
        except Exception as error:  # the run's own failure is the one to raise
            log.warning("The notification block %s could not be used (%s).", name, type(error).__name__)


validate = stage(_validate, "validate")
report = stage(_report, "report")
show_artifacts = stage(_show, "artifacts")
publish_run = stage(_publish, "publish")
