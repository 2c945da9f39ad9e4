"""Fits, on training tiles, the `WEIGHTS` in roadcore/gaps/geodesic.py by which a join is judged."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from benchmarks.data import cases, segmented
from roadcore.centerline.extract import extract_centerlines
from roadcore.gaps.candidates import NetworkPoints
from roadcore.gaps.geodesic import describe
from roadcore.gaps.repair import possible_joins
from roadcore.graph.matching import distance_to_lines
from roadcore.settings import Settings


def main() -> None:
    """Print the weights of a logistic model of whether a join between two labelled roads lies on one."""
    settings, rows = Settings(), []
    for case in cases("gap-fitting"):
        evidence = segmented(case.scene, settings.segmentation)
        graph = extract_centerlines(evidence, settings.centerline)
        joins = list(possible_joins(NetworkPoints(graph), evidence, settings.gaps)) if graph.edges else []
        if joins:
            on_road = np.isfinite(distance_to_lines(np.vstack([join.path for join in joins]), case.reference, 5.0))
            shares = np.split(on_road, np.cumsum([len(join.path) for join in joins])[:-1])
            between_roads = [(j, s) for j, s in zip(joins, shares, strict=True) if s[0] and s[-1]]
            rows += [(describe(j.patch, j.candidate, j.path), s.mean() > 0.85) for j, s in between_roads]
    features, truth = (np.array(column) for column in zip(*rows, strict=True))
    signs = 2.0 * truth - 1
    weights = minimize(
        lambda w: -log_expit(signs * (features @ w)).sum() + 0.3 * (w[1:] ** 2).sum(), np.zeros(features.shape[1])
    ).x
    right = (expit(features @ weights) > 0.5) == truth
    print(f"{len(truth)} joins, {truth.mean():.0%} real, {right.mean():.0%} judged right")
    print(f"WEIGHTS = {weights.round(2).tolist()}")
