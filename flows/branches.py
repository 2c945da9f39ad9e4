"""The parts of the DAG that more than one flow begins with."""

from flows.job import Job
from roadcore.settings import SourceSettings
from tasks import adapt, detect, fetch
from tasks.cache import Cache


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


def segment_imagery(job: Job, imagery: fetch.Imagery, osm: fetch.StreetMap | None) -> tuple[adapt.Model, detect.Mosaic]:
    """Choose the model, which the map may teach, segment every tile with it, and gather the tiles."""
    model = adapt.choose_model.submit(imagery, osm, job.segmentation, job.adaptation, job.changes, job.indicators)
    tiles = detect.cut_tiles.submit(imagery, model, job.segmentation, job.filters, job.compute)
    return model, detect.mosaic.submit(imagery, detect.segment_block.map(tiles), job.filters)
