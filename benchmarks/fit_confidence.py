"""Fits, on training tiles, the `WEIGHTS` in roadcore/conflation/new_roads.py by which a new road is ranked."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from benchmarks.data import DATA, tile_with_map
from benchmarks.logistic import fit_logistic, print_weights
from benchmarks.updates import Town, removed_fifth
from roadcore.arrays import Array, Mask
from roadcore.conflation.new_roads import RoadFeatures
from roadcore.graph.matching import share_near
from roadcore.settings import Segmentation

_FOLDERS = (DATA / "train/massachusetts_coarse", DATA / "train/switzerland")
_ON_ROAD_M, _REAL_SHARE = 5.0, 0.5
_MISSING_SHARE, _HIDDEN_SHARE = 0.1, 0.2
"""A fifth of the streets is hidden, to have enough examples. They are weighed as if a tenth were, which is likelier."""
_RIDGE = 10.0
"""On features of unit spread. A weaker one ranks no better, and leaves more real roads under `changes.propose_from`."""
_FOLDS = 4


def _proposals(folder: Path, name: str) -> Iterator[tuple[RoadFeatures | None, float, bool]]:
    """Hide some of a tile's streets, and yield each proposal's features, its length, and whether it is one of them."""
    town = Town.of(*tile_with_map(folder, name), Segmentation())
    hidden = removed_fifth(town.ways, seed=0)
    changes, offset = town.propose(town.ways[~hidden])
    lines = np.array([change.line for change in changes], object)
    is_real = share_near(lines, town.ways[hidden].translate(*offset).to_numpy(), _ON_ROAD_M) > _REAL_SHARE
    yield from zip((change.features for change in changes), shapely.length(lines), is_real, strict=True)


def _average_precision(scores: Array, is_real: Mask, importance: Array) -> float:
    best_first = np.argsort(-scores)
    real = (importance * is_real)[best_first]
    return float(np.average(real.cumsum() / importance[best_first].cumsum(), weights=real))


def _fitted(features: Array, is_real: Mask, importance: Array) -> Array:
    """Fit on standardised features, so that the ridge does not hold back most those that vary least."""
    spread = np.r_[1.0, features[:, 1:].std(axis=0)]
    return np.asarray(fit_logistic(features / spread, is_real, _RIDGE, importance) / spread)


def main() -> None:
    """Print the weights, and how well such weights rank the proposals of tiles that were left out of the fit.

    Each fold is scored alone, as the scores of two fits are not on one scale.
    """
    tiles = [(folder, file.stem) for folder in _FOLDERS for file in sorted((folder / "osm").iterdir())]
    rows = [(number % _FOLDS, *row) for number, tile in enumerate(tiles) for row in _proposals(*tile)]
    table = pd.DataFrame(rows, columns=["fold", "features", "length_m", "is_real"])
    features, is_real, folds = np.array(table["features"].tolist()), table["is_real"].to_numpy(), table["fold"]
    importance = table["length_m"] / table["length_m"].mean() * np.where(is_real, _MISSING_SHARE / _HIDDEN_SHARE, 1)
    importance, precisions = importance.to_numpy(), []
    for own in ((folds == fold).to_numpy() for fold in range(_FOLDS)):
        weights = _fitted(features[~own], is_real[~own], importance[~own])
        precisions.append(_average_precision(features[own] @ weights, is_real[own], importance[own]))
    print(f"{len(table)} proposals, {is_real.mean():.0%} real. Average precision: {np.mean(precisions):.3f}")
    print_weights(RoadFeatures.__name__, RoadFeatures._fields, _fitted(features, is_real, importance))
