"""Looks a job over before it runs: what must be refused now and not after a download, and which settings do nothing.

A config that any release ran must still run. So a value that is of no use gets a warning, and never a refusal.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from flows.job import Job
from roadcore.dates import imagery_date, osm_day
from roadcore.errors import InputError
from roadcore.links import Link, check_local
from roadcore.settings import Segmentation
from roadcore.sources.formats.files import existing, split_layer
from roadcore.sources.http import is_allowed
from roadcore.sources.imagery.resolve import is_remote
from roadcore.sources.maps.overpass import asked_day
from roadcore.sources.people.rasters import raster_files
from roadcore.sources.places import likely_slip
from roadcore.text import backslash_advice
from roadcore.translation import load_language

_VECTOR_SERVICES = {"osm": "overpass", "areas": "relation:.*", "urban_extent": "cent(re|er)|cluster"} | dict.fromkeys(
    ("table", "water", "buildings", "parcels")
)
"""The sources other than imagery, each with what it may name in place of a file."""
_COLUMNS_OF = {
    "areas": ("id", "name", "population", "gdp", "layer", "table_key"),
    "osm": ("road_class", "classes", "oneway", "level"),
}
"""The settings under `columns` that name something in a source."""


def check_runnable(job: Job) -> None:
    """Refuse a job that could only fail later, such as one with a mistyped path."""
    load_language(job.language)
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
    for source in ("population", "land_area"):
        if given := getattr(job, source):
            check_local(given, source)
            raster_files(given)
    if job.urban_class and not job.population:
        raise InputError(
            f"The urban {job.urban_class} is drawn from a raster of people. Give WorldPop's or GHS-POP as --population."
        )
    if _asks_overpass(job):
        asked_day(job.fetching)
    downloads_the_box = is_remote(job.imagery) if job.imagery else not (job.mask or job.file("osm"))
    if job.bbox and not job.areas and downloads_the_box and (slip := likely_slip(job.bbox)):
        raise InputError(f"bbox is too large to download: {slip}")


def setting_warnings(job: Job) -> Iterator[str]:
    """Yield a warning for each setting that is not used, or is used otherwise than it was typed."""
    date, encoding = job.rasters.date, job.columns.encoding
    if date is not None and (doubt := imagery_date(date).doubt):
        yield f"rasters.date = {date!r}: {doubt}"
    if job.fetching.osm_date and not _asks_overpass(job):
        yield "fetching.osm_date is not used, as the job asks Overpass for nothing."
    elif job.fetching.osm_date:
        with suppress(ValueError):  # `check_runnable` refuses it
            if doubt := osm_day(job.fetching.osm_date).doubt:
                yield f"fetching.osm_date = {job.fetching.osm_date!r}: {doubt}"
    if encoding and not job.columns.code_page:
        yield f"columns.encoding = {encoding!r} names no one encoding, and is not used. Write it like cp1252 or cp1251."
    for source, names in _COLUMNS_OF.items():
        for name in names:
            if getattr(job.columns, name) and not getattr(job, source):
                yield f"columns.{name} is not used, as the job has no {source}. Give --{source}, or remove it."
    webhook, hosts = job.publishing.notify_url, job.fetching.allowed_hosts
    if webhook and hosts is not None and not is_allowed(Link(webhook).whole, hosts):
        yield "publishing.notify_url is not used, as its host is not in fetching.allowed_hosts. Add it there."
    if job.land_area and not job.urban_class:
        yield "land_area is not used, as no urban extent is drawn. Give --urban-extent centre or cluster, or remove it."
    if job.bbox and (slip := likely_slip(job.bbox)):
        yield f"bbox is used as it was given, but {slip}"
    if advice := backslash_advice(str(job.out)):
        yield f"The name of the output folder has a line break or a tab in it. {advice}"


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
