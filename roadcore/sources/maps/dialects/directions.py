"""The ways in which files mark a one-way road."""

from collections import defaultdict

from roadcore.notes import warn
from roadcore.sources.maps.dialects.features import LineFile
from roadcore.text import folded, listed

_ALONG = ("yes", "y", "true", "1", "ft", "forward", "with")
_AGAINST = ("-1", "tf", "reverse", "backward", "against")
_BOTH = ("no", "n", "false", "0", "b", "both", "two_way", "tw", "none", "reversible", "alternating")


def oneway_tags(file: LineFile, field: str) -> dict[str, str]:
    """Return OSM's `oneway` for each value of a column.

    F and T are false and true in some files. Beside B for both, they are from and to: along the line, and against it.
    """
    values = file.values(field)
    words = {value: "-1" if value == "-1" else folded(value) for value in values}
    letters = {"f": "yes", "t": "-1"} if "b" in words.values() else {"f": "no", "t": "yes"}
    meanings = dict.fromkeys(_ALONG, "yes") | dict.fromkeys(_AGAINST, "-1") | dict.fromkeys(_BOTH, "no") | letters
    unknown = sorted(value for value, word in words.items() if word not in meanings and not value.startswith("["))
    if unknown:
        warn(
            f"Column {field} of {file.name} has {listed(unknown)}, read as two-way. A divided road so marked counts "
            "twice: write yes, -1 or no."
        )
    return defaultdict(lambda: "no", {value: meanings.get(word, "no") for value, word in words.items()})
