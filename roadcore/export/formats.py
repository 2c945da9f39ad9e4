"""Runs in other tools' formats. The sources' credit travels with each, and nothing is ever uploaded."""

from pathlib import Path

import geopandas as gpd

from roadcore.errors import InputError
from roadcore.export.osm import changes_to_hand_over, write_challenge, write_josm
from roadcore.export.tables import write_geojson, write_geoparquet
from roadcore.geo import PLAIN_CRS, crs_of
from roadcore.store.files import replacing
from roadcore.store.runs import Run

SUFFIXES = {
    "geojson": ".geojson",
    "geoparquet": ".parquet",
    "graphml": ".graphml",
    "josm": ".osm",
    "maproulette": ".geojsonl",
}


def export_run(
    run: Run, out: Path, kind: str | None = None, *, layer: str = "streets", accepted_only: bool = False
) -> list[Path]:
    """Write one format to a file or, given a folder and no `kind`, every format. Rejected changes are left out."""
    kind = kind or next((name for name, suffix in SUFFIXES.items() if out.suffix.lower() == suffix), None)
    if kind is None and out.suffix and not out.is_dir():
        raise InputError(
            f"The suffix of {out} names no format. Give --format, or use one of {' '.join(SUFFIXES.values())}."
        )
    if kind and out.suffix and not out.is_dir():
        wanted = [(kind, layer, out)]
    else:
        layers = {"geojson": (layer, "changes"), "geoparquet": (layer, "changes"), "graphml": ("streets",)}
        wanted = [
            (k, name, out / f"{name}{SUFFIXES[k]}")
            for k in ([kind] if kind else SUFFIXES)
            for name in dict.fromkeys(layers.get(k, ("changes",)))
        ]
    changes, credit = changes_to_hand_over(run, accepted_only=accepted_only), "; ".join(run.manifest["licences"])
    for form, name, file in wanted:
        if form in ("josm", "maproulette") and crs_of(changes).equals(PLAIN_CRS):
            raise InputError(
                "This run's picture has no place on Earth, so it cannot be handed to mappers. Choose another --format."
            )
        with replacing(file) as scratch:
            _write(form, scratch, run, changes if name == "changes" else run.layer(name), changes, credit)
    return [file for _, _, file in wanted]


def _write(kind: str, path: Path, run: Run, layer: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, credit: str) -> None:
    if kind == "geojson":
        write_geojson(path, layer, credit)
    elif kind == "geoparquet":
        write_geoparquet(path, layer, credit)
    elif kind == "graphml":
        write_graphml(path, run)
    else:
        (write_josm if kind == "josm" else write_challenge)(path, run, changes, credit)


def write_graphml(path: Path, run: Run) -> None:
    """Write the graph of a run's streets."""
    import osmnx

    osmnx.save_graphml(run.graph(), path)
