"""One task for each stage.

Prefect's own result cache is off: the library keys each result on content, also when Prefect is not there.
"""

import errno
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE

from roadcore.geo import Window
from roadcore.job import Job
from roadcore.pipeline import detect, fetch, results, update


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """Retry only a fault of storage. Services have their own bounded retries; bad input and a full disk stay so."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT)


def stage(function: Callable[..., Any], name: str) -> Task[..., Any]:
    """Make a task of a function."""
    return Task(
        function,
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=2,
        retry_delay_seconds=2,
        retry_condition_fn=_may_pass,
    )


def _segment(job: Job, imagery: Path, adapted: Path | None, tile: Window, threads: int) -> Path:
    if not job.mask:
        import torch

        torch.set_num_threads(threads)  # tiles run side by side, so each takes only its share of the cores
    return detect.segment(job, imagery, adapted, tile)


fetch_areas = stage(fetch.fetch_areas, "fetch areas")
fetch_imagery = stage(fetch.fetch_imagery, "fetch imagery")
fetch_osm = stage(fetch.fetch_osm, "fetch OSM")
adapt = stage(detect.adapt, "adapt model")
segment = stage(_segment, "segment")
mosaic = stage(detect.mosaic, "mosaic")
centerline = stage(detect.centerline, "centerline")
repair = stage(detect.repair, "repair gaps")
align = stage(update.align, "align OSM")
width = stage(update.width, "width")
conflate = stage(update.conflate, "conflate")
reconstruct = stage(results.reconstruct, "reconstruct")
indicators = stage(results.indicators, "indicators")
