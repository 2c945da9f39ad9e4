"""Starts the pipeline on a job, through Prefect or with no server, in a run folder that records how it ends.

Stages run on threads of this process, and blocks on the local cores or on a Dask cluster. Only blocks go to the
cluster, so its workers need the imagery and the output folder, but no other input and no network. Each town of a
country is one such block, and needs any population raster, water and model as well.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from flows.faults import tracked
from flows.job import Job
from flows.pipeline import choose_model, count_place, fetch_sources, segment_imagery
from flows.preflight import check_runnable, setting_warnings
from flows.towns import count_country
from roadcore.conflation.centering import Method
from roadcore.errors import InputError, ServiceError
from roadcore.links import Link
from roadcore.notes import repeat, warn
from roadcore.parallel import cores, mapping_with
from roadcore.reporting.summary import place_in_file_names
from roadcore.segmentation.devices import chosen_device, use_device
from roadcore.settings import Compute
from roadcore.store.runs import Run
from tasks import conflate, publish
from tasks.conflate import samples
from tasks.engine.blocks import Blocks
from tasks.engine.cache import Cache
from tasks.engine.definition import outcome, without_server
from tasks.engine.progress import Listener, Watcher, following

_CONNECT_S, _FIRST_WORKER_S = 15, 60


def launch(job: Job, *, prefect: bool, patient: bool = False) -> Run:
    """Run the pipeline in a new run folder."""
    with tracked(job) as run:
        run_flow(job, run, prefect=prefect, patient=patient)
    return run


def map_update(job: Job, run: Run, patient: bool = False) -> Run:
    """Update the street network and its indicators, and publish them if they meet their contracts.

    A job with no imagery, or with no map, goes without that branch. A `patient` run waits for services that are down.
    """
    if job.towns:
        counted = count_country(job, run, patient=patient)
    else:
        counted = count_place(job, fetch_sources(job, patient=patient), run)
    if cities := job.file("published_cities"):
        counted = publish.add_published_cities.submit(counted, cities, job.columns)
    audited = publish.apply_audit.submit(counted)
    validated = publish.validate.submit(audited, job.publishing)
    reported = publish.report.submit(validated, run.path)
    return outcome(publish.publish.submit(reported, job.publishing))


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

            return run_as_flow(map_update, job, run, run_name(job), patient=patient, embedded=embedded)
        with serverless_runner(job.compute):
            return map_update(job, run, patient)


@contextmanager
def serverless_runner(compute: Compute) -> Iterator[None]:
    """Run the tasks that are submitted inside the block in the same places, with no Prefect server."""
    if compute.dask_address:
        with _dask_client(compute.dask_address) as client, without_server(client.get_executor(pure=False)):
            yield
        return
    threads = ThreadPoolExecutor(compute.workers or cores())
    try:
        with without_server(threads):
            yield
    finally:
        threads.shutdown(cancel_futures=True)


@contextmanager
def mapping_blocks(compute: Compute, out: Path) -> Iterator[None]:
    """Turn the jobs that stages hand out inside the block into mapped tasks."""
    workers = compute.workers or cores()
    if compute.dask_address:
        with _dask_client(compute.dask_address) as client:
            workers = sum(client.nthreads().values())
    blocks = Blocks(Cache(out), workers, compute.device, is_cluster=bool(compute.dask_address))
    with closing(blocks), mapping_with(blocks):
        yield


def _dask_client(address: str) -> Any:
    """Connect to a scheduler, and wait until it has a worker."""
    from distributed import Client

    client: Any = None
    try:
        client = Client(Link(address).whole, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except (OSError, ValueError):
        if client:
            client.close()
        raise ServiceError(
            f"No Dask scheduler with workers answers at {address}. Start one, or leave out --dask."
        ) from None
    return client


def make_samples(job: Job, tile_px: int, method: Method) -> int:
    """Fetch, segment and align as a run does, with no adapting, and write tiles into the output folder. Count them."""
    if any((job.out / name).exists() for name in ("images", "labels", "ignore")):
        raise InputError(f"{job.out} already holds samples. Choose another --out, or remove them.")
    if not (job.imagery and job.osm):
        raise InputError("Samples are made from imagery and a map. Give --imagery and --osm.")
    check_runnable(job)
    for warning in setting_warnings(job):
        warn(warning)
    with following(None), serverless_runner(job.compute):
        fetched = fetch_sources(job)
        imagery, osm = fetched.imagery, fetched.osm
        assert imagery and osm  # noqa: S101, PT018  the job has both
        mosaic = segment_imagery(job, imagery, choose_model(job, imagery, None).applied_to(job.segmentation))
        aligned = conflate.align.submit(osm, mosaic, None, job.changes, job.indicators)
        written = samples.submit(job.out, imagery, mosaic, aligned, method, tile_px, job.width, job.indicators)
        repeat(outcome(aligned).entry.notes)
        return outcome(written)
