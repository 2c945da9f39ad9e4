"""What mypy must catch in the flows, and that no two classes share a name."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CALLS = {
    "detect.centerline.submit(mosaic, job.centerline)": None,
    "detect.centerline.submit(mosaic, job.gaps)": "arg-type",
    "detect.centerline.submit(mosaic)": "call-arg",
    "detect.mosaic.submit(mosaic, [], job.segmentation, job.filters)": "arg-type",
    "detect.segment_block.map([mosaic])": "list-item",
    "run.manifest['licences']": None,
    "run.manifest['licenses']": "typeddict-item",
    "run.manifest['inputs'][0]['sha']": "typeddict-item",
}
HEAD = """from flows.job import Job
from roadcore.store.runs import Run
from tasks import detect
def flow(job: Job, mosaic: detect.Mosaic, run: Run) -> None:
"""


@pytest.mark.slow
def test_mypy_rejects_a_wrong_or_missing_argument_of_a_task_and_a_misspelt_field(tmp_path):
    (tmp_path / "flow.py").write_text(HEAD + "".join(f"    {call}\n" for call in CALLS))
    result = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "flow.py"], cwd=ROOT, capture_output=True, text=True
    )
    found = {int(line): code for line, code in re.findall(r"flow\.py:(\d+): error: .*\[([\w-]+)\]", result.stdout)}
    first = HEAD.count("\n") + 1
    assert {call: found.get(first + number) for number, call in enumerate(CALLS)} == CALLS, result.stdout


def test_no_class_name_is_defined_twice():
    packages = ("roadcore", "data_contracts", "tasks", "flows")
    sources = [file.read_text("utf-8") for package in packages for file in (ROOT / package).rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"(?m)^class (\w+)", source))
    assert [name for name, count in names.items() if count > 1] == []
