"""How far a forest's smoothing biases its rows' effects, found by smoothing them once more.

A leaf pools rows whose effects differ, which blurs steps and pulls each row toward the mean. Give
the same leaves the forest's own predictions to average, and these change by some amount, and keep a
share ρ of their spread. The truth is about 1/ρ times as spread out, so its bias is that change over
ρ. One row's is mostly noise, and so all rows share one factor on their variance.
"""

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.tree.forest.intervals import RowIntervals

# Predictions that are mere noise keep next to nothing, which is no sign of a vast effect.
_LEAST_KEPT = 0.5


def bias_factors(intervals: RowIntervals, bins: Array) -> tuple[float, ...]:
    """Return each treated arm's mean squared error over its variance, in the rows of `bins`."""
    values, _, highs = intervals(bins)
    errors = (highs - values) / intervals.critical
    by_tree = np.hstack([leaves for _, leaves in intervals.ensemble.routed(bins)])
    factors = []
    for value, error in zip(values.T, errors.T, strict=True):
        is_known = np.isfinite(value) & (error > 0) & np.isfinite(error)
        factors.append(_factor(value[is_known], error[is_known] ** -2, by_tree[:, is_known]))
    return tuple(factors)


def _factor(value: Array, precision: Array, by_tree: Array) -> float:
    """Return the factor for one arm's predictions [row], whose leaves are `by_tree` [tree, row]."""
    if len(value) < 2:
        return 1.0
    gap = value - np.average(value, weights=precision)
    totals = np.bincount(by_tree.ravel(), np.tile(gap, len(by_tree)))
    rows = np.bincount(by_tree.ravel())
    others = rows[by_tree] - 1  # a row does not count in its own leaves' means
    leaf_means = divide(totals[by_tree] - gap, others, 0.0)
    smoothed = divide(leaf_means.sum(axis=0), (others > 0).sum(axis=0), 0.0)
    kept = np.clip(divide(precision @ (gap * smoothed), precision @ gap**2, 1.0), _LEAST_KEPT, 1)
    return round(float(1 + np.mean(precision * ((smoothed - gap) / kept) ** 2)), 6)
