"""Looks a job over before it runs, so that a mistake is refused now and not after a download."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from flows.job import Job
from roadcore.dates import imagery_date
from roadcore.errors import InputError
from roadcore.links import Link, check_local
from roadcore.settings import EXTENT_WORDS, Segmentation
from roadcore.sources.formats.files import existing, split_layer
from roadcore.sources.http import is_allowed
from roadcore.sources.imagery.resolve import is_remote
from roadcore.sources.maps.overpass import asked_day
from roadcore.sources.places import likely_slip
from roadcore.sources.population.extent import UrbanRule
from roadcore.sources.published_cities import read_published_cities
from roadcore.text import backslash_advice
from roadcore.translation import load_language

_VECTOR_SERVICES = {
    "osm": "overpass",
    "areas": "relation:.*",
    "urban_extent": "|".join(EXTENT_WORDS),
} | dict.fromkeys(("second_map", "table", "water", "buildings", "parcels", "open_space", "published_cities"))
"""The sources other than imagery, each with what it may name in place of a file."""
_COLUMNS_OF = {
    "areas": ("id", "name", "population", "gdp", "layer", "table_key"),
    "population": ("population_band", "population_unit"),
    "osm": ("road_class", "classes", "road_id", "oneway", "level"),
}
"""The settings under `columns` that name something in a source."""


def check_runnable(job: Job) -> None:
    """Refuse a job that could only fail later, such as one with a mistyped path."""
    load_language(job.language)
    if problem := next(_meaningless_settings(job), None):
        raise InputError(problem)
    if job.imagery:
        _check_onnx(job.segmentation)
    for source, service in _VECTOR_SERVICES.items():
        given = getattr(job, source)
        check_local(given, source)
        if given and not (service and re.fullmatch(service, given, re.IGNORECASE)):
            existing(split_layer(given)[0])
    for file in (job.width.survey, job.width.right_of_way, job.stated_extent):
        if isinstance(file, Path):
            existing(split_layer(file)[0])
    for source in ("population", "land_area", "built_surface"):
        check_local(getattr(job, source), source)
    is_drawn = isinstance(job.area_files.cuts.urban_extent, UrbanRule)
    if job.land_area and not job.population:
        raise InputError("land_area says where in a cell its people can live. Give --population, or remove it.")
    if job.built_surface and not is_drawn:
        raise InputError(
            "built_surface is for the Degree of Urbanisation. Give --population with --towns, or with --urban-extent "
            "centre or cluster, or remove it."
        )
    if cities := job.file("published_cities"):
        read_published_cities(cities, job.columns)
    if _asks_overpass(job):
        asked_day(job.fetching)
    downloads_the_box = is_remote(job.imagery) if job.imagery else not (job.mask or job.file("osm"))
    if job.bbox and not job.areas and downloads_the_box and (slip := likely_slip(job.bbox)):
        raise InputError(f"bbox is too large to download: {slip}")


def _meaningless_settings(job: Job) -> Iterator[str]:
    if job.rasters.date:
        imagery_date(job.rasters.date)
    if job.fetching.osm_date and not _asks_overpass(job):
        yield "fetching.osm_date is for Overpass, and the job asks it for nothing. Give --osm overpass, or remove it."
    try:
        codecs.lookup(job.columns.encoding or "utf-8")
    except (LookupError, ValueError):
        yield f"columns.encoding = {job.columns.encoding!r} is not an encoding. Write it like cp1252 or cp1251."
    for source, names in _COLUMNS_OF.items():
        for name in names:
            if getattr(job.columns, name) and not getattr(job, source):
                yield f"columns.{name} describes {source}, and the job has none. Give --{source}, or remove it."
    if advice := backslash_advice(str(job.out)):
        yield f"The name of the output folder has a line break or a tab in it. {advice}"


def setting_warnings(job: Job) -> Iterator[str]:
    """Yield a warning for each setting that can be followed, but may not be what was meant."""
    webhook, hosts = job.publishing.notify_url, job.fetching.allowed_hosts
    if webhook and hosts is not None and not is_allowed(Link(webhook).whole, hosts):
        yield "publishing.notify_url is not used, as its host is not in fetching.allowed_hosts. Add it there."
    if job.bbox and (slip := likely_slip(job.bbox)):
        yield f"bbox is used as it was given, but {slip}"


def _asks_overpass(job: Job) -> bool:
    return any(getattr(job, source) and not job.file(source) for source in ("osm", "areas"))


def _check_onnx(settings: Segmentation) -> None:
    """An ONNX file says nothing of what its model was trained on, and a wrong guess would only find fewer roads."""
    given = [value is not None for value in (settings.model_pixel_m, settings.mean, settings.std)]
    if settings.method == "region_merging" and not any(given):
        return  # it reads no model
    if settings.is_onnx and not all(given):
        raise InputError(
            "An ONNX model needs its pixel size and its normalisation. Set segmentation.model_pixel_m, "
            "segmentation.mean and segmentation.std. ImageNet's are [0.485, 0.456, 0.406] and [0.229, 0.224, 0.225]."
        )
    if settings.is_onnx and (settings.method != "network" or settings.passes > 1):
        raise InputError("An ONNX model is run as it is. Leave out segmentation.method and segmentation.passes.")
    if any(given) and not settings.is_onnx:
        raise InputError("segmentation.model_pixel_m, mean and std describe an ONNX model. Give one with --model.")
