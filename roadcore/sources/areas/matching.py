"""Pairs areas with the rows of a table by their ids or names, without ever making two different names equal."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from roadcore.text import bare, could_be_same, folded

Key = tuple[str, ...]
"""An id or a name and, where that alone is not unique, those of its parents."""


@dataclass
class Matches:
    """The row of each area that has one, both by position."""

    rows: dict[int, int] = field(default_factory=dict)
    respelt: list[int] = field(default_factory=list)
    """The areas that matched only without accents, spaces or leading zeros."""
    ambiguous: list[str] = field(default_factory=list)
    """The keys that fit several areas or several rows."""


def match_keys(ours: Sequence[Key], theirs: Sequence[Key]) -> Matches:
    """Match keys as they are written, then what is left without case and punctuation, then without accents.

    At each step a key must fit exactly one area and one row. So Pará and Para stay apart if both are there.
    """
    found = Matches()
    settled: set[int] = set()
    steps: tuple[Callable[[str], str], ...] = (str, folded, bare)
    for reduced in steps:
        rows_of = _grouped(theirs, reduced)
        taken = set(found.rows.values())
        for key, areas in _grouped(ours, reduced).items():
            rows = rows_of.get(key, [])
            if reduced is bare:
                rows = [row for row in rows if any(_could_be_same(ours[area], theirs[row]) for area in areas)]
            open_areas, open_rows = set(areas) - settled, set(rows) - taken
            if not open_areas or not open_rows:
                # "Elm" and "elm" are one name written twice, whichever of them the area has.
                if reduced is folded and open_rows:
                    found.ambiguous.append(ours[areas[0]][0])
                continue
            settled |= open_areas
            if len(open_areas) > 1 or len(open_rows) > 1:
                found.ambiguous.append(ours[areas[0]][0])
            else:
                area = open_areas.pop()
                found.rows[area] = open_rows.pop()
                found.respelt += [area] * (reduced is bare)
    return found


def _could_be_same(one: Key, other: Key) -> bool:
    return all(map(could_be_same, one, other))


def _grouped(keys: Sequence[Key], reduced: Callable[[str], str]) -> dict[Key, list[int]]:
    groups = defaultdict(list)
    for place, key in enumerate(keys):
        if (short := tuple(map(reduced, key)))[0]:
            groups[short].append(place)
    return groups
