"""What a run records about itself."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from roadcore import __version__
from roadcore.job import Job
from roadcore.pipeline.detect import model_record
from roadcore.pipeline.entries import frame, scene_of, value
from roadcore.redaction import redact
from roadcore.store.runs import FORMAT_VERSION, Run

_LIBRARIES = ("torch", "rasterio", "shapely", "geopandas", "scikit-fmm", "numpy", "prefect", "great_expectations")


def describe_inputs(job: Job, areas: Path | None, imagery: Path | None, osm: Path | None) -> list[dict[str, Any]]:
    """List each input with its hash, date and licence."""
    inputs: list[dict[str, Any]] = []
    for raster in scene_of(imagery).rasters if imagery else ():
        source = redact(job.imagery) if Path(raster.path).is_relative_to(job.out.resolve() / "cache") else raster.path
        known = raster.model_dump(include={"sha256", "crs", "pixel_m", "date", "licence"})
        inputs.append({"role": "mask" if raster.is_mask else "imagery", "source": source} | known)
    if osm:
        about = value(osm, "about")
        known = {"sha256": about["sha256"], "date": about["date"], "licence": "ODbL" if about["is_osm"] else None}
        inputs.append({"role": "osm", "source": redact(job.osm)} | known)
    hashes = value(areas, "hashes") if areas else {}
    return inputs + [
        {"role": role, "source": redact(getattr(job, role)), "sha256": h} for role, h in hashes.items() if h
    ]


def describe_run(
    job: Job,
    run: Run,
    inputs: list[dict[str, Any]],
    credit: list[str],
    adapted: Path | None,
    aligned: Path | None,
    network: Path,
) -> dict[str, Any]:
    """Return the manifest, less the stage times and contract results."""
    dates = sorted(item["date"] for item in inputs if item["role"] == "imagery" and item["date"])
    osm_date = next((item["date"] for item in inputs if item["role"] == "osm"), None)
    total = run.table("indicators_total").astype(object)
    changes, table = run.layer("changes"), run.table()
    warnings = []
    if job.imagery and job.osm and not dates:
        warnings.append(
            "The imagery is undated (see --imagery-date). If it is older than the map, changes may be out of date."
        )
    elif dates and osm_date and dates[0] < osm_date[: len(dates[0])]:
        warnings.append(
            f"The imagery ({dates[0]}) is older than the map ({osm_date}): the map may be right where they differ."
        )
    if partial := int((table["coverage"] < 0.95).sum()):
        warnings.append(
            f"{partial} of {len(table)} areas are not fully covered. Their figures are for the covered part only."
        )
    ground = run.layer("covered").geometry.iloc[0]
    if aligned and (share := (frame(aligned, "covered").geometry.iloc[0] & ground).area / ground.area) < 0.85:
        warnings.append(
            f"The map reaches only {share:.0%} of the imagery. If it was cut short, roads proposed beyond it may be "
            "mapped already."
        )
    if not total["street_km"].iloc[0]:
        warnings.append("No street was found. Look at preview.png, and check the bands and the pixel size.")
    return {
        "format_version": FORMAT_VERSION,
        "run_id": run.id,
        "kind": job.kind,
        "title": job.title,
        "started": run.status["started"],
        "crs": changes.crs.to_string(),
        "inputs": inputs,
        "imagery_dates": [dates[0], dates[-1]] if dates else None,
        "osm_date": osm_date,
        "licences": credit,
        "settings": job.model_dump(mode="json"),
        "model": model_record(job, adapted),
        "osm_offset_m": value(aligned, "offset") if aligned else None,
        "width_calibration": value(network, "calibration"),
        "versions": {"roadcore": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "totals": total.where(total.notna(), None).iloc[0].to_dict(),
        "changes": changes["kind"][changes["status"] == "open"].value_counts().to_dict(),
        "warnings": warnings,
    }
