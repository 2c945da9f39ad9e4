"""Everything that reviewers have done in an output folder, in order. Entries are only ever added.

The history belongs to the folder, not to a run, so that later runs honour it. It speaks of lines on the ground, in
degrees, because a run's own ids and lines may change. To take something back is to add an `Undo`.
"""

import getpass
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import shapely
from pydantic import Field

from roadcore.errors import InputError, StaleError
from roadcore.geo import WGS84, metric_crs, project
from roadcore.store.records import Coordinates, Record, RecordFile, Signed
from roadcore.translation import N_, _, ngettext

FILE = "decisions.json"
Status = Literal["accepted", "rejected", "unsure", "open"]
_DONE = {
    "remove": N_("removed {streets}"),
    "restore": N_("brought back {streets}"),
    "draw": N_("drew {streets}"),
    "move": N_("moved {streets}"),
    "split": N_("split {streets}"),
}
_DECIDED = {
    "accepted": N_("accepted {change}"),
    "rejected": N_("rejected {change}"),
    "unsure": N_("could not tell {change}"),
    "open": N_("opened {change}"),
}
_TRACED = N_("traced {change}")
_SAME_ROAD_M, _SHARED_M = 4.0, 12.0
"""Two entries concern the same road if their lines run this near for this long, or for most of the shorter one."""
_FAR_DEG = 0.001


class Verdict(Record):
    """A word on a proposed change, or a traced road. The line lets the change be known again if it moves a little."""

    type: Literal["verdict"] = "verdict"
    change_id: str
    kind: Literal["new", "not_seen", "shifted"]
    status: Status
    coordinates: Coordinates
    width_m: float | None = None
    traced: bool = False


class Segment(Record):
    """A stretch of the network. What is said of a mapped street is not applied to a detected one, nor the reverse."""

    coordinates: Coordinates
    is_mapped: bool
    osm_id: int | None = None


class Drawn(Record):
    """A line to add, with its columns for the `streets` layer."""

    coordinates: Coordinates
    columns: dict[str, Any]
    twin_m: float | None = None
    """A street that later runs this near is the same road. Any that was nearer when it was drawn was another."""
    joins: tuple[bool, bool] = (False, False)
    """Whether each of its ends met a street."""


class Mark(Segment):
    """A stretch that is given a class, a width between its kerbs, or one from wall to wall."""

    highway: str | None = None
    width_m: float | None = None
    right_of_way_m: float | None = None


class Cut(Segment):
    """A stretch that is split at a point."""

    at: tuple[float, float]


class Correction(Record):
    """One edit of the network. `plot` is the audit's, if it was made for one.

    A move has its streets as `removed`, and their new lines as `drawn`, in the same order. A restoring has as
    `marked` the streets that an earlier correction removed.
    """

    type: Literal["correction"] = "correction"
    tool: Literal["remove", "restore", "draw", "move", "split", "class", "width"]
    removed: tuple[Segment, ...] = ()
    drawn: tuple[Drawn, ...] = ()
    marked: tuple[Mark, ...] = ()
    cut: tuple[Cut, ...] = ()
    plot: str | None = None

    @property
    def stretches(self) -> tuple[Segment, ...]:
        """The stretches of the network that it is about."""
        return (*self.removed, *self.marked, *self.cut)


class Undo(Record):
    """Takes back the entry of this number, and no other."""

    type: Literal["undo"] = "undo"
    of: int


Action = Verdict | Correction | Undo


class Entry(Signed):
    """What somebody did. Entries are numbered from 1."""

    number: int
    action: Annotated[Action, Field(discriminator="type")]


class History(Record):
    """The content of `decisions.json`."""

    history: tuple[Entry, ...] = ()

    @property
    def last(self) -> int:
        """The number of the newest entry, or 0."""
        return len(self.history)

    def standing(self) -> list[Entry]:
        """Return the verdicts and corrections that have not been taken back, oldest first."""
        undone = {entry.action.of for entry in self.history if isinstance(entry.action, Undo)}
        return [entry for entry in self.history if not isinstance(entry.action, Undo) and entry.number not in undone]

    def verdicts(self) -> dict[int, Verdict]:
        """Return the newest standing verdict on each change, by its entry's number, oldest first."""
        found = {entry.number: entry.action for entry in self.standing() if isinstance(entry.action, Verdict)}
        newest = {verdict.change_id: number for number, verdict in found.items()}
        return {number: found[number] for number in sorted(newest.values())}

    def correcting_entries(self) -> list[Entry]:
        """Return the entries of the standing corrections, oldest first."""
        return [entry for entry in self.standing() if isinstance(entry.action, Correction)]

    def corrections(self, through: int | None = None) -> list[Correction]:
        """Return the standing corrections, oldest first: all, or those up to an entry's number."""
        return corrections_in([entry for entry in self.standing() if through is None or entry.number <= through])

    def changed_since(self, number: int) -> list[Verdict | Correction]:
        """Return what has been done or taken back after an entry.

        What was taken back and done again is no change, unless it now overrules something else on its road.
        """
        subjects, balance = dict[str, Verdict | Correction](), Counter[str]()
        for entry in self.history[number:]:
            subject = self.subject(entry.action)
            subjects[key := subject.model_dump_json()] = subject
            balance[key] += -1 if isinstance(entry.action, Undo) else 1
        changed = [subject for key, subject in subjects.items() if balance[key]]
        if len(changed) == len(subjects):
            return changed
        then, now = (
            [history.subject(entry.action) for entry in history.standing() if entry.action not in changed]
            for history in (self.model_copy(update={"history": self.history[:number]}), self)
        )

        def is_reordered(road: Verdict | Correction) -> bool:
            before, after = ([own for own in standing if _on_one_road(road, own)] for standing in (then, now))
            return before != after

        return [
            subject for key, subject in subjects.items() if balance[key] or (subject in now and is_reordered(subject))
        ]

    def subject(self, action: Action) -> Verdict | Correction:
        """Return the action itself or, of an undo, the action that it takes back."""
        return self.subject(self.history[action.of - 1].action) if isinstance(action, Undo) else action


def corrections_in(entries: Iterable[Entry]) -> list[Correction]:
    """Return the actions of those entries that are corrections."""
    return [entry.action for entry in entries if isinstance(entry.action, Correction)]


def lines_of(action: Verdict | Correction) -> shapely.MultiLineString:
    """Return all the lines that an action speaks of, in degrees."""
    if isinstance(action, Verdict):
        return shapely.MultiLineString([action.coordinates])
    parts: list[Segment | Drawn] = [*action.stretches, *action.drawn]
    return shapely.MultiLineString([part.coordinates for part in parts])


class Described(NamedTuple):
    """An entry in words. One that `stands` can be taken back."""

    number: int
    at: str
    who: str
    what: str
    comment: str
    stands: bool


def described(history: History) -> list[Described]:
    """Return every entry in words, oldest first."""
    standing = {entry.number for entry in history.standing()}
    return [
        Described(entry.number, entry.at, entry.who, in_words(entry.action), entry.comment, entry.number in standing)
        for entry in history.history
    ]


def in_words(action: Action) -> str:
    """Say what an action did, without its subject."""
    if isinstance(action, Undo):
        return _("took back entry {number}", number=str(action.of))
    if isinstance(action, Verdict):
        verb = _TRACED if action.traced and action.status == "accepted" else _DECIDED[action.status]
        return _(verb, change=action.change_id)
    count = len(action.removed or action.drawn or action.marked or action.cut)
    streets = ngettext("{count} street", "{count} streets", count)
    if action.tool in _DONE:
        return _(_DONE[action.tool], streets=streets)
    mark = action.marked[0]
    if mark.highway:
        return _("gave {streets} the class {highway}", streets=streets, highway=mark.highway)
    if mark.width_m:
        return _("gave {streets} a width of {metres} m", streets=streets, metres=mark.width_m)
    return _("gave {streets} a right of way of {metres} m", streets=streets, metres=mark.right_of_way_m)


def _from_stored(content: dict[str, Any]) -> History:
    """Read any version.

    Version 1 held only each change's latest verdict, with its time and no name. Each becomes an entry. Version 2 had no
    ids on its stretches, but a move kept a copy of each street, which has its id. Version 3 could not restore.
    """
    if content["format_version"] == 2:
        return History(history=tuple(map(_with_way_ids, History(history=content["history"]).history)))
    if content["format_version"] > 2:
        return History(history=content["history"])
    entries = []
    for number, stored in enumerate(content["decisions"], 1):
        verdict = Verdict(**{name: value for name, value in stored.items() if name != "decided_at"})
        entries.append(Entry(number=number, at=stored.get("decided_at", ""), who="", action=verdict))
    return History(history=tuple(entries))


def _with_way_ids(entry: Entry) -> Entry:
    action = entry.action
    if not isinstance(action, Correction) or len(action.removed) != len(action.drawn):
        return entry
    pairs = zip(action.removed, action.drawn, strict=True)
    removed = tuple(stretch.model_copy(update={"osm_id": copy.columns.get("osm_id")}) for stretch, copy in pairs)
    return entry.model_copy(update={"action": action.model_copy(update={"removed": removed})})


_STORE = RecordFile(FILE, version=4, empty=History(), parse=_from_stored, dump=History.model_dump)


def read_history(folder: Path) -> History:
    """Return an output folder's history. A file of an earlier version is left as it is until something is added."""
    return _STORE.read(folder)


def record(folder: Path, actions: Iterable[Action], by: Signed | None = None, seen: int | None = None) -> list[Entry]:
    """Add actions to the history, all or none, and return their entries.

    Args:
        folder: The output folder.
        actions: What was done.
        by: Who did it and why. By default, the user who is logged in.
        seen: The number of the newest entry that they had in view. If a later one concerns the same road, they acted
            on a stale view, and nothing is added.
    """
    signature = (by or signed()).model_dump(include={"who", "comment"})
    with _STORE.locked(folder):
        before = read_history(folder)
        entries = [Entry(number=number, action=a, **signature) for number, a in enumerate(actions, before.last + 1)]
        for entry in entries:
            if isinstance(entry.action, Undo):
                _check_undo(before, entry.action)
            if seen is not None:
                _check_view(before, before.subject(entry.action), seen)
        if entries:
            _STORE.write(folder, History(history=(*before.history, *entries)))
    return entries


def redo(folder: Path, numbers: Sequence[int], by: Signed | None = None, seen: int | None = None) -> list[Entry]:
    """Do again what some entries did before they were taken back, as new entries.

    Args:
        folder: The output folder that holds `decisions.json`.
        numbers: The numbers, from 1, of entries that have been taken back.
        by: Who did it and why. By default, the user who is logged in.
        seen: As for `record`. By default, the history as it stood when they were taken back.
    """
    history = read_history(folder)
    taken_back = {entry.action.of: entry.number for entry in history.history if isinstance(entry.action, Undo)}
    if stray := [number for number in numbers if number not in taken_back]:
        raise InputError(f"Entry {stray[0]} has not been taken back, so it cannot be done again.")
    seen = max(taken_back[number] for number in numbers) if seen is None else seen
    return record(folder, [history.history[number - 1].action for number in numbers], by, seen)


def signed(who: str | None = None, comment: str = "") -> Signed:
    """Return a signature. With no name, it is that of the user who is logged in."""
    try:
        return Signed(who=who or getpass.getuser(), comment=comment)
    except (KeyError, OSError):  # a container's user may have no name
        return Signed(who="", comment=comment)


def _check_undo(history: History, undo: Undo) -> None:
    if not 1 <= undo.of <= history.last or isinstance(history.history[undo.of - 1].action, Undo):
        raise InputError(f"Entry {undo.of} is no decision or correction. `roadcore review --history` lists them.")
    if undo.of not in {entry.number for entry in history.standing()}:
        raise StaleError(f"Entry {undo.of} has been taken back already.")


def _on_one_road(one: Verdict | Correction, another: Verdict | Correction) -> bool:
    own, other = lines_of(one), lines_of(another)
    if not own.dwithin(other, _FAR_DEG):
        return False
    own, other = project(np.array([own, other]), WGS84, metric_crs(WGS84, own.centroid.x, own.centroid.y))
    shared_m = shapely.intersection(own, other.buffer(_SAME_ROAD_M)).length
    return bool(shared_m > min(_SHARED_M, 0.9 * own.length, 0.9 * other.length + _SAME_ROAD_M))


def _check_view(history: History, action: Verdict | Correction, seen: int) -> None:
    changed = history.changed_since(seen)
    for entry in reversed(history.history[seen:]):
        if (other := history.subject(entry.action)) in changed and _on_one_road(action, other):
            raise StaleError(
                _(
                    "{who} changed this road at {time} UTC, after you last saw it. Nothing was stored. Look at it "
                    "again, and repeat what still applies.",
                    who=entry.who or _("Somebody"),
                    time=entry.at[11:16],
                )
            )
