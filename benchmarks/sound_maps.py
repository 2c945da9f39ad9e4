"""How often a sound map, alone, raises a doubt of the kinds that are meant for broken ones."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import flows
from benchmarks.data import DATA, WORK, print_table

OF_A_BROKEN_MAP = (
    "ends_not_joined", "lines_doubled", "few_junctions", "classes_left_out", "buildings_far_from_streets",
    "people_far_from_streets",
)  # fmt: skip
MAPS: dict[str, dict[str, Path]] = {
    "Cambridge": {
        "roads": DATA / "scenes/cambridge/osm_2023.osm.pbf",
        "areas": DATA / "scenes/cambridge/neighborhoods.geojson",
    },
    "Porto": {"roads": DATA / "formats/osm/porto_portugal.osm.pbf"},
    "Las Palmas": {
        "roads": DATA / "extent/las_palmas/las_palmas.osm.pbf",
        "areas": DATA / "extent/las_palmas/municipality.geojson",
    },
    "São Paulo": {
        "roads": DATA / "land/sao_paulo/streets.gpkg",
        "areas": DATA / "land/sao_paulo/area.gpkg",
        "buildings": DATA / "land/sao_paulo/buildings.gpkg",
    },
}
_LEAST_KM2 = 1 / 3


def judged_parts() -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each map's districts or, if it has none, those of its 1 km cells that have a third of their ground."""
    for name, sources in MAPS.items():
        run = flows.indicators(**sources, out=WORK / "sound_maps" / name, indicators={"grid_m": 1000})
        cells = run.layer("grid")
        yield name, run.table() if len(run.table()) > 1 else cells[cells["area_km2"] * cells["coverage"] > _LEAST_KM2]


def main() -> None:
    """Print the table."""
    rows = {}
    for name, parts in judged_parts():
        raised = parts["trust_codes"].str.get_dummies(" ").reindex(columns=OF_A_BROKEN_MAP, fill_value=0)
        rows[name] = {"Parts": len(parts), "With any": f"{raised.any(axis=1).mean():.1%}"} | raised.sum().to_dict()
    print_table("False doubts about sound maps", rows)
