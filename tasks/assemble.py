"""The task that fills a run's folder: its files, and the manifest that says how they were made."""

import platform
import shutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from roadcore import __version__
from roadcore.changes.outcomes import unmatched_warnings
from roadcore.indicators.trust.levels import FULLY_COVERED
from roadcore.notes import WARNING
from roadcore.store.files import write_atomic, write_json
from roadcore.store.runs import FORMAT_VERSION, Run
from tasks.adapt import Model
from tasks.conflate import AlignedMap, Network
from tasks.definition import task
from tasks.detect import Mosaic
from tasks.fetch import Areas, Imagery, StreetMap
from tasks.ground import Ground
from tasks.indicators import Figures
from tasks.land import Parcels
from tasks.settlement import Settlement

_LIBRARIES = ("torch", "rasterio", "shapely", "geopandas", "numba", "numpy", "prefect", "great_expectations")
_MAP_REACHES_IMAGERY = 0.85


@dataclass(frozen=True)
class JobRecord:
    """What a manifest says of the job: its kind, and its sources and settings as JSON, with no secret in them."""

    kind: str
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    """About its settings."""


@task("assemble")
def assemble(
    run: Run,
    job: JobRecord,
    figures: Figures,
    ground: Ground,
    network: Network,
    areas: Areas | None,
    imagery: Imagery | None,
    osm: StreetMap | None,
    model: Model | None,
    mosaic: Mosaic | None,
    aligned: AlignedMap | None,
    settlement: Settlement,
    parcels: Parcels | None,
) -> Run:
    """Copy the results into the run and describe them. Being copies, they can be opened in a GIS without harm."""
    for result in filter(None, (figures, mosaic)):
        for file in result.folder.iterdir():
            if file.suffix in (".csv", ".gpkg", ".png", ".tif", ".parquet"):
                shutil.copyfile(file, run.path / file.name)
    if imagery:
        write_atomic(run.path / "scene.json", imagery.scene.model_dump_json(indent=2))
    if osm:
        shutil.copyfile(osm.folder / "ways.parquet", run.path / "osm.parquet")

    hashes = (areas.hashes if areas else {}) | settlement.hashes | ({"parcels": parcels.sha256} if parcels else {})
    inputs = list(_inputs(job, imagery, osm, hashes))
    periods = [item["date"] for item in inputs if item["role"] == "imagery" and item["date"]]
    dates = sorted(end for period in periods for end in period.split("/"))
    osm_date = osm.found.date if osm else None
    notes = list(dict.fromkeys([*figures.entry.notes, *(model.entry.notes if model else ())]))
    warnings = [
        *job.warnings,
        *(_date_warnings(dates, osm_date) if job.kind == "run" and osm else ()),
        *_coverage_warnings(run, ground, network, osm),
        *unmatched_warnings(network.corrections),
        *(note.text for note in notes if note.topic == WARNING),
    ]
    total, changes = run.table("indicators_total").astype(object), network.changes
    about_model = None
    if model and job.kind == "run":
        method = job.settings["segmentation"]["method"]
        about_model = {"method": method, "sha256": model.sha256, "adaptation": model.adaptation}
    versions = {"roadcore": __version__, "python": platform.python_version()}
    manifest = {
        "format_version": FORMAT_VERSION,
        "run_id": run.id,
        "kind": job.kind,
        "title": job.settings["title"],
        "started": run.status["started"],
        "crs": network.streets.crs.to_string(),
        "inputs": inputs,
        "understood": [{"role": note.topic, "text": note.text} for note in notes if note.topic != WARNING],
        "imagery_dates": [dates[0], dates[-1]] if dates else None,
        "osm_date": osm_date,
        "licences": ground.credit,
        "settings": job.settings,
        "model": about_model,
        "osm_offset_m": aligned.offset_m if aligned else None,
        "trust_sources": asdict(ground.sources),
        "width_calibration": network.calibration,
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        "totals": total.where(total.notna(), None).iloc[0].to_dict(),
        "changes": changes["kind"][changes["status"] == "open"].value_counts().to_dict(),
        "corrections": network.corrections["outcome"].value_counts().to_dict(),
        "warnings": warnings,
    }
    write_json(run.path / "manifest.json", manifest)
    return run


def _inputs(
    job: JobRecord, imagery: Imagery | None, osm: StreetMap | None, hashes: dict[str, str]
) -> Iterator[dict[str, Any]]:
    """Yield each input with its hash and, where they are known, its date and licence."""
    if imagery:
        for raster in imagery.scene.rasters:
            downloaded = Path(raster.path).is_relative_to(imagery.cache.root.resolve())
            source = job.settings["imagery"] if downloaded else raster.path
            known = raster.model_dump(include={"sha256", "crs", "pixel_m", "date", "licence"})
            yield {"role": "mask" if raster.is_mask else "imagery", "source": source} | known
    if osm:
        known = {"sha256": osm.sha256, "date": osm.found.date, "licence": "ODbL" if osm.found.is_osm else None}
        yield {"role": "osm", "source": job.settings["osm"]} | known
    for role, sha256 in hashes.items():
        yield {"role": role, "source": job.settings[role] or "GHS-LAND, beside the population", "sha256": sha256}


def _date_warnings(imagery_dates: list[str], osm_date: str | None) -> Iterator[str]:
    if not imagery_dates:
        yield "The imagery is undated (see --imagery-date). If it is older than the map, changes may be out of date."
    elif osm_date and (oldest := imagery_dates[0]) < osm_date[: len(oldest)]:
        yield f"The imagery ({oldest}) is older than the map ({osm_date}): the map may be right where they differ."


def _coverage_warnings(run: Run, ground: Ground, network: Network, osm: StreetMap | None) -> Iterator[str]:
    table, covered = run.table(), ground.covered.geometry.iloc[0]
    if partial := int(((table["coverage"] < FULLY_COVERED) & (table["area_km2"] > 0)).sum()):
        yield f"{partial} of {len(table)} areas are not fully covered. Their figures are for the covered part only."
    new = network.changes[(network.changes["kind"] == "new") & (network.changes["status"] == "open")]
    mapped = osm.covered.geometry.iloc[0] if osm else covered
    share = (mapped & covered).area / covered.area
    if share < _MAP_REACHES_IMAGERY and not new.intersects(mapped).all():
        yield (
            f"The map reaches only {share:.0%} of the imagery. If it was cut short, roads proposed beyond it may be "
            "mapped already."
        )
    if not table["street_km"].any():
        yield "No street was found. Look at preview.png, and check the bands and the pixel size."
