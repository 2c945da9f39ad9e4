"""Brings what any release stored for a run up to date as it is read, so that nothing further in need know of it."""

from pathlib import Path
from typing import TypeVar

import geopandas as gpd
import pandas as pd

from roadcore.arrays import optional
from roadcore.store.layers import COLUMNS, conformed, layers_in, read_layer
from roadcore.store.manifest import Manifest
from roadcore.translation import N_

Table = TypeVar("Table", bound=pd.DataFrame)
UNSTATED = N_("unstated")
"""The trust of a run that was made before figures were judged."""
_UNJUDGED = N_("This run was made before roadcore judged its figures. Run it again to have them judged.")
_UNCOVERED = N_("The sources cover too little of this area.")
_TRUST = ["trust", "street_density_trust", "intersection_density_trust", "land_allocated_trust"]
_LATER_COLUMNS = [
    "trust_reason",
    "trust_codes",
    "trust_advice",
    "street_density_with_lanes",
    "open_space_pct",
    "public_space_pct",
    "open_space_access_pct",
]


def migrated_table(table: Table, manifest: Manifest) -> Table:
    """Give rows of indicators their trust. In the first release it is `UNSTATED`, or `poor` if little was covered."""
    if "trust" not in table:
        is_bare = table["street_density"].isna() | (
            table["coverage"] < manifest["settings"]["indicators"]["least_coverage"]
        )
        level, reason = is_bare.map({True: "poor", False: UNSTATED}), is_bare.map({True: _UNCOVERED, False: _UNJUDGED})
        table = table.assign(**dict.fromkeys(_TRUST, level), trust_reason=reason)
    lacking = {name: float("nan") for name in _LATER_COLUMNS} | {"whole_area_km2": optional(table, "area_km2")}
    return table.assign(**{name: values for name, values in lacking.items() if name not in table})


def migrated_layer(
    file: Path, name: str, manifest: Manifest, within: tuple[float, ...] | None = None
) -> gpd.GeoDataFrame:
    """Read a layer with today's columns. One that the run had no use for, or that its release lacked, is empty."""
    if name in COLUMNS and file.is_file() and name not in layers_in(file):
        if name != "uncorrected":
            return conformed(gpd.GeoDataFrame(geometry=[], crs=manifest["crs"]), name)
        streets = migrated_layer(file, "streets", manifest, within)
        is_measured = streets["right_of_way_source"] == "parcels"  # which is done after the corrections
        return streets.assign(right_of_way_m=streets["right_of_way_m"].mask(is_measured))
    layer = read_layer(file, name, within)
    if name in ("areas", "grid"):
        return migrated_table(layer, manifest)
    lacking = {column: kind for column, kind in COLUMNS.get(name, {}).items() if column not in layer}
    return layer.reindex(columns=[*layer, *lacking]).astype(lacking) if lacking else layer
