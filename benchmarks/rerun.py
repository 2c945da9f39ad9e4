"""How long a reviewer waits: Somerville's first run, and a run after one correction."""

import tempfile
import time
from pathlib import Path

import tomli_w

from benchmarks.data import DATA, WORK, print_table
from benchmarks.whole_runs import timed
from flows.dashboard.processes import Runner
from roadcore import open_run
from roadcore.review import edits
from roadcore.review.history import record

_SCENE = DATA / "scenes/somerville"
_TIMES = 2
_REVIEWING_S = 8
"""Between the correction and the press of the button."""


def _correct(out: Path, row: int) -> None:
    record(out, [edits.remove(open_run(out).layer("streets").iloc[[row]])])


def _run_again(out: Path) -> float:
    """Time the dashboard's Run again, from the press of the button to the end of its process."""
    runner = Runner()
    runner.get_ready(out)
    time.sleep(_REVIEWING_S)
    began = time.monotonic()
    runner.start(out)
    while not (ended := runner.state(out)["ended"]):
        time.sleep(0.2)
    assert ended["state"] == "published", ended  # noqa: S101
    return time.monotonic() - began


def _round(out: Path) -> dict[str, float]:
    sources = {"imagery": "imagery.tif", "osm": "osm.geojson", "areas": "areas.geojson"}
    job = {role: str(_SCENE / name) for role, name in sources.items()} | {"out": ".", "adaptation": {"enabled": False}}
    (out / "job.toml").write_text(tomli_w.dumps(job), encoding="utf-8")
    seconds = {"The first `roadcore run`, with no adapting": timed("run", out / "job.toml").seconds}
    _correct(out, 40)
    seconds["The same command, after one correction"] = timed("run", out / "job.toml").seconds
    _correct(out, 80)
    seconds["With `--no-prefect`"] = timed("run", out / "job.toml", "--no-prefect").seconds
    _correct(out, 120)
    return seconds | {"Run again, in the dashboard": _run_again(out)}


def main() -> None:
    """Print the table, with the least of a few times."""
    rounds = []
    for _ in range(_TIMES):
        with tempfile.TemporaryDirectory(dir=WORK) as out:
            rounds.append(_round(Path(out)))
    least = {name: min(own[name] for own in rounds) for name in rounds[0]}
    first_s = next(iter(least.values()))
    rows = {name: {"Seconds": f"{s:.1f}", "Share of the first": f"{s / first_s:.2f}"} for name, s in least.items()}
    print_table("Somerville again", rows)
