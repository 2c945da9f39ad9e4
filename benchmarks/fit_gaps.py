"""Fits, on training tiles, the `WEIGHTS` in roadcore/gaps/geodesic.py by which a join is judged."""

import numpy as np
from scipy.special import expit

from benchmarks.data import cases, segmented
from benchmarks.logistic import fit_logistic, print_weights
from roadcore.centerline.stage import extract_centerlines
from roadcore.gaps.candidates import NetworkPoints
from roadcore.gaps.geodesic import JoinFeatures, describe
from roadcore.gaps.stage import possible_joins
from roadcore.graph.matching import distance_to_lines
from roadcore.settings import Gaps, Settings

_ON_ROAD_M, _REAL_SHARE = 5.0, 0.85
"""A join is real if more than this share of it lies this near a labelled road."""
_RIDGE = 0.3


def main() -> None:
    """Print the weights of a logistic model of whether a join between two labelled roads lies on one."""
    settings, rows = Settings(gaps=Gaps(method="geodesic")), []
    for case in cases("gap-fitting"):
        probability = segmented(case.scene, settings.segmentation)
        graph = extract_centerlines(probability, settings.centerline)
        joins = list(possible_joins(NetworkPoints(graph), probability, settings.gaps)) if graph.edges else []
        if not joins:
            continue
        points = np.vstack([join.path for join in joins])
        near = np.isfinite(distance_to_lines(points, case.reference, _ON_ROAD_M))
        starts = np.cumsum([len(join.path) for join in joins])[:-1]
        for join, on_road in zip(joins, np.split(near, starts), strict=True):
            if on_road[0] and on_road[-1]:
                rows.append((describe(join), on_road.mean() > _REAL_SHARE))
    features, truth = (np.array(column) for column in zip(*rows, strict=True))
    weights = fit_logistic(features, truth, _RIDGE)
    right = (expit(features @ weights) > 0.5) == truth
    print(f"{len(truth)} joins, {truth.mean():.0%} real, {right.mean():.0%} judged right")
    print_weights(JoinFeatures.__name__, JoinFeatures._fields, weights)
