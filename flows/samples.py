"""From a job's imagery and map to a folder of training samples."""

from flows.branches import choose_model, fetch_sources, segment_imagery
from flows.job import Job
from flows.preflight import check_runnable, setting_warnings
from flows.runners import serverless_runner
from roadcore.alignment.streets import Method
from roadcore.errors import InputError
from roadcore.notes import repeat, warn
from tasks import conflate
from tasks.definition import outcome
from tasks.progress import following
from tasks.samples import samples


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
        aligned = conflate.align.submit(osm, mosaic, job.changes, job.indicators)
        written = samples.submit(job.out, imagery, mosaic, aligned, method, tile_px, job.width, job.indicators)
        repeat(outcome(aligned).entry.notes)
        return outcome(written)
