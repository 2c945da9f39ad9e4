"""The routes by which reviewers decide on changes and correct the streets."""

import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, FiniteFloat
from shapely.geometry.base import BaseGeometry

from flows.dashboard.lookup import Finished, Out, Writing, finished_run, view_of
from flows.dashboard.view import points_of
from roadcore.arrays import Array
from roadcore.audit.audits import STORE
from roadcore.conflation.stage import roads_to_count
from roadcore.errors import InputError
from roadcore.export.formats import SUFFIXES, export_run
from roadcore.export.osm import changes_to_hand_over
from roadcore.geo import WGS84, project
from roadcore.graph.matching import share_near
from roadcore.notes import collecting
from roadcore.review import current as review
from roadcore.review import edits
from roadcore.review.history import (
    Action,
    Correction,
    Status,
    Undo,
    Verdict,
    described,
    lines_of,
    read_history,
    record,
    redo,
)
from roadcore.review.locating import Outcome
from roadcore.review.steps import choosable, class_steps
from roadcore.settings import Changes
from roadcore.store.layers import records
from roadcore.store.runs import Run
from roadcore.tracing import trace_road, with_seen_widths

router = APIRouter(prefix="/api")
_LISTED_ENTRIES = 30
Point = tuple[FiniteFloat, FiniteFloat]
_MOST_LINES = 2500
"""More lines than this would slow a browser down, and be too small to edit."""
_SHOWN = ["source", "highway", "name", "width_m", "width_source", "right_of_way_m", "corrected"]
_FARTHEST_M = 2000
_SIMPLIFY_M = 0.3
_NAMED_WITHIN_M = 6


class Word(Writing):
    """A reviewer's word on a change."""

    status: Status


class TakingBack(Writing):
    """The number of an entry to take back or to do again, or those of the entries that one step made."""

    of: int | Annotated[list[int], Field(min_length=1, max_length=2000)]

    @property
    def numbers(self) -> list[int]:
        """The entries' numbers."""
        return list(dict.fromkeys(self.of)) if isinstance(self.of, list) else [self.of]


class Redrawing(Writing):
    """The line that a proposed road should have."""

    points: list[Point] = Field(min_length=2, max_length=5000)


class Edit(Writing):
    """One use of a tool. `streets` are named by their handles, and `points` are a line, its seeds, or a place."""

    tool: Literal["remove", "draw", "trace", "move", "split", "class", "width", "right_of_way"]
    streets: list[Point] = Field([], max_length=2000)
    points: list[Point] = Field([], max_length=5000)
    highway: str = "road"
    width_m: FiniteFloat = 0
    plot: str | None = Field(None, max_length=60)


class Snapping(Writing):
    """The handles of the streets that an unmatched correction is meant for."""

    streets: list[Point] = Field(min_length=1, max_length=2000)


@router.get("/history")
def history(
    request: Request, out: Out, run: str | None = None, count: Annotated[int, Query(ge=1)] = _LISTED_ENTRIES
) -> dict[str, Any]:
    """Return the newest entries of the history, and a `revision` that changes whenever anybody does anything.

    With a `run`, each entry has its `lines` there, and the name of its `street`.
    """
    found, audit = read_history(out), STORE.read(out)
    entries = [entry._asdict() for entry in described(found)[-count:]]
    if run and entries:
        shown = finished_run(request, run)
        shapes = np.array([lines_of(found.subject(entry.action)) for entry in found.history[-count:]], object)
        shapes = project(shapes, WGS84, shown.manifest["crs"])
        for entry, shape in zip(entries, shapes, strict=True):
            is_here = bool(np.isfinite(shape.bounds).all())
            entry["lines"] = [points_of(line) for line in shape.geoms] if is_here else []
            entry["street"] = _name_at(shown, shape.geoms[0].interpolate(0.5, normalized=True)) if is_here else None
    undone = [entry.action.of for entry in found.history if isinstance(entry.action, Undo)]
    return {"revision": [found.last, audit.revision], "entries": entries[::-1], "undone": undone}


@lru_cache(maxsize=2)
def _named_streets(run: Run) -> gpd.GeoDataFrame:
    return review.stored_layer(run, "uncorrected").dropna(subset="name")


def _name_at(run: Run, point: shapely.Point) -> str | None:
    streets = _named_streets(run)
    _, nearest = streets.sindex.nearest(point, return_all=False, max_distance=_NAMED_WITHIN_M)
    return next(iter(streets["name"].iloc[nearest]), None)


@router.post("/history/undo")
def undo(out: Out, asked: TakingBack) -> dict[str, int]:
    """Take back one step. What others did before or after it stands."""
    return {"entry": record(out, [Undo(of=number) for number in asked.numbers], asked.by, asked.seen)[-1].number}


@router.post("/history/redo")
def do_again(out: Out, asked: TakingBack) -> dict[str, list[int]]:
    """Do again what was taken back."""
    return {"entries": [entry.number for entry in redo(out, asked.numbers, asked.by, asked.seen)]}


@router.get("/runs/{run_id}/changes")
def changes(run: Finished) -> list[dict[str, Any]]:
    """List the proposed changes, best first."""
    found = review.current_changes(run)
    return [row | {"points": points_of(line)} for row, line in zip(records(found), found.geometry, strict=True)]


@router.get("/runs/{run_id}/review")
def changes_with_history(run: Finished) -> dict[str, Any]:
    """Return the changes, and the entries of the history that name each."""
    found, said = read_history(run.out), dict[str, list[dict[str, Any]]]()
    for entry, words in zip(found.history, described(found), strict=True):
        if isinstance(subject := found.subject(entry.action), Verdict):
            said.setdefault(subject.change_id, []).insert(0, words._asdict())
    counted = set(review.current_network(run).lines["change_id"].dropna())
    more = (
        row | {"entries": said.get(row["change_id"], []), "is_counted": row["change_id"] in counted}
        for row in changes(run)
    )
    return {"seen": found.last, "changes": list(more)}


@router.post("/runs/{run_id}/changes/{change_id}")
def decide(run: Finished, change_id: str, word: Word) -> dict[str, Any]:
    """Accept or reject a change, say that one cannot tell, or open it again."""
    numbers = [entry.number for entry in review.decide_all(run, {change_id: word.status}, word.by, word.seen)]
    return {"status": word.status, "entry": numbers[0], "entries": numbers}


@router.post("/runs/{run_id}/changes/{change_id}/line")
def redraw(run: Finished, change_id: str, asked: Redrawing) -> dict[str, Any]:
    """Accept a proposed new road along a line of the reviewer's."""
    check_on_ground(run, points := np.array(asked.points))
    entries = review.redraw_proposal(run, change_id, edits.checked_line(points), asked.by, asked.seen)
    return {"entries": [entry.number for entry in entries]}


@router.get("/runs/{run_id}/export")
def exported(run: Finished) -> dict[str, Any]:
    """Count the changes that an export holds, and say what it leaves out."""
    with collecting() as notes:
        ids = changes_to_hand_over(run, accepted_only=True)["change_id"]
    return {"changes": len({own.partition(".")[0] for own in ids}), "notes": [note.text for note in notes]}


@router.get("/runs/{run_id}/export/{kind}")
def export(run: Finished, kind: Literal["geojson", "josm", "maproulette"]) -> Response:
    """Send the accepted changes."""
    with tempfile.TemporaryDirectory() as folder:
        (file,) = export_run(run, Path(folder) / f"accepted{SUFFIXES[kind]}", kind, layer="changes", accepted_only=True)
        headers = {"Content-Disposition": f'attachment; filename="{file.name}"'}
        return Response(file.read_bytes(), media_type="application/octet-stream", headers=headers)


@router.get("/runs/{run_id}/network")
def network(
    run: Finished, left: FiniteFloat, bottom: FiniteFloat, right: FiniteFloat, top: FiniteFloat
) -> dict[str, Any]:
    """Return the lines in a box as they stand now: the counted `streets`, the `others`, and those `removed`."""
    seen, box = read_history(run.out).last, shapely.box(left, bottom, right, top)
    current = review.current_network(run)
    streets, removed = (lines.iloc[np.sort(lines.sindex.query(box))] for lines in (current.lines, current.removed))
    if len(streets) > _MOST_LINES:
        return {"seen": seen, "too_many": True, "streets": [], "others": [], "removed": []}
    removed = removed[removed["corrected"] != "moved"]
    layers = {"streets": streets, "others": _uncounted(run, box, streets, removed), "removed": removed}
    return {"seen": seen, "too_many": False} | {name: _described(lines) for name, lines in layers.items()}


def _uncounted(run: Run, box: BaseGeometry, *shown: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the mapped ways that are no streets, and the open proposals that are too doubtful to count."""
    changes = review.current_changes(run)
    counted = roads_to_count(changes, Changes(**run.manifest["settings"]["changes"]))
    is_left_out = (changes["kind"] == "new") & (changes["status"] != "rejected") & ~changes.index.isin(counted.index)
    proposed = changes[is_left_out & changes.intersects(box)].assign(source="proposed")
    others = pd.concat([view_of(run).near("ways", box).assign(source="way"), proposed], ignore_index=True)
    by_hand = np.concatenate([lines.geometry.to_numpy()[lines["source"] == "drawn"] for lines in shown])
    return others[share_near(others.geometry.to_numpy(), by_hand, 1.0) < 0.9]


def _described(lines: gpd.GeoDataFrame) -> list[dict[str, Any]]:
    shapes = lines.geometry.to_numpy()
    rows = zip(records(lines.reindex(columns=_SHOWN)), shapes, edits.handles(shapes).round(3).tolist(), strict=True)
    return [row | {"points": points_of(line), "handle": handle} for row, line, handle in rows]


@router.get("/runs/{run_id}/chain")
def chain(run: Finished, x: FiniteFloat, y: FiniteFloat) -> list[dict[str, Any]]:
    """Return the street with this handle, and all that continue it."""
    streets = review.current_network(run).lines
    return _described(streets.iloc[edits.chain(streets, *edits.picked(streets, np.array([[x, y]])))])


@router.post("/runs/{run_id}/corrections")
def correct(run: Finished, edit: Edit) -> dict[str, Any]:
    """Store a correction. It shows at once, and later runs count it."""
    steps = _class_steps(run, edit) if edit.tool == "class" and edit.streets else [_correction(run, edit)]
    steps = [own.model_copy(update={"plot": edit.plot}) if isinstance(own, Correction) else own for own in steps]
    numbers = [entry.number for entry in record(run.out, steps, edit.by, edit.seen)]
    return {"entry": numbers[-1], "entries": numbers}


def _class_steps(run: Run, edit: Edit) -> list[Action]:
    around, network = shapely.multipoints(edit.streets).buffer(1).envelope, review.current_network(run)
    lines = choosable(run, _uncounted(run, around, network.lines, network.removed))
    return class_steps(run, lines.iloc[edits.picked(lines, np.array(edit.streets))], edit.highway)


@router.get("/runs/{run_id}/corrections")
def outcomes(run: Finished) -> dict[str, Any]:
    """Return how many corrections have each outcome on this run, and the unmatched ones with their lines."""
    found = review.current_outcomes(run)
    unmatched = found[found["outcome"] == Outcome.UNMATCHED]
    lines = ([points_of(line) for line in shape.geoms] for shape in unmatched.geometry.to_numpy())
    return {
        "counts": found["outcome"].value_counts().to_dict(),
        "unmatched": [row | {"lines": own} for row, own in zip(records(unmatched), lines, strict=True)],
    }


@router.post("/runs/{run_id}/corrections/{number}/mend")
def mend(run: Finished, number: int, asked: Snapping) -> dict[str, int]:
    """Take a correction back, and in the same step make it again on the streets that were chosen."""
    old = next((entry.action for entry in read_history(run.out).standing() if entry.number == number), None)
    if not isinstance(old, Correction):
        raise InputError(f"Entry {number} is no standing correction. Choose one from the list.")
    streets = review.current_network(run).lines
    new = edits.mended(old, streets, edits.picked(streets, np.array(asked.streets)))
    _, entry = record(run.out, [Undo(of=number), new], asked.by, asked.seen)
    return {"entry": entry.number}


def check_on_ground(run: Run, points: Array) -> None:
    """Refuse a line that the run could not show again, as it lies off its ground."""
    view, places = review.run_view(run), shapely.points(points)
    is_far = not shapely.dwithin(view.extent, places, _FARTHEST_M).all()
    if is_far or (len(points) > 1 and not view.reaches(np.array([shapely.LineString(points)]))[0]):
        raise InputError("That point is far outside the area that this run covers. Draw inside it.")


def _correction(run: Run, edit: Edit) -> Correction:
    streets, points = review.current_network(run).lines, np.array(edit.points, float).reshape(-1, 2)
    check_on_ground(run, points)
    if edit.tool in ("draw", "trace"):
        return edits.draw(
            _new_road(run, points, edits.checked_class(edit.highway), is_traced=edit.tool == "trace"), streets
        )
    if not edit.streets or (edit.tool == "split" and len(points) != 1):
        raise InputError("Choose a street first, and for a split one point on it.")
    rows = edits.picked(streets, np.array(edit.streets))
    match edit.tool:
        case "move":
            return edits.move(streets, rows[0], points)
        case "split":
            return edits.split(streets.iloc[rows[:1]], points[0].tolist())
        case "width":
            return edits.give_width(streets.iloc[rows], edit.width_m)
        case "right_of_way":
            return edits.give_right_of_way(streets.iloc[rows], edit.width_m)
        case _:
            return edits.remove(streets.iloc[rows])


def _new_road(run: Run, points: Array, highway: str, *, is_traced: bool) -> gpd.GeoDataFrame:
    """Return a drawn or traced line with its width. A traced one ends where it was asked to, so that snapping holds."""
    view, line = view_of(run), edits.checked_line(points)
    scene = view.scene() if is_traced or run.manifest["kind"] != "indicators" else None
    if is_traced and scene:
        traced = shapely.get_coordinates(
            trace_road(scene, points, run, review.dismissed_lines(run).to_numpy()).simplify(_SIMPLIFY_M)
        )
        line = edits.checked_line(np.vstack([points[0], traced[1:-1], points[-1]]))
    return with_seen_widths(gpd.GeoDataFrame({"highway": [highway]}, geometry=[line], crs=view.crs), scene)
