"""A run of every town of a country. Each town goes through the pipeline by itself, as one mapped job.

The sources are read and fetched here, once. A town that fails, or breaks its contracts, gets a row that says why.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from data_contracts import check
from flows.job import Job
from flows.pipeline import count_place, job_record
from roadcore.errors import InputError, RoadcoreError
from roadcore.parallel import cores, map_jobs
from roadcore.settings import Columns
from roadcore.sources.areas.cutting import Cuts
from roadcore.sources.areas.towns import FROM_BUILDINGS
from roadcore.sources.formats.files import file_name
from roadcore.sources.maps.second import LINE_COLUMNS
from roadcore.store.files import disk_fault
from roadcore.store.manifest import TOWNS
from roadcore.store.runs import Run, update_status, write_manifest
from tasks import fetch
from tasks.engine.cache import Cache
from tasks.engine.definition import outcome, task, without_server
from tasks.engine.progress import current_progress, following
from tasks.towns import (
    OUTLINE,
    Country,
    CountrySecondMap,
    TownSources,
    cut_town,
    join_towns,
    lasting_towns,
    locate_town,
    read_country,
    read_second_map_of,
)

log = logging.getLogger("roadcore")
_OF_THE_AREAS = dict.fromkeys(
    ("id", "name", "population", "gdp", "layer", "survey_width", "right_of_way", *LINE_COLUMNS)
)
_IN_PARTS = ("buildings", "parcels", "open_space", "second_map")
_SPREAD = 7
"""Neighbouring jobs go to one worker, so the towns are dealt out in this many turns, large and small together."""


@dataclass(frozen=True)
class _Town:
    """All that counting one town needs. It is done anew for each run's folder, and its stages have their own cache."""

    folder: str
    job: Job = field(compare=False)
    sources: TownSources = field(compare=False)
    imagery: fetch.Imagery | None = field(compare=False)
    run: Run = field(compare=False)


def count_country(job: Job, run: Run, *, patient: bool) -> Run:
    """Go from a country's sources to a run with a row for each town, which has yet to be judged."""
    cache, files, record = Cache(job.out), job.area_files, job_record(job)
    waits_s = job.fetching.scheduled_waits_s if patient else ()
    relation = areas = second = None
    if job.areas and not files.areas:
        relation = fetch.fetch_relation.patient(waits_s).submit(job.areas, job.fetching, cache)
    if job.has_areas:
        areas = fetch.read_areas.submit(replace(files, cuts=Cuts()), relation, job.bbox, job.columns, cache)
    ways = job.file("osm") or fetch.ask_overpass.patient(waits_s).submit(areas, None, job.source_settings, cache)
    country = read_country.submit(
        ways,
        areas,
        job.vector_files,
        files.cuts,
        job.settlements,
        job.map_columns[0],
        job.limits,
        job.language[:2],
        cache,
    )
    if file := job.file("second_map"):
        second = read_second_map_of.submit(country, file, job.map_columns[1], job.limits)
    towns = count_towns.patient(waits_s).submit(job, run, country, second)
    return join_towns.submit(run, record, country, towns, second)


@task("count towns")
def count_towns(job: Job, run: Run, country: Country, second: CountrySecondMap | None) -> gpd.GeoDataFrame:
    """Count each town into a folder of the run. Return them all, with the `failure` of any that has one."""
    towns, prepared, refusals = lasting_towns(country), [], []
    files = country.files | ({"second_map": second.lines} if second else {})
    if second:
        licence = job.second_map_licence or second.licence or file_name(str(job.second_map))
        job = job.model_copy(update={"second_map_licence": licence})
    with current_progress().step("cut out", len(towns)) as advance:
        for row in range(len(towns)):
            town = towns.iloc[[row]]
            sources = cut_town(town, country.found, files, country.method, country.cache)
            own = _job_of(job, sources, town["name"].iloc[0], has_people=country.method != FROM_BUILDINGS)
            imagery = None
            try:
                imagery = _imagery_of(own)
            except InputError as error:
                own = own.model_copy(update={"imagery": None, "mask": None})
                refusals.append(error)
            folder = run.path / TOWNS / town["area_id"].iloc[0]
            prepared.append(_Town(str(folder), own, sources, imagery, Run(folder)))
            advance(1)
    if len(refusals) == len(towns):
        raise refusals[0]
    order = np.argsort(np.arange(len(towns)) % _SPREAD, kind="stable")
    jobs = [partial(_count_town, prepared[row], run.status["started"]) for row in order]
    return towns.assign(failure=pd.Series(list(map_jobs("count", jobs)), order, "str"))


def _job_of(job: Job, sources: TownSources, name: str, *, has_people: bool) -> Job:
    """Return the job that has one town for its area, and that town's parts of the files."""
    outline = str(sources.file(OUTLINE))
    parts = {role: (file := sources.file(role)) and str(file) for role in _IN_PARTS}
    own = {"towns": False, "title": name, "areas": outline, "urban_extent": outline, "bbox": None, **parts}
    own |= {"built_surface": None, "population": job.population if has_people else None}
    width = job.width.model_copy(update={role: sources.file(role) for role in ("survey", "right_of_way")})
    columns: Columns = job.columns.model_copy(update=_OF_THE_AREAS)
    return job.model_copy(update=own | {"width": width, "columns": columns})


def _areas_of(job: Job) -> fetch.Areas:
    return fetch.read_areas.function(job.area_files, None, None, job.columns, Cache(job.out))


def _imagery_of(job: Job) -> fetch.Imagery | None:
    if not (pictures := job.mask or job.imagery):
        return None
    options = {"is_mask": bool(job.mask), "find_cloud": job.filters.cloud}
    return fetch.fetch_imagery.function(
        pictures, _areas_of(job), job.source_settings, Cache(job.out), osm=None, **options
    )


def _count_town(town: _Town, started: str) -> str | None:
    """Make and judge one town's run. Return what went wrong, if anything did."""
    job, run = town.job, town.run
    run.path.mkdir(parents=True, exist_ok=True)
    update_status(run, state="failed", started=started)
    try:
        with following(None), ThreadPoolExecutor(cores()) as tiles, without_server(tiles):
            areas = _areas_of(job)
            osm = locate_town.submit(town.sources, areas, town.imagery, job.stated_extent, job.columns)
            outcome(count_place(job, fetch.Fetched(areas, town.imagery, osm), run))
        verdicts = check.check_run(run)
    except Exception as error:
        if isinstance(error, OSError) or disk_fault(error, run.path):  # the next town would fare no better
            raise
        if not isinstance(error, RoadcoreError):
            log.debug("%s could not be counted.", job.title, exc_info=True)
        failure = str(error) if isinstance(error, RoadcoreError) else f"{type(error).__name__}: {error}"
    else:
        write_manifest(run, run.manifest | {"contracts": verdicts})
        broken = check.describe_failures(verdicts)
        failure = broken and f"It broke its contracts: {' '.join(broken.split())}"
    update_status(run, state="failed" if failure else "published", message=failure or None)
    return failure or None
