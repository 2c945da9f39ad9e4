"""Tables as CSV in which text stays text."""

from pathlib import Path
from typing import Any, cast

import pandas as pd

from roadcore.errors import InputError
from roadcore.store.files import write_atomic

_TEXT = (
    "area_id",
    "name",
    "band",
    "network",
    "place",
    "data_date",
    "trust",
    "trust_reason",
    "trust_codes",
    "trust_advice",
    "audit_note",
)
_FORMULA = r"^('*[=+\-@\t\r])"


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = {
        column: table[column].astype("str").str.replace(_FORMULA, r"'\1", regex=True)
        for column in _TEXT
        if column in table
    }
    write_atomic(path, table.assign(**safe).round(6).to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote, with the text as it was."""
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, "str"), keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise InputError(f"{path} could not be read ({error}). Choose a run that got as far as its results.") from error
    plain = {
        column: table[column].str.replace("^'" + _FORMULA[1:], r"\1", regex=True) for column in _TEXT if column in table
    }
    return table.assign(**plain)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows as JSON values by their columns' names, with None for a missing one and no geometry."""
    plain = pd.DataFrame(table.drop(columns="geometry", errors="ignore")).astype(object)
    return cast(list[dict[str, Any]], plain.where(plain.notna(), None).to_dict("records"))
