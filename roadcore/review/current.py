"""A finished run as it stands now, with what reviewers have done since it ended. The next run will count the same."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.conflation.joining import join_roads
from roadcore.conflation.stage import change_ids, roads_to_count
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.review import edits
from roadcore.review.corrections import Corrected, apply_corrections
from roadcore.review.history import Action, Correction, Entry, History, Status, Verdict, read_history, record
from roadcore.review.locating import View, outcomes_frame
from roadcore.review.network import corrected_streets
from roadcore.review.proposals import decisions_frame, with_decisions
from roadcore.settings import Changes, Width
from roadcore.store.layers import conformed
from roadcore.store.records import Signed, in_degrees
from roadcore.store.runs import Run
from roadcore.width.estimates import WIDTH_COLUMNS
from roadcore.width.stage import with_widths

_AS_PROPOSED = ["confidence", "evidence", "found_in", "suggested_highway", *WIDTH_COLUMNS, "width_source"]


@lru_cache(maxsize=8)
def _layer(run: Run, name: str, _written: int) -> gpd.GeoDataFrame:
    return run.layer(name)


def stored_layer(run: Run, name: str) -> gpd.GeoDataFrame:
    """Return a run's layer, which is read only once. With no corrections, `uncorrected` is the same as `streets`."""
    file = run.path / "roads.gpkg"
    return _layer(run, name, file.stat().st_mtime_ns if file.exists() else 0).copy()


def current_changes(run: Run) -> gpd.GeoDataFrame:
    """Return the changes, best first, with today's `status`, and any road traced since.

    A new road that a reviewer has removed from the streets is rejected, until it is brought back.
    """
    history = read_history(run.out)
    changes = _decided_changes(run, history)
    if not any(own.tool == "remove" for own in history.corrections()):
        return changes
    network = current_network(run)
    gone = network.removed["change_id"][network.removed["corrected"] == "removed"].dropna()
    is_gone = changes["change_id"].isin(gone) & ~changes["change_id"].isin(network.lines["change_id"])
    return changes.assign(status=changes["status"].mask(is_gone, "rejected"))


def _decided_changes(run: Run, history: History) -> gpd.GeoDataFrame:
    stored, streets = stored_layer(run, "changes"), stored_layer(run, "uncorrected")
    verdicts = {verdict.change_id: verdict for verdict in history.verdicts().values()}
    decisions = decisions_frame(verdicts, crs_of(stored).to_string())
    base = streets.geometry.to_numpy()[streets["change_id"].isna()]
    changes = with_decisions(stored[stored["source"] != "traced"], decisions, base)
    # A road that is accepted now keeps its place in the list, and its measurements.
    as_proposed = stored.set_index("change_id").reindex(changes["change_id"])[_AS_PROPOSED].set_axis(changes.index)
    changes[_AS_PROPOSED] = as_proposed.fillna(changes[_AS_PROPOSED])
    if (is_new := changes["width_source"].isna()).any():
        assumed = with_widths(changes[is_new], Width())
        scale = (changes.loc[is_new, "width_m"] / assumed["width_m"]).fillna(1).to_numpy()
        changes.loc[is_new, WIDTH_COLUMNS] = assumed[WIDTH_COLUMNS].mul(scale, axis=0).round(2)
        changes.loc[is_new, "width_source"] = "cross_section"
    return conformed(changes, "changes").sort_values(
        ["confidence", "change_id"], ascending=[False, True], ignore_index=True
    )


def current_network(run: Run, as_of: int | None = None) -> Corrected:
    """Return the streets that are counted, and the lines that corrections take out. Callers must not change them.

    With `as_of`, they are as they stood when the history had so many entries.
    """
    return _current_network(run, History(history=read_history(run.out).history[:as_of]).model_dump_json())


@lru_cache(maxsize=4)
def _current_network(run: Run, history_json: str) -> Corrected:
    history = History.model_validate_json(history_json)
    streets, changes = stored_layer(run, "uncorrected"), _decided_changes(run, history)
    settings = Changes(**run.manifest["settings"]["changes"])
    then, now = roads_to_count(stored_layer(run, "changes"), settings), roads_to_count(changes, settings)
    streets = streets[streets["change_id"].isna() | streets["change_id"].isin(now["change_id"])]
    streets = join_roads(streets, now[~now["change_id"].isin(then["change_id"])])
    return _corrected(run, streets, changes, history.corrections())


def network_through(run: Run, number: int) -> Corrected:
    """Return the run's own network with only the corrections up to an entry of the history."""
    return _corrected(
        run, stored_layer(run, "uncorrected"), stored_layer(run, "changes"), read_history(run.out).corrections(number)
    )


def _corrected(
    run: Run, streets: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, corrections: list[Correction]
) -> Corrected:
    manifest = run.manifest
    classes = tuple(manifest["settings"]["indicators"]["street_classes"])
    return corrected_streets(streets, corrections, changes, run_view(run), classes)


def dismissed_lines(run: Run) -> gpd.GeoSeries:
    """Return the lines that reviewers have removed, moved a street away from, or rejected."""
    changes, removed = current_changes(run), current_network(run).removed
    rejected = changes[(changes["kind"] == "new") & (changes["status"] == "rejected")]
    return cast(
        gpd.GeoSeries, pd.concat([rejected.geometry, removed.geometry[removed["corrected"].isin(["removed", "moved"])]])
    )


def run_view(run: Run) -> View:
    """Return what a finished run could see."""
    covered = stored_layer(run, "covered").geometry.iloc[0]
    return View.of(covered, has_map=run.has_input("osm"), has_imagery=run.manifest["kind"] != "indicators")


def current_outcomes(run: Run) -> gpd.GeoDataFrame:
    """Return every standing correction with what becomes of it on a run's streets."""
    history = read_history(run.out)
    outcomes = _current_network(run, history.model_dump_json()).outcomes
    return outcomes_frame(history.correcting_entries(), outcomes, run.manifest["crs"])


def redraw_proposal(
    run: Run, change: str, line: shapely.LineString, by: Signed | None = None, seen: int | None = None
) -> list[Entry]:
    """Accept a proposed new road along another line: the proposal is rejected, and the line is stored as traced."""
    changes = current_changes(run).set_index("change_id")
    if change not in changes.index or changes.loc[change, "kind"] != "new":
        raise InputError("Only a proposed new road can be redrawn here. Move a mapped street under Correct.")
    old, crs = changes.loc[change].to_dict(), crs_of(changes).to_string()
    width_m, is_traced = float(old["width_m"]), old["source"] == "traced"
    away = Verdict(
        change_id=change,
        kind="new",
        status="open" if is_traced else "rejected",
        coordinates=in_degrees(old["geometry"], crs),
        traced=is_traced,
    )
    return record(run.out, [away, _traced(line, width_m, crs)], by, seen)


def _traced(line: shapely.LineString, width_m: float, crs: str) -> Verdict:
    (change,) = change_ids(["traced"], np.array([line]), crs)
    return Verdict(
        change_id=change, kind="new", status="accepted", coordinates=in_degrees(line, crs), width_m=width_m, traced=True
    )


def decide_all(
    run: Run, statuses: Mapping[str, Status], by: Signed | None = None, seen: int | None = None
) -> list[Entry]:
    """Store a status for each of some changes, all of them or none, and return the new entries.

    To open a traced road again removes it.

    Args:
        run: The run whose changes they are.
        statuses: The new status of each, by its `change_id`.
        by: Who did it and why. By default, the user who is logged in.
        seen: The number of the last entry that the reviewer had seen, so that newer work is not overruled unseen.
    """
    changes = current_changes(run).set_index("change_id")
    if unknown := [change for change in statuses if change not in changes.index]:
        raise InputError(f"Run {run.id} has no change {unknown[0]!r}. `roadcore review` lists them.")
    steps: list[Action] = [verdict_on(changes, change, status) for change, status in statuses.items()]
    # A removal outlasts the rejection that hides it, so the road is brought back however it came to be rejected.
    if revived := [own for own, status in statuses.items() if status != "rejected" == changes.loc[own, "status"]]:
        history = read_history(run.out)
        gone = apply_corrections(
            changes.loc[revived].reset_index().query("kind == 'new'"), history.corrections()
        ).removed
        if len(gone := gone[gone["corrected"] == "removed"]):
            steps.append(edits.restore(gone))
    return record(run.out, steps, by, seen)


def verdict_on(changes: gpd.GeoDataFrame, change: str, status: Status) -> Verdict:
    """Return a word on one of some changes, which are indexed by their ids."""
    row = changes.loc[change].to_dict()
    return Verdict(
        change_id=change,
        kind=row["kind"],
        status=status,
        coordinates=in_degrees(row["geometry"], crs_of(changes).to_string()),
        width_m=row["width_m"] if pd.notna(row["width_m"]) else None,
        traced=row["source"] == "traced",
    )


def accept_all_traced(
    run: Run, roads: Iterable[tuple[shapely.LineString, float]], crs: str, by: Signed | None = None
) -> list[Verdict]:
    """Store traced lines, each with its width, as accepted changes.

    Args:
        run: A run in the output folder that is to keep them.
        roads: Each line, with its width in metres.
        crs: The CRS of the lines.
        by: Who did it and why. By default, the user who is logged in.
    """
    verdicts = [_traced(line, width_m, crs) for line, width_m in roads]
    record(run.out, verdicts, by)
    return verdicts
