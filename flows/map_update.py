"""The flows. Each task is submitted with the futures of its inputs, so branches that share none run together.

imagery ─┬─ (adapt model) ─ segment ─ centerline ─ repair gaps ─ width ─┐
OSM ─────┴──────────────────────────── align ───────────────── width ─ conflate ─ street land ─ reconstruct
areas, people, parcels ────────────────────────── indicators ─ validate ─ report ─ publish
"""

from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, runtime

from flows.branches import fetch_sources, segment_imagery
from flows.faults import Contact, notice_killed_runs, recording_failure
from flows.job import Job, load_job
from flows.launch import launch, run_name
from flows.preflight import setting_warnings
from roadcore.errors import RoadcoreError
from roadcore.store.runs import CANCELLED, Run, open_run, prune_runs
from tasks import conflate, detect, indicators, publish
from tasks.assemble import JobRecord, assemble
from tasks.definition import outcome
from tasks.ground import cover
from tasks.land import fetch_parcels, measure_land
from tasks.settlement import read_settlement


@flow(name="map-update", validate_parameters=False, persist_result=False)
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


def _notice_the_crash(flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    """Record and report a run whose process was killed. Prefect calls this from the process that started it."""
    notice_killed_runs(Contact.salvaged(**flow_run.parameters))


def _notice_the_cancellation(flow: Any, flow_run: Any, state: Any) -> None:  # noqa: ARG001  Prefect names them
    """Record and report a cancelled run that was killed before it could do so itself."""
    notice_killed_runs(Contact.salvaged(**flow_run.parameters), CANCELLED)


def _named_after_its_job() -> str:
    """Name a flow run that is given a config, even one that cannot be read."""
    config = runtime.flow_run.parameters["config"]
    try:
        return run_name(load_job(config))
    except RoadcoreError:
        return f"{Path(config).name}, {date.today()}"


@flow(
    name="scheduled-map-update",
    flow_run_name=_named_after_its_job,
    persist_result=False,
    on_crashed=[_notice_the_crash],
    on_cancellation=[_notice_the_cancellation],
)
def scheduled_update(config: str, known: dict[str, str] | None = None) -> None:
    """Run the job in a config file, which is read afresh each time.

    `known` has the output folder and the notification block as they were, in case the file can no longer be read.
    """
    with recording_failure(lambda: Contact.salvaged(config, known=known)):
        job = load_job(config)
    launch(map_update, job, prefect=True, patient=True)


@flow(name="cpi-report", flow_run_name=_named_after_its_job, persist_result=False)
def cpi_report(config: str, known: dict[str, str] | None = None) -> None:
    """Write the latest run's report, workbook and areas layer to `reports/<run id>/`, and remove the oldest ones."""
    with recording_failure(lambda: Contact.salvaged(config, known=known), kind="report"):
        job = load_job(config)
        notice_killed_runs(Contact.of(job))
        run = open_run(job.out)
        outcome(publish.report.submit(run, job.out / "reports" / run.id))
        prune_runs(job.out, job.publishing.keep_runs)
