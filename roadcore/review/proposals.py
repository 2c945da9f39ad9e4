"""The `changes` layer: proposals with lasting ids, and the verdicts that people gave on them.

A verdict is about a line on the ground, and each stretch of a proposal follows the newest verdict on that stretch. So a
proposal may fall apart or grow together from one run to the next, and every verdict still holds where it was given.
"""

from collections import Counter
from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, Mask
from roadcore.conflation.stage import change_ids
from roadcore.geo import WGS84, crs_of, project
from roadcore.graph.matching import NONE, Pieces, alongside, lines_near, pieces, share_near
from roadcore.review.history import Verdict, read_history

_NOW_MAPPED_M, _NOW_MAPPED_SHARE = 5.0, 0.7
_SAME_M, _SAME_SHARE = 6.0, 0.6
"""A proposal is an earlier one if this share of it lies this near that one's line."""
_NEIGHBOUR_M = 3.0
"""A verdict that lies this much farther off than another is about a neighbouring road."""
_SHORTEST_M = 25.0
"""A proposal is not cut to set apart a stretch shorter than this."""


def with_earlier_ids(changes: gpd.GeoDataFrame, earlier: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give each change the id of the earlier one of its kind that it mostly lies on. Of two, the longer takes it."""
    found = alongside(changes.geometry.to_numpy(), earlier.to_crs(crs_of(changes)).geometry.to_numpy(), _SAME_M)
    found = found.only(changes["kind"].to_numpy()[found.lines] == earlier["kind"].to_numpy()[found.guides])
    labels = found.nearest_guides(0).last_guide()
    is_known = found.own.mean(labels != NONE) >= _SAME_SHARE
    votes = Counter(zip(found.own.line[labels != NONE].tolist(), labels[labels != NONE].tolist(), strict=True))
    ids, named, taken = changes["change_id"].tolist(), set(), set()
    for (now, old), _ in votes.most_common():
        if is_known[now] and now not in named and old not in taken:
            ids[now] = earlier["change_id"].iloc[old]
            named.add(now)
            taken.add(old)
    return changes.assign(change_id=pd.array(ids, "str"))


def with_decisions(changes: gpd.GeoDataFrame, decisions: gpd.GeoDataFrame, mapped: Array) -> gpd.GeoDataFrame:
    """Give changes a `status`: open, accepted, rejected or unsure. The `decisions` are verdicts, oldest first.

    An accepted new road keeps the line that was reviewed, seen again or not, until the `mapped` streets have it.
    """
    # To take back a traced road says nothing of the proposals that lie under it.
    decisions = decisions[~decisions["traced"] | (decisions["status"] == "accepted")].reset_index(drop=True)
    cut = _by_verdict(changes, decisions, np.zeros(len(changes), bool))
    status = np.append(decisions["status"].to_numpy(object), "open")[cut.label]
    proposed = _named(changes, cut, decisions).assign(status=pd.array(status, "str"))
    proposed = proposed[(proposed["kind"] != "new") | (proposed["status"] != "accepted")]
    changes = pd.concat([proposed, _accepted_roads(decisions, mapped)], ignore_index=True)
    repeat = changes.groupby("change_id").cumcount()
    return changes.assign(change_id=changes["change_id"] + np.where(repeat > 0, "." + repeat.astype("str"), ""))


def _by_verdict(roads: gpd.GeoDataFrame, decisions: gpd.GeoDataFrame, is_traced: Mask) -> Pieces:
    """Cut roads into pieces, labelled by the verdict that governs each.

    A reviewer who traces a better line and then rejects the proposal under it has not rejected their own line.
    """
    lines = roads.geometry.to_numpy()
    found = alongside(lines, decisions.geometry.to_numpy(), _SAME_M)
    same_kind = roads["kind"].to_numpy()[found.lines] == decisions["kind"].to_numpy()[found.guides]
    is_accepted = (decisions["status"] == "accepted").to_numpy()
    found = found.only(same_kind & (~is_traced[found.lines] | is_accepted[found.guides]))
    return pieces(lines, found.own, found.nearest_guides(_NEIGHBOUR_M).last_guide(), _SHORTEST_M)


def _named(roads: gpd.GeoDataFrame, cut: Pieces, decisions: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return pieces as rows. Only a piece that is all of a verdict's line has that verdict's id.

    A new verdict replaces the one of the same id, which would otherwise be lost for the rest of its line.
    """
    rows = roads.iloc[cut.line].set_geometry(cut.shape, crs=roads.crs).reset_index(drop=True)
    decided_m = np.append(decisions.length.to_numpy(), np.inf)[cut.label]
    is_all_of_it = shapely.length(cut.shape) >= np.maximum(decided_m - _SHORTEST_M, _SAME_SHARE * decided_m)
    is_whole = np.bincount(cut.line, minlength=len(roads))[cut.line] == 1
    keeps_its_id = is_whole & ~rows["change_id"].isin(decisions["change_id"]).to_numpy()
    by_place = pd.Series(change_ids(rows["kind"].tolist(), cut.shape, crs_of(roads).to_string()), dtype="str")
    while (is_taken := by_place.isin(decisions["change_id"])).any():
        by_place = by_place.mask(is_taken, by_place + "a")
    of_verdict = np.append(decisions["change_id"].to_numpy(object), "")[cut.label]
    ids = np.select([is_all_of_it, keeps_its_id], [of_verdict, rows["change_id"].to_numpy(object)], by_place)
    return rows.assign(change_id=pd.array(ids, "str"))


def _accepted_roads(decisions: gpd.GeoDataFrame, mapped: Array) -> gpd.GeoDataFrame:
    """Return the accepted new roads as rows of `changes`, less what a newer verdict has taken over."""
    accepted = decisions[(decisions["kind"] == "new") & (decisions["status"] == "accepted")]
    cut = _by_verdict(accepted, decisions, accepted["traced"].to_numpy())
    own = accepted.index.to_numpy()[cut.line]
    cut = Pieces(cut.line, np.maximum(cut.label, own), cut.shape)
    roads = _named(accepted, cut, decisions)[cut.label == own]
    lines = roads.geometry.to_numpy()
    nearby = mapped[lines_near(mapped, lines, _NOW_MAPPED_M)]
    roads = roads[share_near(lines, nearby, _NOW_MAPPED_M) < _NOW_MAPPED_SHARE]
    return cast(gpd.GeoDataFrame, roads[["change_id", "kind", "status", "width_m", "geometry"]]).assign(
        confidence=1.0,
        evidence=pd.array(np.where(roads["traced"], "traced by a reviewer", "accepted by a reviewer"), "str"),
        source=pd.array(np.where(roads["traced"], "traced", "detected"), "str"),
    )


def read_decisions(folder: Path) -> dict[str, Verdict]:
    """Return the verdicts that stand, by change id, oldest first."""
    return {verdict.change_id: verdict for verdict in read_history(folder).verdicts().values()}


def decisions_frame(decisions: dict[str, Verdict], crs: str) -> gpd.GeoDataFrame:
    """Return verdicts as lines in a run's CRS."""
    lines = np.array([shapely.LineString(item.coordinates) for item in decisions.values()], object)
    types = {"change_id": "str", "kind": "str", "status": "str", "width_m": float, "traced": bool}
    columns = {name: [getattr(item, name) for item in decisions.values()] for name in types}
    return gpd.GeoDataFrame(columns, geometry=project(lines, WGS84, crs), crs=crs).astype(types)  # type: ignore[arg-type]
