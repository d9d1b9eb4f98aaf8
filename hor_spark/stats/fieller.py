"""Fieller's interval for a ratio A/B. Unlike Wald's, it holds where B is only just above 0."""

import math

from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95

STRONG = 4.0  # standard errors by which A and B must each exceed 0, for an estimate


def fieller(top: float, bottom: float, covariances: Array) -> tuple[float, float]:
    """Return the 95% confidence interval of the ratio A/B of two positive estimates.

    A is `top` and B `bottom`. The interval holds every R ≥ 0 with (A − R·B)² ≤ 3.84·Var(A − R·B).
    `covariances` [variant, 2, 2] are rival estimates of their covariance, and the widest counts.
    The upper end is infinite where B cannot be told from 0.
    """
    low = high = top / bottom
    for (top_variance, covariance), (_, bottom_variance) in Z_95**2 * covariances:
        square, half, constant = (
            bottom**2 - bottom_variance,
            top * bottom - covariance,
            top**2 - top_variance,
        )
        root = math.sqrt(max(half**2 - square * constant, 0.0))
        # This form of the lower root also holds where `square` is 0 or negative.
        low = min(low, constant / (half + root) if constant > 0 and half + root > 0 else 0.0)
        high = max(high, (half + root) / square if square > 0 else math.inf)
    return low, high
