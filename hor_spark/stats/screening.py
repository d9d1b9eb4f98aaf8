"""Which features predict the outcome itself, and how that shares out a node's error budget.

A treatment that moves one group more than another usually shows in their purchase rates too. The
comparison of odds ratios is independent of those rates in large samples, so they may steer the
budget without spending any. `Equation.ignores_rate` tells where that holds.
"""

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import cut_steps, log_chi2_tail, log_max_tail

_LEVEL = 0.01  # the significance level at which a feature counts as predicting the outcome


def predicts_outcome(counts: Array, ordered: Array) -> Array:
    """Return a mask of the features that are associated with the outcome, at the 1% level.

    `counts` is [feature, bin, outcome]. An `ordered` feature gets Pearson's test of its best cut,
    corrected for the search. Any other gets Pearson's test of all its categories.
    """
    rows = counts.sum(axis=-1)
    total = rows.sum(axis=-1, keepdims=True)
    rate = divide(counts[..., 1].sum(axis=-1, keepdims=True), total, 0.0)
    excess, variance = counts[..., 1] - rate * rows, rate * (1 - rate)

    all_groups = divide(excess**2, variance * rows, 0.0).sum(axis=-1)
    by_groups = log_chi2_tail(all_groups, np.maximum((rows > 0).sum(axis=-1) - 1, 1))

    left, right = rows.cumsum(axis=-1)[:, :-1], rows[:, ::-1].cumsum(axis=-1)[:, -2::-1]
    cuts = divide(total * excess.cumsum(axis=-1)[:, :-1] ** 2, variance * left * right, 0.0)
    steps = cut_steps(np.where(left * right > 0, divide(left, total), np.nan))
    return np.where(ordered, log_max_tail(cuts.max(axis=-1), steps), by_groups) <= np.log(_LEVEL)


def multipliers(tested: Array, favoured: Array) -> Array:
    """Return the weighted Bonferroni factor on each p-value, from masks [node, feature].

    The factor is one over the feature's share of the node's error budget. The `tested` features
    share one half of the budget equally. The `favoured` ones among them share the other half, or
    all do if none is favoured.
    """
    favoured = favoured & tested
    tested_count, favoured_count = (
        among.sum(axis=-1, keepdims=True) for among in (tested, favoured)
    )
    equal = 1 / np.maximum(tested_count, 1)
    return 2 / (equal + np.where(favoured_count > 0, divide(favoured, favoured_count), equal))
