"""Whether the trust verdict follows the true quality."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import flows
from benchmarks.data import DATA, SETS, TUNING_SETS, cases, open_streets, print_table, scene_case
from roadcore import Run
from roadcore.arrays import Array
from roadcore.evaluation.scores import clip_lines, line_scores

EVALUATION = ("massachusetts", "dubai", "dubai_city", "japan")
SCENES = ("somerville", "brig", "nairobi")
_BAD, _FINE = 0.5, 0.75
_CLASSES = [f"Q under {_BAD}", f"Q from {_BAD} to {_FINE}", f"Q over {_FINE}"]


class Judged(NamedTuple):
    """What a run with no map said of a picture, and how good it really was."""

    name: str
    quality: float
    confidence: float
    trust: str


def _judged(name: str, run: Run, found: Array, reference: Array) -> Judged:
    totals = run.manifest["totals"]
    return Judged(name, line_scores(found, reference)["quality"], totals["model_sureness"] or 0.0, totals["trust"])


def _pictures(sets: tuple[str, ...], out: Path) -> Iterator[Judged]:
    for name in sets:
        for case in cases(name):
            rasters = {"pixel_size_m": SETS[name].pixel_size_m}
            run = flows.run(imagery=case.picture.raster.path, out=out / name / case.name, rasters=rasters)
            found = clip_lines(run.layer("streets").geometry.to_numpy(), case.ground)
            yield _judged(f"{name}/{case.name}", run, found, case.reference)


def _scenes(out: Path) -> Iterator[Judged]:
    for name in SCENES:
        run = flows.run(imagery=DATA / "scenes" / name, out=out / name)
        streets = open_streets(scene_case(name)[1]).geometry.to_numpy()
        reference = clip_lines(streets, run.layer("covered").geometry.iloc[0])
        yield _judged(name, run, run.layer("streets").geometry.to_numpy(), reference)


def _print_verdicts(title: str, judged: list[Judged]) -> None:
    table = pd.DataFrame(judged).sort_values("confidence")
    classes = pd.cut(table["quality"], [-1, _BAD, _FINE, 1], labels=_CLASSES)
    counts = pd.crosstab(classes, table["trust"], dropna=False).reindex(columns=["good", "check", "poor"], fill_value=0)
    print_table(f"{title}: each picture", table.set_index("name").to_dict("index"))
    print_table(f"{title}: verdicts", counts.to_dict("index"))
    print(
        f"\nRank correlation of confidence with Q: {table['confidence'].corr(table['quality'], method='spearman'):.2f}"
    )


def main() -> None:
    """Print the tables."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        _print_verdicts("Held-out training pictures", list(_pictures(TUNING_SETS, out)))
        _print_verdicts("Evaluation pictures and scenes", [*_pictures(EVALUATION, out), *_scenes(out)])
