"""Logistic regression, for the scripts that fit the product's small models."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit

from roadcore.arrays import Array, Mask


def fit_logistic(features: Array, truth: Mask, ridge: float, importance: Array | float = 1.0) -> Array:
    """Return the log-odds that a unit of each column adds. The first column is the constant, which is not held back."""
    signs = 2.0 * truth - 1

    def loss(weights: Array) -> float:
        return float(-(importance * log_expit(signs * (features @ weights))).sum() + ridge * (weights[1:] ** 2).sum())

    return np.asarray(minimize(loss, np.zeros(features.shape[1])).x)


def print_weights(kind: str, fields: Sequence[str], weights: Array) -> None:
    """Print weights as the source that holds them."""
    print(f"WEIGHTS = {kind}(")
    for name, weight in zip(fields, weights, strict=True):
        print(f"    {name}={weight:.2f},")
    print(")")
