import re

import pytest
from babel.messages.pofile import read_po

from infra.messages import messages
from roadcore.errors import InputError
from roadcore.translation import CATALOGUES, _, day, fields_of, load_language, number, percent, speaking

YEAR = "The figures are for {year}."
GERMAN = f"""msgid ""
msgstr ""
"Language: de\\n"
"Content-Type: text/plain; charset=utf-8\\n"

msgid "{YEAR}"
msgstr "Die Zahlen gelten für {{year}}."
"""


@pytest.fixture(scope="module")
def marked():
    return messages()


def as_forms(texts):
    return [texts] if isinstance(texts, str) else list(texts)


@pytest.mark.parametrize("code", ["es", "fr", "pt"])
def test_every_message_has_a_translation_with_the_same_fields(marked, code):
    with (CATALOGUES / f"{code}.po").open("rb") as file:
        catalogue = read_po(file)
    assert len(catalogue) == len(marked), "run `python infra/messages.py`"
    for message in marked:
        entry = catalogue.get(message)
        assert entry, message
        assert (all(as_forms(entry.string)), entry.fuzzy) == (True, False), message
        assert fields_of(as_forms(entry.string)[-1]) == fields_of(as_forms(message)[-1]), message


@pytest.mark.parametrize(
    ("code", "written"),
    [
        ("en", ["12,345.7", "45%", "2025-06-03"]),
        ("es", ["12.345,7", "45 %", "3 de junio de 2025"]),
        ("fr", ["12 345,7", "45 %", "3 juin 2025"]),
        ("PT-br", ["12.345,7", "45%", "3 de junho de 2025"]),
    ],
)
def test_numbers_and_dates_are_the_languages_own(code, written):
    with speaking(code):
        said = [number(12345.678), percent(0.45), day("2025-06-03")]
    assert [re.sub(r"\s", " ", text) for text in said] == written


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_users_catalogue_is_read_as_an_editor_saved_it(tmp_path, encoding, newline):
    (tmp_path / "de.po").write_text(GERMAN, encoding=encoding, newline=newline)
    with speaking(tmp_path / "de.po"):
        assert (_(YEAR, year=2019), _("Place"), number(1.25, 2)) == ("Die Zahlen gelten für 2019.", "Place", "1,25")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("für {year}", "für {Jahr}", "Copy each {field}"),
        ("für {year}", "für {year.__class__}", "Copy each {field}"),
        ("Language: de", "Language: ", "names no known language"),
    ],
)
def test_a_faulty_catalogue_is_refused_with_the_fix(tmp_path, old, new, words):
    (tmp_path / "de.po").write_text(GERMAN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=words):
        load_language(tmp_path / "de.po")


def test_an_unknown_language_lists_the_known():
    with pytest.raises(InputError, match="en, es, fr, pt"):
        load_language("de")
