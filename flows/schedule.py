"""Serves the flows on a schedule."""

from pathlib import Path

from prefect import serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from flows.job import Job
from flows.map_update import cpi_report, scheduled_update
from roadcore.errors import InputError
from roadcore.store.files import digest

_NOT_IN_A_NAME = dict.fromkeys(map(ord, "/%&><"), "-")


def serve_flows(config: Path, job: Job, cron: str, report_cron: str | None, timezone: str) -> None:
    """Serve until interrupted, one run at a time. With no `report_cron`, the reporting flow runs on request."""
    known = {"out": str(job.out)}
    if job.publishing.notify_block:
        known["notify_block"] = job.publishing.notify_block
    deployments = []
    for flow, when in ((scheduled_update, cron), (cpi_report, report_cron)):
        try:
            deployments.append(
                flow.to_deployment(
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
