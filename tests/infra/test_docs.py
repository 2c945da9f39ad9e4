import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import command

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_python_reference_is_what_the_docstrings_give():
    reference = runpy.run_path(str(ROOT / "infra/reference.py"))
    for file, text in reference["pages"]().items():
        assert file.read_text("utf-8") == text, "run python infra/reference.py"


@pytest.mark.slow
def test_the_tutorial_runs_word_for_word(tmp_path):
    blocks = re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"))
    commands = [line for kind, text in blocks if kind == "sh" for line in text.splitlines()]
    for name, *arguments in map(shlex.split, commands):
        assert name == "roadcore"
        subprocess.run(command(*arguments), cwd=tmp_path, check=True)
    script = "".join(text for kind, text in blocks if kind == "python")
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert float(printed.split()[-1]) > 0.6
    assert all((tmp_path / name).exists() for name in ("sent/report.html", "town.png", "map-only/latest"))


def test_every_link_in_the_manual_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
