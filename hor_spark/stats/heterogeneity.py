"""Cochran's Q: do several groups share one effect?"""

from typing import NamedTuple

import numpy as np

from hor_spark.stats.cells import Array
from hor_spark.stats.effects import Estimate


class Cochran(NamedTuple):
    q: Array
    df: Array
    pooled: Estimate
    between: Array  # DerSimonian and Laird's variance of the true effects


def cochran(groups: Estimate) -> Cochran:
    """Q = Σ w(θ − θ̄)² over the last axis, w = 1/variance. Groups with NaN are left out."""
    known = ~np.isnan(groups.value)
    weight = np.where(known, 1 / groups.variance, 0.0)
    value = np.where(known, groups.value, 0.0)
    total = np.where(known.any(axis=-1), weight.sum(axis=-1), np.nan)
    mean = (weight * value).sum(axis=-1) / total
    q = np.nansum(weight * (value - mean[..., None]) ** 2, axis=-1)
    df = np.maximum(known.sum(axis=-1) - 1, 0)
    spread = np.where(df > 0, total - (weight**2).sum(axis=-1) / total, np.inf)
    between = np.maximum(q - df, 0) / np.maximum(spread, np.finfo(float).tiny ** 0.5)
    return Cochran(q, df, Estimate(mean, 1 / total), between)


def shrunken_order(groups: Estimate, test: Cochran) -> Array:
    """A key that sorts groups by their effect, shrunk toward the pooled one.

    The shrunken effect is θ̄ + τ²(θ − θ̄)/(τ² + v). Leaving out the leading τ² keeps the order,
    and keeps one when τ² is 0. A group without an estimate sorts at the pooled effect.
    """
    deviation = groups.value - test.pooled.value[..., None]
    return np.nan_to_num(deviation / (test.between[..., None] + groups.variance))
