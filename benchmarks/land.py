"""Street land against five cadastres: with all their parcels, with those of a tenth of the streets, and with none."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import flows
from benchmarks.data import DATA, print_table
from roadcore.store.runs import Run

PLACES = ("ajijic", "itu", "sao_paulo", "somerville", "cambridge")
_DRAWS = 4
_TENTH = 0.1
_BESIDE_M = 12
_ENDS = ["land_allocated_pct", "land_allocated_low_pct", "land_allocated_high_pct"]


class Place(NamedTuple):
    """A place's files, and its true street land."""

    roads: Path
    areas: Path
    parcels: Path
    truth: gpd.GeoSeries

    def run(self, out: Path, **options: Any) -> Run:
        """Count the place."""
        return flows.indicators(roads=self.roads, areas=self.areas, out=out, publishing={"drift": 0}, **options)

    def true_pct(self, shapes: gpd.GeoSeries) -> pd.Series:
        """Return the true street land of each of some areas."""
        return 100 * shapes.intersection(self.truth.to_crs(shapes.crs).make_valid().union_all()).area / shapes.area

    def ratios(self, run: Run) -> np.ndarray:
        """Return a run's total and the ends of its interval, each over the truth."""
        truth = self.true_pct(run.layer("areas").dissolve().geometry).iloc[0]
        return np.array([run.manifest["totals"][end] for end in _ENDS]) / truth


def place(name: str, data: Path = DATA) -> Place:
    """Find a place's files."""
    folder = data / "land" / name
    if name != "cambridge":
        truth = gpd.read_file(folder / "street_land.gpkg").geometry
        return Place(folder / "streets.gpkg", folder / "area.gpkg", folder / "blocks.gpkg", truth)
    scene, truth = data / "scenes/cambridge", gpd.read_file(folder / "parcels.zip", where="ML = 'ROAD'").geometry
    return Place(scene / "osm_2023.osm.pbf", scene / "neighborhoods.geojson", folder / "parcels.zip", truth)


def parcels_of_a_tenth(whole: Run, parcels: Path, seed: int, *, scattered: bool) -> gpd.GeoDataFrame:
    """Return the parcels beside a tenth of the street length: streets drawn at random, or those nearest to one."""
    rng, streets = np.random.default_rng(seed), whole.layer("streets")
    streets = streets[streets.intersects(whole.layer("areas").union_all())]
    order = (
        rng.random(len(streets)) if scattered else streets.distance(streets.centroid.iloc[rng.integers(len(streets))])
    )
    ordered = streets.iloc[np.argsort(order)]
    chosen = ordered[ordered.length.cumsum() < _TENTH * ordered.length.sum()]
    # Blocks are cut to the depth of a house, so that they do not also border the streets behind.
    frontage = shapely.union_all(chosen.buffer(_BESIDE_M + chosen["land_width_m"], cap_style="flat").to_numpy())
    shapes = gpd.read_file(parcels).to_crs(streets.crs)
    shapes = (
        shapes[shapes.get("ML", pd.Series("", shapes.index)) != "ROAD"].make_valid().clip(frontage, keep_geom_type=True)
    )
    return gpd.GeoDataFrame(geometry=shapes[shapes.area > 0])


def _told(ratios: np.ndarray) -> str:
    return "{:+.1%} ({:+.0%} to {:+.0%})".format(*(ratios - 1))


def _row(own: Place, folder: Path) -> dict[str, str]:
    whole = own.run(folder, parcels=own.parcels)
    areas = whole.layer("areas")
    row = {
        "Parcels": _told(own.ratios(whole)),
        "Mean area": f"{(areas['land_allocated_pct'] / own.true_pct(areas.geometry) - 1).abs().mean():.1%}",
    }
    for title, scattered in (("A tenth, scattered", True), ("A tenth, together", False)):
        ratios = []
        for seed in range(_DRAWS):
            parcels_of_a_tenth(whole, own.parcels, seed, scattered=scattered).to_file(folder / "tenth.gpkg")
            ratios.append(own.ratios(own.run(folder, parcels=folder / "tenth.gpkg")))
        count, low, high = np.transpose(ratios)
        errors, held = np.abs(count - 1), ((low <= 1) & (high >= 1)).sum()
        row[title] = f"{errors.mean():.1%}, at worst {errors.max():.1%}; {held} of {_DRAWS} hold"
    row["None"] = _told(own.ratios(own.run(folder)))
    row["None, streets alone"] = _told(own.ratios(own.run(folder, indicators={"definition": "streets"})))
    if (buildings := own.parcels.with_name("buildings.gpkg")).exists():
        row["Buildings"] = _told(own.ratios(own.run(folder, buildings=buildings)))
    return row


def main() -> None:
    """Print the table."""
    rows = {}
    for name in PLACES:
        with tempfile.TemporaryDirectory() as folder:
            rows[name] = _row(place(name), Path(folder))
    print_table("Street land: error against the cadastre, and the interval", rows)
