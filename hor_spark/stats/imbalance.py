"""Covariate imbalance: how much a binned feature's distribution differs between arms."""

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import log_chi2_tail

_FURTHEST = 10.0  # the cap in standard deviations, reached if a feature separates arms fully


def imbalance(sizes: Array, squares: Array) -> tuple[Array, Array]:
    """Return each treated arm's standardized difference from the control, and its log p.

    The arrays are sums of weights and of their squares: [bin, stratum, arm]. The test is
    Pearson's, with the expected rows taken within strata. The difference is that of the score on
    the bins which separates the arms best, less what chance alone would give.
    """
    treated, control = sizes[..., 1:], sizes[..., :1]
    share = divide(treated.sum(axis=0), (treated + control).sum(axis=0), 0.0)
    excess = (treated - share * (treated + control)).sum(axis=1)
    mixed = share * (1 - share)
    by_chance = (mixed * (squares[..., 1:] + squares[..., :1])).sum(axis=1)
    as_seen = ((1 - share) ** 2 * squares[..., 1:] + share**2 * squares[..., :1]).sum(axis=1)
    # Without weights the first is exact. The second guards bins that are rare, or heavy.
    variance = np.maximum(by_chance, as_seen)
    information, pooled = mixed * (treated + control), treated + control
    r_squared, log_p = _explained(
        excess, variance, information.sum(axis=1), pooled.sum(axis=(0, 1))
    )
    return _difference(
        r_squared, divide(information.sum(axis=(0, 1)), pooled.sum(axis=(0, 1)))
    ), log_p


def imbalance_within(sums: Array) -> tuple[Array, Array]:
    """Return the same as `imbalance`, for doses or arms w with fixed effects absorbed.

    `sums` is [bin, dose, (Σμ, Σμw, Σμw², Σμ²w²)], where μ is a row's weight. The difference is
    scaled as if it were between two arms of equal size.
    """
    size, excess, squares, variance = np.moveaxis(sums, -1, 0)
    dose_variance = divide(squares.sum(axis=0), size.sum(axis=0), 0.0)
    variance = np.maximum(variance, size * divide(variance.sum(axis=0), size.sum(axis=0), 0.0))
    r_squared, log_p = _explained(excess, variance, size * dose_variance, size.sum(axis=0))
    return _difference(r_squared, np.array(0.25)), log_p


def _explained(
    excess: Array, variance: Array, information: Array, size: Array
) -> tuple[Array, Array]:
    """Return the share of the treatment's variance that the bins explain, and its log p."""
    q = divide(excess**2, variance, 0.0).sum(axis=0)
    df = np.maximum((variance > 0).sum(axis=0) - 1, 1)
    explained = divide(excess**2 - variance, information, 0.0).sum(axis=0)
    return np.clip(divide(explained, size, 0.0), 0, 1), log_chi2_tail(q, df)


def _difference(r_squared: Array, treatment_variance: Array) -> Array:
    """Convert the share of the treatment's variance explained to a standardized difference."""
    between = divide(r_squared, treatment_variance, 0.0)
    return np.minimum(np.sqrt(divide(between, 1 - r_squared, _FURTHEST**2)), _FURTHEST)
