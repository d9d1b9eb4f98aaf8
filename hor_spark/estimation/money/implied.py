"""Potential-outcome means where no money was counted from rows: they follow from the rates."""

import numpy as np

from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.stats.cells import divide
from hor_spark.stats.pricing import UNITS, Pricing, of_kinds


def implied_means(
    model: FittedModel, node: Node, arm: int, pricing: Pricing
) -> OutcomeMeans | None:
    """Return the means whose difference is the arm's extra outcomes, with the variance of those.

    That variance is shared out between the two sides as it would be in a plain experiment.
    """
    effect = node.effects[arm - 1]
    extra, variance, untreated = (
        effect.extra_outcomes,
        effect.difference_variance,
        effect.control_rate,
    )
    if (
        extra.estimate is None
        or variance is None
        or untreated is None
        or np.isnan(extra.values).any()
    ):
        return None
    if model.options["exposure"]:  # then the rates are per unit of that, and not per row
        ratio = effect.interval.estimate
        untreated = (
            extra.estimate / (ratio - 1) if ratio and ratio != 1 else node.bought / node.rows
        )
    means, counts = (
        untreated + np.array([0, extra.estimate]),
        np.array([node.counts[0], node.counts[arm]]),
    )
    parts = divide(1.0, counts.sum(axis=1), 1.0)
    row_variance = 2 * variance / parts.sum()
    if not model.effect.numeric_outcome:
        by_row = np.maximum(means * (1 - means), 1e-12)
        parts, row_variance = by_row * divide(means, counts[:, 1], 0.0) + 1e-300, by_row.sum()
    worth = of_kinds(pricing.worth[[0, arm]], [UNITS])[:, 0]
    row_variance *= np.average(worth**2, weights=parts * counts.sum(axis=1) + 1e-300)
    covariance = tuple(map(tuple, np.diag(variance * parts / parts.sum())))
    return OutcomeMeans((UNITS,), tuple(means.tolist()), covariance, effect.df, float(row_variance))
