"""Serves the flows on a schedule."""

from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, runtime, serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from flows.faults import Contact, notice_killed_runs, recording_failure
from flows.job import Job, load_job
from flows.launch import launch, run_name
from roadcore.errors import InputError, RoadcoreError
from roadcore.store.files import digest
from roadcore.store.runs import CANCELLED, open_run, prune_runs
from tasks import publish
from tasks.engine.definition import outcome

_NOT_IN_A_NAME = dict.fromkeys(map(ord, "/%&><"), "-")


def serve_flows(config: Path, job: Job, cron: str, report_cron: str | None, timezone: str) -> None:
    """Serve until interrupted, one run at a time. With no `report_cron`, the reporting flow runs on request."""
    known = {"out": str(job.out)}
    if job.publishing.notify_block:
        known["notify_block"] = job.publishing.notify_block
    deployments = []
    for served, when in ((scheduled_update, cron), (cpi_report, report_cron)):
        try:
            deployments.append(
                served.to_deployment(
                    _deployment_name(config.resolve()),
                    schedule=Cron(when, timezone=timezone) if when else None,
                    parameters={"config": str(config.resolve()), "known": known},
                    entrypoint_type=EntrypointType.MODULE_PATH,
                )
            )
        except ValueError as error:
            raise InputError(
                f'{when!r} in {timezone} is not a schedule. Write it like --cron "0 3 * * 1" --timezone Africa/Nairobi.'
            ) from error
    serve(*deployments, limit=1, print_starting_message=False)  # type: ignore[arg-type]


def _deployment_name(config: Path) -> str:
    """Name a deployment after its config, with a hash of the whole path, as Prefect replaces one of the same name."""
    return f"{config.parent.name}-{config.stem}-{digest(str(config))[:6]}".translate(_NOT_IN_A_NAME)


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
