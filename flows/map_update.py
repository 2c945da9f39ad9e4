"""The map update flow, and the CPI reporting flow."""

from typing import Any

from prefect import flow, tags
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.runner import Runner
from roadcore.errors import ServiceError
from roadcore.job import Job, load_job
from roadcore.parallel import cores
from roadcore.pipeline.detect import list_tiles
from roadcore.pipeline.manifest import describe_inputs, describe_run
from roadcore.pipeline.results import assemble, credit_lines
from roadcore.redaction import redact
from roadcore.store.runs import Run, open_run
from tasks import publishing, stages


def update_map(do: Runner) -> Run:
    """Fetch, detect, conflate, count, validate and publish. A job with no imagery, or no map, skips those stages."""
    job = do.job
    with do.tracking() as run:
        areas = do(stages.fetch_areas)
        imagery = do(stages.fetch_imagery, areas) if job.kind != "indicators" else None
        osm = do(stages.fetch_osm, areas, imagery) if job.osm else None
        adapted = evidence = repaired = detected = aligned = mapped = None
        if imagery:
            adapted = do(stages.adapt, imagery, osm) if osm else None
            evidence = do(stages.mosaic, imagery, do.each_tile(stages.segment, imagery, adapted, list_tiles(imagery)))
            repaired = do(stages.repair, evidence, do(stages.centerline, evidence))
            detected = do(stages.width, repaired, evidence)
        if osm:
            aligned = do(stages.align, osm, evidence)
            mapped = do(stages.width, aligned, evidence)
        network = do(stages.conflate, evidence, repaired, detected, aligned, mapped)
        credit = credit_lines(job, evidence, osm)
        results = do(stages.indicators, network, do(stages.reconstruct, network), areas, evidence or aligned, credit)
        assemble(run, results, evidence, osm)
        inputs = describe_inputs(job, areas, imagery, osm)
        do(publishing.validate, run, describe_run(job, run, inputs, credit, adapted, aligned, network))
        with do.timed("report"):
            do.plain(publishing.report, run, run.path)
        if do.has_prefect:
            do.plain(publishing.show_artifacts, run)
        do.plain(publishing.publish_run, job, run)
    return run


@flow(name="map-update", validate_parameters=False, persist_result=False)
def map_update(job: Job) -> Run:
    """Update the street network and its indicators, and publish them if they meet their contracts."""
    return update_map(Runner(job))


def start(job: Job, *labels: str) -> Run:
    """Run the flow, with tiles on the local cores or on the job's Dask cluster."""
    with tags(*labels):
        return map_update.with_options(task_runner=_task_runner(job))(job)


def _task_runner(job: Job) -> TaskRunner[Any]:
    if not (address := job.compute.dask_address):
        return ThreadPoolTaskRunner(max_workers=job.compute.workers or cores())
    from distributed import Client
    from prefect_dask.task_runners import DaskTaskRunner

    try:
        with Client(address, timeout=15) as client:  # type: ignore[no-untyped-call]
            client.wait_for_workers(1, timeout=60)
    except (OSError, ValueError) as error:
        raise ServiceError(
            f"No Dask scheduler with workers answers at {redact(address)}. Start one, or leave out --dask."
        ) from error
    return DaskTaskRunner(address=address)


@flow(name="scheduled-map-update", persist_result=False)
def scheduled_update(config: str) -> None:
    """Run the job in a config file, which is read afresh each time."""
    start(load_job(config))


@flow(name="cpi-report", persist_result=False)
def cpi_report(config: str) -> None:
    """Write the latest run's report, workbook and areas layer to `reports/<run id>/`."""
    do = Runner(load_job(config))
    run = open_run(do.job.out)
    do.plain(publishing.report, run, do.job.out / "reports" / run.id)
    do.plain(publishing.show_artifacts, run)
