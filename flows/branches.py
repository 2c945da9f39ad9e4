"""The parts of the DAG that more than one flow begins with."""

from typing import NamedTuple

from flows.job import Job
from roadcore.settings import SourceSettings
from tasks import adapt, detect, fetch
from tasks.cache import Cache
from tasks.definition import Future


class Sources(NamedTuple):
    """The job's sources as they are being fetched. One that the job does not have is None."""

    areas: Future[fetch.Areas] | None
    imagery: Future[fetch.Imagery] | None
    osm: Future[fetch.StreetMap] | None


def fetch_sources(job: Job, *, patient: bool = False) -> Sources:
    """Fetch the areas, then the imagery in them, then the map on that. Each limits how much of the next is needed."""
    cache, pictures = Cache(job.out), job.mask or job.imagery
    waits_s = job.fetching.scheduled_waits_s if patient else ()
    settings = SourceSettings(rasters=job.rasters, fetching=job.fetching, limits=job.limits, compute=job.compute)

    files = job.area_files
    is_relation = job.areas and not files.areas
    relation = fetch.fetch_relation.patient(waits_s).submit(job.areas, job.fetching, cache) if is_relation else None
    areas = fetch.read_areas.submit(files, relation, job.bbox, job.columns, cache) if job.has_areas else None

    fetch_imagery = fetch.fetch_imagery.patient(waits_s)
    imagery = (
        fetch_imagery.submit(pictures, bool(job.mask), areas, job.osm, settings, job.filters.cloud, cache)
        if pictures
        else None
    )
    if not job.osm:
        return Sources(areas, imagery, None)

    ways = job.file("osm") or fetch.ask_overpass.patient(waits_s).submit(areas, imagery, settings, cache)
    osm = fetch.read_osm.submit(ways, areas, imagery, job.stated_extent, job.columns, job.limits, cache)
    return Sources(areas, imagery, osm)


def segment_imagery(
    job: Job, imagery: Future[fetch.Imagery], osm: Future[fetch.StreetMap] | None
) -> tuple[Future[adapt.Model], Future[detect.Mosaic]]:
    """Choose the model, which the map may teach, segment every tile with it, and gather the tiles."""
    model = adapt.choose_model.submit(imagery, osm, job.segmentation, job.adaptation, job.changes, job.indicators)
    tiles = detect.cut_tiles.submit(imagery, model, job.segmentation, job.filters, job.compute)
    return model, detect.mosaic.submit(imagery, detect.segment_block.map(tiles), job.filters)
