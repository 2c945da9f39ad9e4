"""The job's graph. Each task is submitted with the futures of its inputs, so branches that share none run together.

imagery ─┬─ (adapt model) ─ segment ─ centerline ─ repair gaps ─ width ─┐
OSM ─────┴──────────────────────────── align ───────────────── width ─ conflate ─ street land ─ reconstruct
areas, people, parcels ────────────────────────── indicators ─ validate ─ report ─ publish
"""

from datetime import date

from flows.branches import fetch_sources, segment_imagery
from flows.job import Job
from flows.preflight import setting_warnings
from roadcore.store.runs import Run
from tasks import conflate, detect, indicators, publish
from tasks.assemble import JobRecord, assemble
from tasks.definition import outcome
from tasks.ground import cover
from tasks.land import fetch_parcels, measure_land
from tasks.settlement import read_settlement


def map_update(job: Job, run: Run, patient: bool = False) -> Run:
    """Update the street network and its indicators, and publish them if they meet their contracts.

    A job with no imagery, or with no map, goes without that branch. A `patient` run waits for services that are down.
    """
    areas, imagery, osm = fetch_sources(job, patient=patient)

    # The imagery's branch.
    model, mosaic = segment_imagery(job, imagery, osm) if imagery else (None, None)
    centerlines = mosaic and detect.centerline.submit(mosaic, job.centerline)
    repaired = mosaic and detect.repair_gaps.submit(centerlines, mosaic, job.gaps, job.filters)
    detected = mosaic and detect.width.shown_as("width of detected streets").submit(
        repaired, imagery, mosaic, job.width
    )

    # The map's branch.
    aligned = osm and conflate.align.submit(osm, mosaic, job.changes, job.indicators)
    mapped = osm and detect.width.shown_as("width of mapped streets").submit(aligned, imagery, mosaic, job.width)

    # Where they meet.
    proposed = detected and mapped and conflate.propose.submit(detected, mapped, aligned, mosaic, job.changes)
    decided = conflate.apply_decisions.submit(proposed, mapped or detected)
    network = conflate.conflate.submit(
        decided,
        detected,
        mapped,
        imagery,
        mosaic,
        osm,
        job.changes,
        job.width,
        job.columns,
        job.indicators.street_classes,
    )

    # The areas' branch.
    year, cuts = date.today().year, job.area_files.cuts
    ground = cover.submit(areas, imagery, osm, mosaic, cuts, job.columns, job.segmentation, year)
    settlement = read_settlement.submit(job.file("buildings"), cuts, osm, ground, job.columns)
    parcels = fetch_parcels.submit(job.file("parcels"), ground, job.columns) if job.parcels else None
    land = measure_land.submit(network, aligned, parcels, settlement, job.indicators)
    surface = indicators.reconstruct.submit(land)
    figures = indicators.indicators.submit(network, land, surface, ground, mosaic, aligned, settlement, job.indicators)
    record = JobRecord(job.kind, job.model_dump(mode="json"), tuple(setting_warnings(job)))
    assembled = assemble.submit(
        run, record, figures, ground, network, areas, imagery, osm, model, mosaic, aligned, settlement, parcels
    )
    validated = publish.validate.submit(publish.apply_audit.submit(assembled), job.publishing)
    reported = publish.report.submit(validated, run.path)
    return outcome(publish.publish.submit(reported, job.publishing))
