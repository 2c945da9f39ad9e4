"""What fine-tuning on a place's own map is worth, and how steady a run is."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely

import flows
from benchmarks.data import DATA, WORK, open_streets, print_table
from benchmarks.mosaics import Place, side_by_side, split, with_a_map
from benchmarks.updates import LEVELS, Town, lines_from, recovery, removed_fifth
from roadcore.evaluation.diff import compare_runs
from roadcore.evaluation.scores import clip_lines, line_scores
from roadcore.graph.matching import share_near
from roadcore.settings import Adaptation, Changes, Segmentation
from roadcore.training.adaptation import adapt_model
from roadcore.training.fine_tuning import FineTuning

PLACES: dict[str, Callable[[], Place]] = {
    "Brig": partial(with_a_map, "brig"),
    "Las Vegas": partial(side_by_side, "vegas"),
    "Dubai, harbour": partial(side_by_side, "dubai"),
    "Japan": partial(side_by_side, "japan", "japan-training"),
    "Massachusetts": partial(side_by_side, "massachusetts", osm="eval/massachusetts"),
}
_KNOWN_TO_SECOND_LOOK = "Las Vegas"
"""The second network was trained there, so it is left out."""
_SEEDS = 3
_GROUNDS = ("not taught", "taught")


def _scores(place: Place, hidden: shapely.Geometry, segmentation: Segmentation, seed: int) -> dict[str, float]:
    """Score the detected lines on the hidden ground, and the proposals on it and on the rest."""
    town, removed = Town.of(place.scene, place.ways, segmentation), removed_fifth(place.ways, seed)
    changes, offset = town.propose(place.ways[~removed])
    hidden, taught = hidden & town.ground, (shapely.union_all(place.parts) - hidden) & town.ground
    reference = clip_lines(open_streets(place.ways).translate(*offset).to_numpy(), hidden)
    scores = {"Q": line_scores(clip_lines(town.detected, hidden), reference)["quality"]}
    for name, ground in zip(_GROUNDS, (hidden, taught), strict=True):
        gone = clip_lines(place.ways[removed].translate(*offset).to_numpy(), ground)
        proposed = clip_lines(lines_from(changes, Changes().propose_from), ground)
        for what, lines, others in (("removed", gone, proposed), ("proposed", proposed, gone)):
            scores[f"{name} {what}"] = shapely.length(lines).sum()
            scores[f"{name} {what} matched"] = shapely.length(lines) @ share_near(lines, others, 4.0)
    return scores


def trial(place: Place, seed: int, start: Segmentation) -> pd.DataFrame:
    """Adapt with a random half of the imagery blanked and a fifth of the streets unmapped. Score before and after."""
    (taught, hidden), model = split(place, seed), WORK / f"adapted_{seed}.safetensors"
    ways = place.ways[~removed_fifth(place.ways, seed)]
    outcome = adapt_model(taught, ways, FineTuning(start, Adaptation(seed=seed)), model)
    before = _scores(place, hidden, start, seed)
    after = _scores(place, hidden, Segmentation(model=model), seed) if outcome.kept else before
    return pd.DataFrame([before, after], ["before", "after"]).assign(kept=outcome.kept, seconds=outcome.seconds or 0)


def summary(trials: list[pd.DataFrame]) -> dict[str, object]:
    """Pool some trials of one place. Proposals have their recall and their precision."""
    mean = pd.concat(trials).astype(float).groupby(level=0, sort=False).mean()

    def proposals(ground: str) -> str:
        shares = [mean[f"{ground} {what} matched"] / mean[f"{ground} {what}"] for what in ("removed", "proposed")]
        return " → ".join(f"{recall:.2f} / {precision:.2f}" for recall, precision in zip(*shares, strict=True))

    return {
        "Q": " → ".join(f"{quality:.3f}" for quality in mean["Q"]),
        "Least gain": float(np.min([own["Q"].diff().iloc[-1] for own in trials])),
        **{f"Proposals, {ground}": proposals(ground) for ground in _GROUNDS},
        "Kept": f"{sum(own['kept'].all() for own in trials)} of {len(trials)}",
        "Seconds": f"{mean['seconds'].max():.0f}",
    }


def proposals_in(name: str) -> None:
    """Count what a mapper is given when a fifth of a whole scene's streets is unmapped, with and without adapting."""
    place, rows = with_a_map(name), []
    for seed in range(_SEEDS):
        removed, model = removed_fifth(place.ways, seed), WORK / f"{name}_{seed}.safetensors"
        kept = adapt_model(place.scene, place.ways[~removed], FineTuning(), model).kept
        for title, own in (("Not adapted", None), ("Adapted", model if kept else None)):
            town = Town.of(place.scene, place.ways, Segmentation(model=own))
            count = len(lines_from(town.propose(place.ways[~removed])[0], Changes().propose_from))
            streets = len(clip_lines(place.ways.geometry.to_numpy()[removed], town.ground))
            rows.append([title, count, streets, *recovery(town, removed)[LEVELS.index(Changes().propose_from)]])
    sums = pd.DataFrame(rows).groupby(0, sort=False).sum()
    shares = sums.to_numpy()[:, [0, 3, 5]] / sums.to_numpy()[:, [1, 2, 4]]
    table = pd.DataFrame(shares, sums.index, ["Proposals to a removed street", "Recall", "Precision"])
    print_table(f"Proposals in {name}", table.to_dict("index"))


def steadiness() -> None:
    """Compare a run with one on the same scene, re-encoded and moved by a pixel."""
    folder, rows = DATA / "scenes/somerville", {}
    with tempfile.TemporaryDirectory() as scratch, rasterio.open(folder / "imagery.tif") as source:
        profile = source.profile | {
            "transform": source.transform @ rasterio.Affine.translation(1, 0),
            "compress": "jpeg",
            "jpeg_quality": 80,
        }
        with rasterio.open(Path(scratch) / "moved.tif", "w", **profile) as moved:
            moved.write(source.read())
            moved.write_mask(source.dataset_mask())
        for name, osm in (("With OSM", folder / "osm.geojson"), ("Imagery alone", None)):
            options = {"osm": osm, "out": Path(scratch) / name, "adaptation": {"enabled": False}}
            runs = [
                flows.run(imagery=file, **options) for file in (folder / "imagery.tif", Path(scratch) / "moved.tif")
            ]
            rows[name] = {"Changed, %": compare_runs(*runs).summary["changed_pct"]}
    print_table("`diff` of Somerville against itself, re-encoded and moved by a pixel", rows)


def main() -> None:
    """Print the tables."""
    rows = {}
    for name, opened in PLACES.items():
        place, start = opened(), Segmentation(look_again=name != _KNOWN_TO_SECOND_LOOK)
        rows[name] = summary([trial(place, seed, start) for seed in range(_SEEDS)])
    print_table("Adapting: before → after", rows)
    proposals_in("brig")
    steadiness()
