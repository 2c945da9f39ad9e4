"""The `changes` layer: proposals with lasting ids, and the decisions that people made on them."""

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.arrays import Array
from roadcore.changes.find import Change
from roadcore.graph.matching import share_near
from roadcore.store.decisions import change_id, same_change

_NOW_MAPPED_M = 5.0


def changes_frame(changes: list[Change], crs: str) -> gpd.GeoDataFrame:
    """Tabulate changes, each with an id made from its place."""
    table = {
        "change_id": pd.array([change_id(change.kind, change.line, crs) for change in changes], "str"),
        "kind": pd.array([change.kind for change in changes], "str"),
        "confidence": np.round([change.confidence for change in changes], 3),
        "evidence": pd.array([change.evidence for change in changes], "str"),
        "osm_id": pd.array([change.osm_id for change in changes], "Int64"),
        "source": pd.array(["osm" if change.kind == "not_seen" else "detected" for change in changes], "str"),
    }
    return gpd.GeoDataFrame(table, geometry=[change.line for change in changes], crs=crs)


def with_decisions(
    changes: gpd.GeoDataFrame, decisions: gpd.GeoDataFrame, earlier: gpd.GeoDataFrame | None, mapped: Array
) -> gpd.GeoDataFrame:
    """Give changes the ids that they had before, and a `status`: open, accepted or rejected.

    An accepted new road keeps the line that was reviewed, seen again or not, until the `mapped` streets have it.
    """
    ids, status = changes["change_id"].tolist(), ["open"] * len(changes)
    if earlier is not None:
        for now, old in same_change(changes, earlier.to_crs(changes.crs)).items():
            ids[now] = earlier["change_id"].iloc[old]
    ids = [
        f"{name}-{changes['change_id'].iloc[i][3:7]}" if name in set(decisions["change_id"]) else name
        for i, name in enumerate(ids)
    ]
    for now, old in same_change(changes, decisions).items():
        ids[now], status[now] = decisions["change_id"].iloc[old], decisions["status"].iloc[old]
    changes = changes.assign(change_id=pd.array(ids, "str"), status=pd.array(status, "str"))
    accepted = decisions[(decisions["kind"] == "new") & (decisions["status"] == "accepted")]
    accepted = accepted[share_near(accepted.geometry.to_numpy(), mapped, _NOW_MAPPED_M) < 0.7]
    changes = changes[(changes["kind"] != "new") | (changes["status"] != "accepted")]
    changes = pd.concat([changes, accepted_rows(accepted)], ignore_index=True)
    repeat = changes.groupby("change_id").cumcount()
    return changes.assign(change_id=changes["change_id"] + np.where(repeat > 0, "." + repeat.astype("str"), ""))


def accepted_rows(accepted: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return accepted new roads as rows of the `changes` layer."""
    return accepted[["change_id", "kind", "status", "geometry"]].assign(
        confidence=1.0,
        evidence=pd.array(np.where(accepted["traced"], "traced by a reviewer", "accepted by a reviewer"), "str"),
        source=pd.array(np.where(accepted["traced"], "traced", "detected"), "str"),
    )
