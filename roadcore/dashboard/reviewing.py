"""The routes by which reviewers decide on proposed changes, read the history and take things back."""

import tempfile
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Response
from pydantic import Field

from roadcore.audit.audits import STORE
from roadcore.dashboard.editing import Point, check_on_ground
from roadcore.dashboard.lookup import Finished, Out, Writing
from roadcore.dashboard.view import points_of
from roadcore.export import SUFFIXES, export_run
from roadcore.export.handover import changes_to_hand_over
from roadcore.notes import collecting
from roadcore.review import current as review
from roadcore.review import edits
from roadcore.review.history import Status, Undo, Verdict, described, read_history, record, redo
from roadcore.store.sheets import records

router = APIRouter(prefix="/api")
_LISTED_ENTRIES = 30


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


@router.get("/history")
def history(out: Out) -> dict[str, Any]:
    """Return the newest entries of the history, and a `revision` that changes whenever anybody does anything."""
    found, audit = read_history(out), STORE.read(out)
    return {
        "revision": [found.last, audit.revision],
        "entries": [entry._asdict() for entry in reversed(described(found)[-_LISTED_ENTRIES:])],
    }


@router.post("/history/undo")
def undo(out: Out, asked: TakingBack) -> dict[str, int]:
    """Take back one entry. What others did before or after it stands."""
    return {"entry": record(out, [Undo(of=number) for number in asked.numbers], asked.by)[0].number}


@router.post("/history/redo")
def do_again(out: Out, asked: TakingBack) -> dict[str, list[int]]:
    """Do again what was taken back."""
    return {"entries": [entry.number for entry in redo(out, asked.numbers, asked.by)]}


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
    return {"seen": found.last, "changes": [row | {"entries": said.get(row["change_id"], [])} for row in changes(run)]}


@router.post("/runs/{run_id}/changes/{change_id}")
def decide(run: Finished, change_id: str, word: Word) -> dict[str, Any]:
    """Accept or reject a change, say that one cannot tell, or open it again."""
    return {"status": word.status, "entry": review.decide(run, change_id, word.status, word.by, word.seen).number}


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
