"""Steps from the street network to a run's files."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.errors import InputError
from roadcore.geo import polygons_only
from roadcore.indicators.grid import grid_cells
from roadcore.indicators.table import CountedNetwork, all_together
from roadcore.job import Job
from roadcore.pipeline.entries import Outputs, frame, scene_of, source_hash, step, value
from roadcore.pipeline.fetch import cut_areas
from roadcore.reconstruction.surface import carriageway
from roadcore.reporting.preview import write_preview
from roadcore.sources.maps.ways import ATTRIBUTION
from roadcore.store.layers import write_layers
from roadcore.store.runs import Run
from roadcore.store.sheets import write_csv


def reconstruct(job: Job, network: Path) -> Path:
    """Build the carriageway from the streets and their widths."""

    def make(_: Path) -> Outputs:
        streets = frame(network, "streets")
        return {"surface": gpd.GeoDataFrame(geometry=carriageway(streets), crs=streets.crs)}

    return step(job, "reconstruct", [network], make)


def credit_lines(job: Job, evidence: Path | None, osm: Path | None) -> list[str]:
    """List whose data a run rests on."""
    licences = sorted({raster.licence for raster in scene_of(evidence).rasters if raster.licence}) if evidence else []
    from_osm = (osm and value(osm, "about")["is_osm"]) or str(job.areas).lower().startswith("relation:")
    return [ATTRIBUTION] * bool(from_osm) + [f"Imagery: {licence}" for licence in licences]


def indicators(job: Job, network: Path, surface: Path, areas: Path | None, ground: Path, credit: list[str]) -> Path:
    """Count the streets in each area, in all together and on a grid, and write the layers and tables."""

    def make(folder: Path) -> Outputs:
        counted = CountedNetwork(frame(network, "streets"), job.indicators)
        counted.surface = frame(surface, "surface").geometry.to_numpy()
        crs, covered = counted.streets.crs, frame(ground, "covered")
        outline = covered.geometry.iloc[0]
        shapes = _areas(job, areas, covered)
        whole, cells = all_together(shapes), grid_cells(shapes, outline, job.indicators.grid_m)
        if not shapely.intersection(whole.geometry.iloc[0], outline).area:
            raise InputError("The areas lie outside the imagery or the roads. Check their place and their CRS.")
        everything = pd.concat([shapes, whole], ignore_index=True)
        tables = {
            "both" if evidence_and_map(job) else "osm" if job.osm else "imagery": counted.table(everything, outline)
        }
        table = next(iter(tables.values()))
        if evidence_and_map(job):
            for name, layer in (("osm", "mapped"), ("imagery", "detected")):
                tables[name] = CountedNetwork(frame(network, layer), job.indicators).table(everything, outline)
        write_csv(folder / "indicators.csv", table.iloc[:-1])
        write_csv(folder / "indicators_total.csv", table.iloc[-1:])
        by_source = pd.concat(tables, names=["network"]).reset_index(level=0)
        by_source["share_of_street_km"] = by_source["street_km"] / np.tile(
            table["street_km"].replace(0, np.nan), len(tables)
        )
        write_csv(folder / "indicators_by_source.csv", by_source)
        layers = {name: frame(network, name) for name in ("detected", "changes", "gaps")} | {
            "streets": counted.streets.assign(street_id=np.arange(len(counted.streets)) + 1),
            "intersections": counted.intersections,
            "surface": frame(surface, "surface"),
            "areas": gpd.GeoDataFrame(table.iloc[:-1], geometry=shapes.geometry.to_numpy(), crs=crs),
            "grid": gpd.GeoDataFrame(counted.table(cells, outline), geometry=cells.geometry.to_numpy(), crs=crs),
            "covered": covered,
        }
        write_layers(folder / "roads.gpkg", {"streets": layers["streets"]} | layers, "; ".join(credit))
        write_preview(folder / "preview.png", layers, ground / "overview.tif", "; ".join(credit))
        return {}

    return step(job, "indicators", [surface, areas, job.indicators, source_hash(job.water), credit], make)


def evidence_and_map(job: Job) -> bool:
    """Tell whether a job has both kinds of source."""
    return bool(job.osm and (job.imagery or job.mask))


def _areas(job: Job, areas: Path | None, covered: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    if areas is None:
        name = "Extent of the roads" if job.kind == "indicators" else "Imagery footprint"
        return cut_areas(covered.assign(area_id="1", name=name), job)
    shapes = frame(areas, "areas").to_crs(covered.crs)
    return shapes.set_geometry(polygons_only(shapely.make_valid(shapes.geometry.to_numpy())), crs=covered.crs)


def assemble(run: Run, results: Path, evidence: Path | None, osm: Path | None) -> None:
    """Copy the results into the run. They are copies, so that opening one in a GIS cannot alter the cache."""
    for file in [
        *results.glob("*.csv"),
        *results.glob("*.gpkg"),
        *results.glob("*.png"),
        *(evidence.glob("*.tif") if evidence else ()),
    ]:
        shutil.copyfile(file, run.path / file.name)
    if evidence:
        shutil.copyfile(evidence / "scene.json", run.path / "scene.json")
    if evidence and osm:
        shutil.copyfile(osm / "ways.parquet", run.path / "osm.parquet")
