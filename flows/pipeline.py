"""The job's graph. Each task is submitted with the futures of its inputs, so branches that share none run together.

imagery ─┬─ (adapt model) ─ segment ─ centerline ─ repair gaps ─ width ─┐
OSM ─────┴──────────────────────────── align ───────────────── width ─ conflate ─ street land ─ reconstruct
second map ───────────────────────── align ─────────────────────────────┘
areas, people, parcels ────────────────────────── indicators ─ validate ─ report ─ publish

A model that was taught the map is no witness to it, so the shipped one then goes along the first line as well.
"""

from datetime import date

from flows.job import Job
from flows.preflight import setting_warnings
from roadcore.review.history import read_history
from roadcore.review.network import NetworkSettings
from roadcore.segmentation.tiles import may_know_the_map
from roadcore.settings import Segmentation
from roadcore.store.runs import Run
from tasks import adapt, conflate, count, detect, fetch, ground, second_map
from tasks.engine.cache import Cache
from tasks.engine.definition import outcome
from tasks.fetch import Imagery, StreetMap
from tasks.publish import JobRecord, assemble


def count_place(job: Job, fetched: fetch.Fetched, run: Run) -> Run:
    """Go from a place's sources to its run, which has yet to be judged."""
    record = job_record(job)
    model = mosaic = detected = witness = mapped = second = None
    if fetched.imagery:
        model = choose_model(job, fetched.imagery, fetched.osm)
        finder = model.applied_to(job.segmentation)
        detected = _detect_streets(job, fetched.imagery, job.segmentation, model)
        mosaic = detected.mosaic
        if fetched.osm and model.sha256 and may_know_the_map(finder):
            untaught = Segmentation(passes=finder.passes, precision=finder.precision)
            witness = _detect_streets(job, fetched.imagery, untaught)
    cuts, year = job.area_files.cuts, date.today().year
    drawn = ground.find_coverage.submit(fetched, mosaic, cuts, job.columns, job.segmentation, this_year=year)
    homes = ground.read_settlement.submit(job.file("buildings"), cuts, fetched.osm, drawn, job.columns)
    if fetched.osm:
        mapped = _place_map(job, fetched.osm, fetched.imagery, mosaic, homes)
    if mapped and (file := job.file("second_map")):
        lines = second_map.fetch.submit(file, drawn, job.map_columns[1], job.limits)
        second = second_map.place.submit(
            lines, mapped.lines, drawn, job.changes, job.indicators, job.second_map_licence
        )
        drawn = second_map.credit.submit(drawn, second, file.name)
    network = _join_streets(job, detected, witness, mapped, second)

    aligned = mapped.aligned if mapped else None
    extent = ground.cut_open_country.submit(drawn, network, homes, fetched.osm, cuts)
    files: dict[str, ground.Polygons] = {}
    for role, read in (("parcels", ground.fetch_parcels), ("open_space", ground.fetch_open_space)):
        if file := job.file(role):
            files[role] = read.submit(file, drawn, job.columns)
    land = count.measure_land.submit(network, aligned, files.get("parcels"), homes, job.indicators)
    spaces = count.serve_open_space.submit(network, aligned, fetched.osm, files.get("open_space"))
    place = count.Place(network, extent, homes, mosaic, aligned, witness.mosaic if witness else mosaic, second)
    figures = count.indicators.submit(place, land, count.reconstruct.submit(land), spaces, job.indicators)
    return assemble.submit(run, record, fetched, place, figures, model=model, files=files)


def job_record(job: Job) -> JobRecord:
    """Return what a manifest says of a job. Take it before any task reads the history."""
    return JobRecord(job.kind, job.model_dump(mode="json"), tuple(setting_warnings(job)), read_history(job.out).last)


def _detect_streets(
    job: Job, imagery: Imagery, settings: Segmentation, model: adapt.Model | None = None
) -> conflate.FromImagery:
    mosaic = segment_imagery(job, imagery, settings, model)
    centerlines = detect.centerline.submit(mosaic, job.centerline)
    repaired = detect.repair_gaps.submit(centerlines, mosaic, job.gaps, job.filters)
    lines = detect.width.shown_as("width of detected streets").submit(repaired, imagery, mosaic, job.width)
    return conflate.FromImagery(lines, imagery, mosaic)


def _place_map(
    job: Job, osm: StreetMap, imagery: Imagery | None, mosaic: detect.Mosaic | None, homes: fetch.Homes
) -> conflate.FromMap:
    aligned = conflate.align.submit(osm, mosaic, homes, job.changes, job.indicators)
    lines = detect.width.shown_as("width of mapped streets").submit(aligned, imagery, mosaic, job.width)
    return conflate.FromMap(lines, osm, aligned)


def _join_streets(
    job: Job,
    detected: conflate.FromImagery | None,
    witness: conflate.FromImagery | None,
    mapped: conflate.FromMap | None,
    second: conflate.PlacedSecondMap | None,
) -> conflate.Network:
    """Set the branches beside each other, and bring in what reviewers have decided."""
    base = mapped or detected
    assert base  # noqa: S101  a job has imagery or a map
    proposed = None
    if detected and mapped:
        proposed = conflate.propose.submit(detected.lines, mapped.lines, mapped.aligned, detected.mosaic, job.changes)
    if second and mapped:
        lines = detected.lines if detected else None
        proposed = second_map.propose.submit(second, mapped, proposed, lines, job.changes)
    decided = conflate.apply_decisions.submit(proposed, base.lines)
    settings = NetworkSettings(job.changes, job.width, job.columns, job.indicators.street_classes)
    return conflate.conflate.submit(decided, detected, witness, mapped, second, settings)


def fetch_sources(job: Job, *, patient: bool = False) -> fetch.Fetched:
    """Fetch the areas, then the imagery in them, then the map on that. Each limits how much of the next is needed."""
    cache, pictures = Cache(job.out), job.mask or job.imagery
    waits_s = job.fetching.scheduled_waits_s if patient else ()
    settings = job.source_settings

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
        osm = fetch.read_osm.submit(ways, areas, imagery, job.stated_extent, job.map_columns[0], job.limits, cache)
    return fetch.Fetched(areas, imagery, osm)


def choose_model(job: Job, imagery: fetch.Imagery, osm: fetch.StreetMap | None) -> adapt.Model:
    """Wait for the model that finds the roads, which the map may teach."""
    return outcome(
        adapt.choose_model.submit(imagery, osm, job.segmentation, job.adaptation, job.changes, job.indicators)
    )


def segment_imagery(
    job: Job, imagery: fetch.Imagery, settings: Segmentation, model: adapt.Model | None = None
) -> detect.Mosaic:
    """Segment every tile with the chosen `model`, or else with that of the settings, and gather the tiles."""
    tiles = detect.cut_tiles.submit(imagery, model, settings, job.filters, job.compute)
    chosen = model.applied_to(settings) if model else settings
    return detect.mosaic.submit(imagery, detect.segment_block.map(tiles), chosen, job.filters)
