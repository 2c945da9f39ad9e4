"""Brings the catalogues up to date with the report's and the dashboard's messages: python infra/messages.py

New messages are added with no translation, and those that are no longer used are dropped.
"""

from pathlib import Path
from typing import Any

from babel.messages.catalog import Catalog
from babel.messages.extract import DEFAULT_KEYWORDS, extract_from_dir
from babel.messages.pofile import read_po, write_po

PACKAGE = Path(__file__).parent.parent / "roadcore"
_METHODS = [("**.py", "python"), ("reporting/templates/*.html", "jinja2.ext:babel_extract"), ("**.js", "javascript")]


def messages() -> list[str | tuple[str, ...]]:
    """List the marked messages of the code and the templates. One with a plural is a pair."""
    options: dict[str, Any] = {
        "reporting/templates/*.html": {"silent": "false"},
        "**.js": {"parse_template_string": True},
    }
    folders = (PACKAGE, PACKAGE.parent / "flows" / "dashboard")
    found = (own[2] for folder in folders for own in extract_from_dir(folder, _METHODS, options, DEFAULT_KEYWORDS))
    return list(dict.fromkeys(message if isinstance(message, str) else tuple(message[:2]) for message in found))


def update(file: Path) -> int:
    """Rewrite one catalogue, and return the number of messages that it has no translation for."""
    with file.open("rb") as stream:
        old = read_po(stream)
    header = {"project": "roadcore", "version": "report", "creation_date": old.creation_date, "fuzzy": False}
    new = Catalog(old.locale, header_comment=old.header_comment, revision_date=old.revision_date, **header)  # type: ignore[arg-type]
    new.last_translator, new.language_team, new.msgid_bugs_address = old.last_translator, "none", "none"
    missing = 0
    for message in messages():
        known = old.get(message)
        added = new.add(message, known.string if known else None)
        added.flags.clear()  # Babel would take a per cent sign for a format
        missing += not (known and known.string and all(known.string))
    with file.open("wb") as stream:
        write_po(stream, new, width=118, no_location=True)
    return missing


if __name__ == "__main__":
    for catalogue in sorted((PACKAGE / "locale").glob("*.po")):
        print(f"{catalogue.name}: {update(catalogue)} messages to translate")
