"""Cochran's Q: do several groups share one effect?"""

from typing import NamedTuple

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Estimate


class Cochran(NamedTuple):
    q: Array
    df: Array
    pooled: Estimate
    between: Array  # DerSimonian and Laird's variance of the true effects


def cochran(groups: Estimate) -> Cochran:
    """Q = Σ w(θ − θ̄)² over the last axis, w = 1/variance. Groups with NaN are left out."""
    known = ~np.isnan(groups.value) & (groups.variance > 0)
    weight = np.where(known, divide(1.0, groups.variance), 0.0)
    value = np.where(known, groups.value, 0.0)
    total = np.where(known.any(axis=-1), weight.sum(axis=-1), np.nan)
    mean = (weight * value).sum(axis=-1) / total
    q = np.nansum(weight * (value - mean[..., None]) ** 2, axis=-1)
    df = np.maximum(known.sum(axis=-1) - 1, 0)
    denominator = np.where(df > 0, total - (weight**2).sum(axis=-1) / total, np.inf)
    between = np.maximum(q - df, 0) / np.maximum(denominator, np.finfo(float).tiny ** 0.5)
    return Cochran(q, df, Estimate(mean, 1 / total), between)


def shrunken_order(groups: Estimate, test: Cochran) -> Array:
    """Return a key that sorts groups by their effect, shrunk toward the pooled one.

    The shrunken effect is θ̄ + τ²(θ − θ̄)/(τ² + v). Leaving out the leading τ² keeps the order, and
    keeps one when τ² is 0. A group without an estimate sorts at the pooled effect.
    """
    deviation = groups.value - test.pooled.value[..., None]
    return np.nan_to_num(divide(deviation, test.between[..., None] + groups.variance))


def precision(covariance: Array, known: Array) -> Array:
    """Return the inverse covariance of the `known` arms' effects, with zeros for the others."""
    known = known & (np.einsum("...ii->...i", covariance) > 0)
    both, identity = known[..., :, None] & known[..., None, :], np.eye(known.shape[-1])
    # The ridge, far below any printed digit, is for arms whose outcome never varies.
    return np.linalg.inv(np.where(both, covariance * (1 + 1e-13 * identity), identity)) * both


def quadratic(vector: Array, matrix: Array) -> Array:
    """Return the quadratic form vᵀ M v, over any leading axes."""
    return np.einsum("...i,...ij,...j->...", vector, matrix, vector)


def cochran_of_arms(value: Array, covariance: Array) -> tuple[Array, Array, Estimate]:
    """Do groups share the effects of all arms? `value` is [..., group, arm].

    Returns Q, its degrees of freedom, and each group's effect along the mix of arms in which the
    groups differ most.
    """
    known = ~np.isnan(value)
    weight, value = precision(covariance, known), np.nan_to_num(value)
    pooled = precision(weight.sum(axis=-3), np.asarray(known.any(axis=-2)))
    mean = np.einsum("...ij,...gjk,...gk->...i", pooled, weight, value)
    deviation = value - mean[..., None, :]
    q = quadratic(deviation, weight).sum(axis=-1)
    df = known.sum(axis=(-2, -1)) - known.any(axis=-2).sum(axis=-1)

    scatter = np.einsum("...gij,...gj,...gk->...ik", weight, deviation, deviation)
    direction = np.linalg.svd(scatter)[0][..., None, :, 0]
    direction = direction * np.where(direction.sum(axis=-1, keepdims=True) < 0, -1, 1) * known
    variance = quadratic(direction, covariance)
    along = np.where(variance > 0, (direction * deviation).sum(axis=-1), np.nan)
    return q, df, Estimate(along, np.where(variance > 0, variance, np.nan))
