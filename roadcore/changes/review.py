"""A run's changes as they stand now, with the decisions made since it ended."""

import geopandas as gpd
import pandas as pd
import shapely

from roadcore.changes.proposals import accepted_rows
from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.graph.matching import share_near
from roadcore.store.decisions import Decision, change_id, decisions_frame, read_decisions, record_decision
from roadcore.store.layers import conformed
from roadcore.store.runs import Run


def current_changes(run: Run) -> gpd.GeoDataFrame:
    """Return the changes, best first, with today's `status`, and any road traced since."""
    changes = run.layer("changes")
    decided = decisions_frame(read_decisions(run.out), changes.crs.to_string())
    status = (
        changes["change_id"].str.partition(".")[0].map(decided.set_index("change_id")["status"]) if len(changes) else []
    )
    changes = changes.assign(status=status).astype({"status": "str"}).fillna({"status": "open"})
    changes = changes[(changes["source"] != "traced") | (changes["status"] != "open")]
    fresh = decided[decided["traced"] & ~decided["change_id"].isin(changes["change_id"])]
    if len(fresh):
        streets = run.layer("streets")
        fresh = fresh[
            share_near(fresh.geometry.to_numpy(), streets.geometry.to_numpy()[streets["source"] == "osm"], 5.0) < 0.7
        ]
        changes = pd.concat([changes, conformed(accepted_rows(fresh).assign(width_m=fresh["width_m"]), "changes")])
    return changes.sort_values("confidence", ascending=False, kind="stable", ignore_index=True)


def _degrees(line: shapely.LineString, crs: str) -> list[tuple[float, float]]:
    return [(lon, lat) for lon, lat in shapely.get_coordinates(project(line, crs, WGS84)).round(8).tolist()]


def decide(run: Run, change: str, status: str) -> None:
    """Accept or reject one of a run's changes, or open it again. Opening a traced road removes it."""
    changes = current_changes(run)
    found = changes[changes["change_id"] == change]
    if found.empty:
        raise InputError(f"Run {run.id} has no change {change!r}. `roadcore review` lists them.")
    row, key = found.iloc[0], change.partition(".")[0]
    fields = {"kind": row["kind"], "status": status, "width_m": row["width_m"], "traced": row["source"] == "traced"}
    decision = (
        None
        if status == "open"
        else Decision(change_id=key, coordinates=_degrees(row.geometry, changes.crs.to_string()), **fields)
    )
    record_decision(run.out, key, decision)


def accept_traced(run: Run, line: shapely.LineString, crs: str, width_m: float) -> str:
    """Store a traced road as an accepted change, and return its id."""
    key = change_id("traced", line, crs)
    decision = Decision(
        change_id=key, kind="new", status="accepted", coordinates=_degrees(line, crs), width_m=width_m, traced=True
    )
    record_decision(run.out, key, decision)
    return key
