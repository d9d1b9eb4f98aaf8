"""How far apart two arms lie on a binned feature."""

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import log_chi2_tail

_FURTHEST = 10.0  # standard deviations, for arms that a feature parts completely


def imbalance(sizes: Array, squares: Array) -> tuple[Array, Array]:
    """Return each treated arm's standardized difference from the control, and its log p.

    The arrays are sums of weights and of their squares: [bin, stratum, arm]. The test is
    Pearson's, with the expected rows taken within strata. The difference is that of the score on
    the bins which parts the arms best, less what chance alone would give.
    """
    treated, control = sizes[..., 1:], sizes[..., :1]
    share = divide(treated.sum(axis=0), (treated + control).sum(axis=0), 0.0)
    excess = (treated - share * (treated + control)).sum(axis=1)
    mixed = share * (1 - share)
    by_chance = (mixed * (squares[..., 1:] + squares[..., :1])).sum(axis=1)
    as_seen = ((1 - share) ** 2 * squares[..., 1:] + share**2 * squares[..., :1]).sum(axis=1)
    # Without weights the first is exact. The second guards bins that are rare, or heavy.
    variance = np.maximum(by_chance, as_seen)
    q = divide(excess**2, variance, 0.0).sum(axis=0)
    df = np.maximum((variance > 0).sum(axis=0) - 1, 1)

    information = (mixed * (treated + control)).sum(axis=1)
    explained = divide(excess**2 - variance, information, 0.0).sum(axis=0)
    pooled = (treated + control).sum(axis=(0, 1))
    r_squared = np.clip(divide(explained, pooled, 0.0), 0, 1)
    between = divide(r_squared * pooled, information.sum(axis=0), 0.0)
    difference = np.sqrt(divide(between, 1 - r_squared, _FURTHEST**2))
    return np.minimum(difference, _FURTHEST), log_chi2_tail(q, df)
