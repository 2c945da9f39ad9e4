"""Starts a flow on a job, through Prefect or with no server, in a run folder that records how it ends."""

from datetime import date
from functools import partial
from typing import Any

from prefect import Flow, tags
from prefect.settings import get_current_settings

from flows.faults import tracked
from flows.job import Job
from flows.preflight import check_runnable
from flows.runners import prefect_runner, serverless_runner, spreading_blocks
from roadcore.redaction import redact
from roadcore.reporting.summary import place_in_file_names
from roadcore.segmentation.devices import chosen_device, use_device
from roadcore.store.runs import Run, update_status
from tasks.progress import Listener, Watcher, following

EMBEDDED = "embedded"
"""Tags a flow run on a server that ends with this process."""


def launch(flow: Flow[..., Run], job: Job, *, prefect: bool, patient: bool = False) -> Run:
    """Run a flow in a new run folder."""
    with tracked(job) as run:
        run_flow(flow, job, run, prefect=prefect, patient=patient)
    return run


def run_name(job: Job) -> str:
    """Name a run on Prefect's pages after its place and today's date."""
    place = job.title or place_in_file_names(job.model_dump(mode="json"), job.out) or "/".join(job.out.parts[-2:])
    return f"{place}, {date.today()}"


def run_flow(
    flow: Flow[..., Run],
    job: Job,
    run: Run,
    *,
    prefect: bool,
    patient: bool = False,
    embedded: bool = False,
    watcher: Watcher | None = None,
    listener: Listener | None = None,
) -> Run:
    """Run a flow in a run folder that the caller tracks."""
    check_runnable(job)
    use_device(job.compute.device)
    if job.imagery and job.compute.device != "auto":
        chosen_device()  # so that a GPU that is not there is noticed before any download
    with following(run, watcher, listener), spreading_blocks(job.compute, job.out):
        if not prefect:
            with serverless_runner(job.compute):
                return flow.fn(job, run, patient)
        link: list[Any] = [] if embedded else [partial(_link_to_prefect, run)]
        name = run_name(job)
        named = flow.with_options(flow_run_name=lambda: name, task_runner=prefect_runner(job.compute), on_running=link)
        with tags(*[EMBEDDED] * embedded):
            return named(job, run, patient)


def _link_to_prefect(run: Run, flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    if page := get_current_settings().ui_url:
        update_status(run, prefect_url=f"{redact(page).rstrip('/')}/runs/flow-run/{flow_run.id}")
