"""The changes that are handed to mappers: as corrected, and without what the map has already."""

import geopandas as gpd
import pandas as pd

from roadcore.changes.stage import change_ids
from roadcore.geo import crs_of
from roadcore.notes import warn
from roadcore.review.corrections import apply_corrections
from roadcore.review.current import current_changes, current_network
from roadcore.review.drawn import without_twins
from roadcore.review.history import read_history
from roadcore.review.locating import is_mapped
from roadcore.review.outcomes import Outcome
from roadcore.sources.maps.ways import mapped_roads
from roadcore.store.layers import conformed
from roadcore.store.runs import Run

_ON_A_WAY_M = 5.0


def changes_to_hand_over(run: Run, *, accepted_only: bool) -> gpd.GeoDataFrame:
    """Return the changes that were not rejected, and the roads that reviewers drew, with any `highway` they gave."""
    changes = current_changes(run)
    changes = changes[changes["status"] != "rejected"]
    is_new = changes["kind"] == "new"
    new = _as_corrected(run, changes[is_new])
    if accepted_only:
        changes, new = (rows[rows["status"] == "accepted"] for rows in (changes, new))
    changes = pd.concat([_unmapped(run, new), changes[changes["kind"] != "new"]], ignore_index=True)
    changes = changes.sort_values("confidence", ascending=False, kind="stable", ignore_index=True)
    repeat = changes.groupby("change_id").cumcount()
    ids = changes["change_id"] + ("." + repeat.astype("str")).where(repeat > 0, "")
    return conformed(changes, "changes").assign(change_id=ids, highway=changes["highway"])


def _as_corrected(run: Run, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Remove, move and add to the new roads as reviewers did. What they did to mapped streets is not exported."""
    network = current_network(run)
    outcomes = zip(read_history(run.out).corrections(), network.outcomes, strict=True)
    roads = apply_corrections(new, [own for own, outcome in outcomes if outcome != Outcome.UNMATCHED]).lines
    removed = network.removed
    stranded = removed.loc[removed["corrected"] == "stranded", "change_id"].dropna()
    roads = roads[~is_mapped(roads) & ~roads["change_id"].isin(stranded)]
    is_drawn = roads["change_id"].isna()
    ids = change_ids(["drawn"] * is_drawn.sum(), roads.geometry.to_numpy()[is_drawn], crs_of(roads).to_string())
    roads.loc[is_drawn, "change_id"] = pd.array(ids, "str")
    roads.loc[is_drawn, ["kind", "status", "evidence"]] = ["new", "accepted", "drawn by a reviewer"]
    return roads


def _unmapped(run: Run, new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Leave out what a reviewer traced along a road that is mapped but is not counted, such as a service road.

    A path beside it, a square around it and a tunnel under it are other things than that road.
    """
    ways = mapped_roads(run.ways())
    ways = ways[~ways["is_area"] & (ways["tunnel"].fillna("no") == "no")]
    by_hand = new["source"] != "detected"
    lacking = without_twins(new[by_hand], ways.geometry.to_numpy(), _ON_A_WAY_M)
    if (mapped_m := new[by_hand].length.sum() - lacking.length.sum()) > 1:
        warn(
            f"{mapped_m:,.0f} m of traced or drawn road lies on ways that the map has already, and is not exported. "
            "If their class is wrong, change it in the map."
        )
    return pd.concat([new[~by_hand], lacking]).sort_values("confidence", ascending=False, kind="stable")
