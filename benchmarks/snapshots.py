"""Scores road networks on the pictures that benchmarks/roadnet.toml holds out, and plots them against training.

python -m benchmarks.snapshots [--plot FILE.png] MODEL ...

None of these pictures is from `eval/`. Choose among networks by Massachusetts and Dubai, and read the rest as warnings:
Japan has only 450 m of road, and Las Vegas's labels reward a network that draws the aisles of car parks.
"""

import argparse
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.data import WORK, Case, cases, detected_quality, print_table, segmented
from benchmarks.exposure import relit
from roadcore.arrays import Array
from roadcore.segmentation.weights import read_weights
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.scene import Scene
from roadcore.training.augment import dulled, with_long_shadows

_HELD_OUT = {"Massachusetts": "tuning", "Dubai": "dubai-tuning", "Japan": "japan-tuning", "Las Vegas": "vegas"}
_FLAWED = ("19678630_15", "23129125_15")
"""A third of the first tile is unlabelled, and two thirds of the second's labels are trails under trees. Their errors
would hide what a network gains on the other four."""
_SHADOWS_EVERY_PX = 200


def _in_bad_light(rgb: Array) -> Array:
    rng, image = np.random.default_rng(0), rgb.astype(np.float32)
    for row in range(0, rgb.shape[0], _SHADOWS_EVERY_PX):
        for column in range(0, rgb.shape[1], _SHADOWS_EVERY_PX):
            part = np.s_[row : row + _SHADOWS_EVERY_PX, column : column + _SHADOWS_EVERY_PX]
            image[part] = with_long_shadows(image[part], rng)
    return dulled(image, rng)


def held_out() -> dict[str, list[tuple[Scene, Case]]]:
    """Return each set's pictures. Las Vegas is a whole region that is never trained on, and is also given spoilt."""
    sets = {title: [(case.scene, case) for case in cases(name)] for title, name in _HELD_OUT.items()}
    tiles = sets["Massachusetts"]
    sets["Massachusetts"] = [(scene, case) for scene, case in tiles if case.name not in _FLAWED]
    sets["Massachusetts, flawed labels"] = [(scene, case) for scene, case in tiles if case.name in _FLAWED]
    sets["Las Vegas, in bad light"] = [
        (relit(scene, _in_bad_light, WORK / f"bad_light_{case.name}.tif"), case) for scene, case in sets["Las Vegas"]
    ]
    return sets


def qualities(settings: Settings, sets: Mapping[str, list[tuple[Scene, Case]]]) -> dict[str, float]:
    """Return Q on each set, with its pictures weighted by their length of road, and the mean of the sets."""

    def quality(scene: Scene, case: Case) -> float:
        return detected_quality(segmented(scene, settings.segmentation), case, settings)

    scores = {}
    for title, pictures in sets.items():
        lengths = [sum(line.length for line in case.reference) for _, case in pictures]
        scores[title] = float(np.average([quality(*picture) for picture in pictures], weights=lengths))
    return scores | {"Mean": float(np.mean(list(scores.values())))}


def _plot(rows: Mapping[Path, Mapping[str, float]], file: Path) -> None:
    """Draw the scores against steps, which unlike the clock leave out pauses and do not depend on the machine."""
    steps = [read_weights(model, "roadnet")[1].get("steps", np.nan) for model in rows]
    figure = Figure(figsize=(7, 4), layout="constrained")
    table = pd.DataFrame(list(rows.values()), index=pd.Index(steps, name="Steps of training"))
    table.sort_index().plot(ax=figure.subplots(), marker="o", ylabel="Q on held-out pictures", grid=True, legend=False)
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(file)


def main() -> None:
    """Print the table, and draw it if asked to."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--plot", type=Path)
    given, sets = parser.parse_args(), held_out()
    rows = {
        model: qualities(Settings(segmentation=Segmentation(model=model, look_again=True)), sets)
        for model in given.models
    }
    print_table("Held-out training pictures", {model.stem: row for model, row in rows.items()})
    if given.plot:
        _plot(rows, given.plot)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
