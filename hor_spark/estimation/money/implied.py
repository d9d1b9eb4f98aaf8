"""Potential-outcome means derived from a node's rates, for fits that summed no money by row."""

import numpy as np

from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.stats.cells import divide
from hor_spark.stats.pricing import UNITS, Pricing, of_kinds


def implied_means(
    model: FittedModel, node: Node, arm: int, pricing: Pricing
) -> OutcomeMeans | None:
    """Return the mean outcomes without and with `arm` (1 is the first treated one), or None.

    The two means differ by the arm's extra outcomes per row. The variance of that difference is
    divided between them as it would be in a simple randomized experiment. The result is None if the
    node lacks the estimate, its interval or the control's rate.
    """
    effect = node.effects[arm - 1]
    extra = effect.extra_outcomes
    variance = effect.difference_variance
    untreated = effect.control_rate
    if (
        extra.estimate is None
        or variance is None
        or untreated is None
        or np.isnan(extra.values).any()
    ):
        return None
    if model.options["exposure"]:  # the rates are then per unit of exposure, not per row
        ratio = effect.interval.estimate
        untreated = (
            extra.estimate / (ratio - 1) if ratio and ratio != 1 else node.bought / node.rows
        )
    means = untreated + np.array([0, extra.estimate])
    counts = np.array([node.counts[0], node.counts[arm]])
    variance_shares = divide(1.0, counts.sum(axis=1), 1.0)
    row_variance = 2 * variance / variance_shares.sum()
    if not model.effect.numeric_outcome:
        bernoulli_variances = np.maximum(means * (1 - means), 1e-12)
        variance_shares = bernoulli_variances * divide(means, counts[:, 1], 0.0) + 1e-300
        row_variance = bernoulli_variances.sum()
    worth = of_kinds(pricing.worth[[0, arm]], [UNITS])[:, 0]
    row_variance *= np.average(worth**2, weights=variance_shares * counts.sum(axis=1) + 1e-300)
    covariance = tuple(map(tuple, np.diag(variance * variance_shares / variance_shares.sum())))
    lean = effect.difference_lean
    return OutcomeMeans(
        (UNITS,), tuple(means.tolist()), covariance, effect.df, float(row_variance), lean=lean
    )
