"""Starts the pipeline on a job, through Prefect or with no server, in a run folder that records how it ends."""

from datetime import date

from flows.faults import tracked
from flows.job import Job
from flows.pipeline import map_update
from flows.preflight import check_runnable
from flows.runners import mapping_blocks, serverless_runner
from roadcore.reporting.summary import place_in_file_names
from roadcore.segmentation.devices import chosen_device, use_device
from roadcore.store.runs import Run
from tasks.progress import Listener, Watcher, following


def launch(job: Job, *, prefect: bool, patient: bool = False) -> Run:
    """Run the pipeline in a new run folder."""
    with tracked(job) as run:
        run_flow(job, run, prefect=prefect, patient=patient)
    return run


def run_name(job: Job) -> str:
    """Name a run on Prefect's pages after its place and today's date."""
    place = job.title or place_in_file_names(job.model_dump(mode="json"), job.out) or "/".join(job.out.parts[-2:])
    return f"{place}, {date.today()}"


def run_flow(
    job: Job,
    run: Run,
    *,
    prefect: bool,
    patient: bool = False,
    embedded: bool = False,
    watcher: Watcher | None = None,
    listener: Listener | None = None,
) -> Run:
    """Run the pipeline in a run folder that the caller tracks."""
    check_runnable(job)
    use_device(job.compute.device)
    if job.imagery and job.compute.device != "auto":
        chosen_device()  # so that a GPU that is not there is noticed before any download
    with following(run, watcher, listener), mapping_blocks(job.compute, job.out):
        if prefect:
            from flows.through_prefect import run_as_flow

            return run_as_flow(job, run, run_name(job), patient=patient, embedded=embedded)
        with serverless_runner(job.compute):
            return map_update(job, run, patient)
