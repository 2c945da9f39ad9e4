"""The parts of the DAG that more than one flow begins with."""

from flows.job import Job
from roadcore.settings import Segmentation, SourceSettings
from tasks import adapt, detect, fetch
from tasks.cache import Cache
from tasks.definition import outcome


def fetch_sources(job: Job, *, patient: bool = False) -> fetch.Fetched:
    """Fetch the areas, then the imagery in them, then the map on that. Each limits how much of the next is needed."""
    cache, pictures = Cache(job.out), job.mask or job.imagery
    waits_s = job.fetching.scheduled_waits_s if patient else ()
    settings = SourceSettings(rasters=job.rasters, fetching=job.fetching, limits=job.limits, compute=job.compute)

    files = job.area_files
    relation = areas = imagery = osm = None
    if job.areas and not files.areas:
        relation = fetch.fetch_relation.patient(waits_s).submit(job.areas, job.fetching, cache)
    if job.has_areas:
        areas = fetch.read_areas.submit(files, relation, job.bbox, job.columns, cache)
    if pictures:
        imagery = fetch.fetch_imagery.patient(waits_s).submit(
            pictures, areas, settings, cache, is_mask=bool(job.mask), find_cloud=job.filters.cloud, osm=job.osm
        )
    if job.osm:
        ways = job.file("osm") or fetch.ask_overpass.patient(waits_s).submit(areas, imagery, settings, cache)
        osm = fetch.read_osm.submit(ways, areas, imagery, job.stated_extent, job.columns, job.limits, cache)
    return fetch.Fetched(areas, imagery, osm)


def choose_model(job: Job, imagery: fetch.Imagery, osm: fetch.StreetMap | None) -> adapt.Model:
    """Wait for the model that finds the roads, which the map may teach."""
    return outcome(
        adapt.choose_model.submit(imagery, osm, job.segmentation, job.adaptation, job.changes, job.indicators)
    )


def segment_imagery(job: Job, imagery: fetch.Imagery, settings: Segmentation) -> detect.Mosaic:
    """Segment every tile, and gather the tiles."""
    tiles = detect.cut_tiles.submit(imagery, settings, job.filters, job.compute)
    return detect.mosaic.submit(imagery, detect.segment_block.map(tiles), settings, job.filters)
