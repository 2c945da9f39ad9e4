"""Runs of imagery alone, each with a reference drawn from its labels, for the audit benchmark."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

import flows
from benchmarks.data import DATA, WORK, Case, cases, open_streets
from roadcore.arrays import Array, distance_to
from roadcore.graph.polylines import stations
from roadcore.segmentation.weights import SHIPPED_MODEL
from roadcore.sources.maps.read import read_map
from roadcore.store.files import file_hash
from roadcore.store.runs import Run
from roadcore.synthetic_town import CRS, write_raster

_CORNER_M = np.array([500_000.0, 200_000.0])
_APART_M = 3000


class Ground(NamedTuple):
    """A run, and a file of its true streets, which have widths if the labels show the road's surface."""

    name: str
    run: Run
    reference: Path
    has_widths: bool


def grounds() -> Iterator[Ground]:
    """Run each place. The audit's design was chosen on the first three, and the last two had no part in that."""
    folder = WORK / f"audit_{file_hash(SHIPPED_MODEL)[:8]}"
    folder.mkdir(parents=True, exist_ok=True)
    yield _pictures("Massachusetts", "massachusetts", folder, has_widths=False)
    yield _pictures("Dubai city", "dubai_city", folder, has_widths=True)
    brig = DATA / "scenes/brig"
    open_streets(read_map(brig / "osm.geojson").ways.to_crs(32632))[["highway", "bridge", "layer", "geometry"]].to_file(
        folder / "brig.gpkg"
    )
    run = flows.run(imagery=brig / "imagery.tif", out=folder / "brig")
    yield Ground("Brig", run, folder / "brig.gpkg", has_widths=False)
    yield _pictures("Other Massachusetts tiles", "tuning", folder, has_widths=False)
    yield _pictures("Dubai harbour", "dubai", folder, has_widths=True)


def _pictures(name: str, dataset: str, folder: Path, *, has_widths: bool) -> Ground:
    """Lay a set's pictures side by side as one place, whose area is the labelled ground."""
    images = folder / f"{dataset}_images"
    images.mkdir(exist_ok=True)
    lines, widths_m, labelled = [], [], []
    for number, case in enumerate(cases(dataset)):
        grid = case.picture.grid
        left, top = _CORNER_M + (number * _APART_M, 0)
        shift = np.array([left - grid.left, top - grid.top])
        write_raster(
            images / f"{case.name}.tif",
            case.picture.rgb,
            grid.model_copy(update={"crs": CRS, "left": left, "top": top}),
        )
        lines += list(shapely.transform(case.reference, lambda xy, shift=shift: xy + shift))
        labelled.append(shapely.transform(case.ground, lambda xy, shift=shift: xy + shift))
        widths_m += list(_label_widths(case))
    reference, areas = folder / f"{dataset}.gpkg", folder / f"{dataset}_area.gpkg"
    columns = {"width_m": widths_m} if has_widths else {}
    gpd.GeoDataFrame(columns, geometry=lines, crs=CRS).to_file(reference)
    gpd.GeoDataFrame(geometry=[shapely.union_all(labelled)], crs=CRS).to_file(areas)
    return Ground(name, flows.run(imagery=images, areas=areas, out=folder / dataset), reference, has_widths)


def _label_widths(case: Case) -> Array:
    """Return the mean width of the labelled surface along each reference line."""
    along = stations(case.reference, 2.0)
    columns, rows = case.picture.grid.to_pixel(along.xy).astype(int).T
    to_edge_m = distance_to(~case.label)[
        rows.clip(0, case.label.shape[0] - 1), columns.clip(0, case.label.shape[1] - 1)
    ]
    return np.asarray(np.maximum(along.mean(2 * to_edge_m), 2).round(2))
