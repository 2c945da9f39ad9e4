"""Finds the columns of names and of levels, which a file of any dialect may call what it likes."""

import re
from collections import Counter

from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.sources.maps.dialects.features import NEARLY_ALL, LineFile
from roadcore.text import bare, find_column, listed

_NAMES = (
    "name", "fullname", "street", "streetname", "stname", "roadname", "rdname",
    "nombre", "nombrevia", "nombrecalle", "nomvia", "nomvial", "nomcalle", "calle", "nomoficial",
    "nome", "nomevia", "nomerua", "nomelogradouro", "logradouro", "nmlog", "nomlog", "nmlogradouro", "lgnome", "rua",
    "nom", "nomvoie", "nomdevoie", "nomrue", "nomderue", "libellevoie", "libelle", "toponyme", "odonyme", "rue", "voie",
    "nama", "namajalan", "namajln", "nmjalan", "namaruas", "nmruas", "namobj", "namrjl", "jalan",
    "nomgeo",
)  # fmt: skip
"""The usual headings in English, Spanish, Portuguese, French and Indonesian, without spaces or accents."""
_HIGHEST_LEVEL = 5
_MOST_OFF_THE_GROUND, _A_FEW = 0.2, 4
_WHOLE_NUMBER = re.compile(r"[-+]?\d+")


def name_column(file: LineFile) -> str | None:
    """Return the column that `columns.road_name` names, or else the first with a usual heading and any value."""
    if file.columns.road_name:
        return find_column(file.fields, file.columns.road_name, (), file.name)
    by_heading = {bare(field): field for field in reversed(file.fields)}
    return next((by_heading[name] for name in _NAMES if name in by_heading and file.values(by_heading[name])), None)


def holds_levels(file: LineFile, column: str) -> bool:
    """Tell whether a column holds heights, and not the layers of a drawing. The user's word for it is taken.

    Levels are small whole numbers, and most streets lie on one of them.
    """
    is_numeric = file.share_of(column, lambda value: bool(_WHOLE_NUMBER.fullmatch(value))) >= NEARLY_ALL
    if file.columns.level and not is_numeric and file.values(column):
        raise InputError(f"Column {column} of {file.name} does not hold whole numbers. Correct columns.level.")
    if file.columns.level or not is_numeric:
        return bool(file.columns.level)
    levels = Counter[int]()
    for value, count in file.counts(column).items():
        if _WHOLE_NUMBER.fullmatch(value):
            levels[int(value)] += count
    levels[0] += len(file.table) - levels.total()
    off_the_ground = levels.total() - max(levels.values())
    too_high = sum(count for level, count in levels.items() if abs(level) > _HIGHEST_LEVEL)
    if off_the_ground <= max(_A_FEW, _MOST_OFF_THE_GROUND * levels.total()) and too_high <= off_the_ground / 2:
        return True
    if off_the_ground:
        warn(
            f"Column {column} of {file.name} has {listed(sorted(file.values(column)))}, which look like the layers of "
            "a drawing and not like heights, so it is not used. If they are heights, set columns.level."
        )
    return False
