"""How much an estimate is flattered because it was chosen for being large.

A split's gap gets Yekutieli's selection-adjusted posterior under a flat prior, after an empirical
term for the choice of the cut. The best of several actions gets Dunnett's critical value, and a
parametric bootstrap of its bias. Sizes are in standard errors throughout.
"""

from functools import cache

import numpy as np
from scipy import special

from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95, Estimate

_GRID = np.linspace(-10, 6, 641)  # true gaps to weigh, around the observed one
_REDRAWS = 200
SHARED_CONTROL = 0.5  # the correlation of two comparisons with one control of their own size


def z_of(log_p: float) -> float:
    """Return the normal score whose two-sided p-value has this log."""
    return -float(special.ndtri_exp(min(log_p, 0.0) - np.log(2)))


def adjusted_gap(z: float, optimism: float, surplus: float) -> tuple[float, float]:
    """Return the share of a split's gap to keep, and the factor on the gap's variance.

    `z` is the gap, and `optimism` the part of it that choosing the cut added. `surplus` is the
    distance by which the split's test cleared its critical value.
    """
    observed = max(z - optimism, 0.0)
    threshold = max(observed - max(surplus, 0.0), 0.0)
    gaps = observed + _GRID
    log_chance_of_split = np.logaddexp(
        special.log_ndtr(gaps - threshold), special.log_ndtr(-gaps - threshold)
    )
    weights = special.softmax(-(_GRID**2) / 2 - log_chance_of_split)
    mean = weights @ gaps
    variance = weights @ (gaps - mean) ** 2
    return float(np.clip(mean / z, 0, 1)), max(float(variance + optimism / 2), 1.0)


def optimism_of_grouping(categories: Estimate, goes_right: Array) -> float:
    """Return how much sorting categories into two sides by their own noise widens the gap.

    This is Stein's estimate: a category adds most if it lies near the middle of the two sides,
    where its noise decided its side. Categories without an estimate add nothing.
    """
    is_known = np.isfinite(categories.value) & (categories.variance > 0)
    value, variance, right = (part[is_known] for part in (*categories, goes_right))
    if len(value) < 3 or right.all() or not right.any():
        return 0.0
    sides = np.array([~right, right]) / variance
    side_precision = sides.sum(axis=1)
    middle = (sides @ value / side_precision).mean()
    gap_error, errors = np.sqrt((1 / side_precision).sum()), np.sqrt(variance)
    density = np.exp(-2 * ((value - middle) / errors) ** 2) / np.sqrt(2 * np.pi)
    return float((2 * gap_error / errors * density).sum())


@cache
def dunnett(actions: int, correlation: float) -> float:
    """Return the value that the largest of so many equally correlated normals passes in 2.5%."""
    from scipy.optimize import brentq  # here, because executors import this module

    shared, weights = special.roots_hermitenorm(96)

    def excess(critical: float) -> float:
        each = special.ndtr((critical - correlation**0.5 * shared) / (1 - correlation) ** 0.5)
        return float(np.average(each**actions, weights=weights)) - 0.975

    return float(brentq(excess, Z_95 - 0.1, 10))


def winners_bias(estimates: Array, covariance: Array) -> float:
    """Return the mean error of the largest estimate, if the estimates were the truth.

    The result is in the estimates' units. The draws are fixed, and come in opposite pairs, so that
    a clear winner has a bias of exactly 0.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
    half = np.random.RandomState(0).standard_normal((_REDRAWS // 2, len(estimates))) @ root
    noise = np.stack([half, -half])
    winners = (estimates + noise).argmax(axis=-1, keepdims=True)
    return max(float(np.take_along_axis(noise, winners, axis=-1).sum(axis=0).mean()) / 2, 0.0)
