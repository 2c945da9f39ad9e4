"""The flows that a schedule runs."""

from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, runtime

from flows.faults import Contact, notice_killed_runs, recording_failure
from flows.job import load_job
from flows.launch import launch, run_name
from roadcore.errors import RoadcoreError
from roadcore.store.runs import CANCELLED, open_run, prune_runs
from tasks import publish
from tasks.engine.definition import outcome


def _notice_the_crash(flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    """Record and report a run whose process was killed. Prefect calls this from the process that started it."""
    notice_killed_runs(Contact.salvaged(**flow_run.parameters))


def _notice_the_cancellation(flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    """Record and report a cancelled run that was killed before it could do so itself."""
    notice_killed_runs(Contact.salvaged(**flow_run.parameters), CANCELLED)


def _named_after_its_job() -> str:
    """Name a flow run that is given a config, even one that cannot be read."""
    config = runtime.flow_run.parameters["config"]
    try:
        return run_name(load_job(config))
    except RoadcoreError:
        return f"{Path(config).name}, {date.today()}"


@flow(
    name="scheduled-map-update",
    flow_run_name=_named_after_its_job,
    persist_result=False,
    on_crashed=[_notice_the_crash],
    on_cancellation=[_notice_the_cancellation],
)
def scheduled_update(config: str, known: dict[str, str] | None = None) -> None:
    """Run the job in a config file, which is read afresh each time.

    `known` has the output folder and the notification block as they were, in case the file can no longer be read.
    """
    with recording_failure(lambda: Contact.salvaged(config, known=known)):
        job = load_job(config)
    launch(job, prefect=True, patient=True)


@flow(name="cpi-report", flow_run_name=_named_after_its_job, persist_result=False)
def cpi_report(config: str, known: dict[str, str] | None = None) -> None:
    """Write the latest run's report, workbook and areas layer to `reports/<run id>/`, and remove the oldest ones."""
    with recording_failure(lambda: Contact.salvaged(config, known=known), kind="report"):
        job = load_job(config)
        notice_killed_runs(Contact.of(job))
        run = open_run(job.out)
        outcome(publish.report.submit(run, job.out / "reports" / run.id))
        prune_runs(job.out, job.publishing.keep_runs)
