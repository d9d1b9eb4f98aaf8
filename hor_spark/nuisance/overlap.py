"""Whether the weights can work (overlap), and whether they did (balance)."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.model.bins import Feature
from hor_spark.model.reports import Balance, Overlap
from hor_spark.nuisance.weights import LARGEST_WEIGHT, STEP, STEPS
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide

POOR_OVERLAP = 0.01  # if a larger share of rows has almost no chance of an arm, they are left out
POOR_BALANCE = 0.1  # the customary limit on a standardized mean difference


def overlap(
    counter: RowCounter, arms: Sequence[str], shares: Array, totals: Array
) -> tuple[Overlap, ...]:
    """Return each arm's overlap report: propensity quantiles over all rows, and effective size.

    `shares` [arm] are the arms' shares of all rows, and `totals` is [arm, (rows, Σw, Σw²)]. A row
    lacks overlap if its propensity is so low that its weight in that arm would be capped.
    """
    by_arm = tables.rows(counter.margins(itemgetter("propensity"), len(arms), STEPS))
    ratio = np.exp((np.arange(STEPS) - STEPS // 2) * STEP)
    overlaps = []
    for arm, rows, share, (arm_rows, size, squares) in zip(
        arms, by_arm, shares, totals, strict=True
    ):
        points = (rows.cumsum() / rows.sum()).searchsorted([0.01, 0.5, 0.99])
        low, median, high = np.minimum(ratio[points] * share, 1).tolist()
        overlaps.append(
            Overlap(
                arm=arm,
                rows=round(arm_rows),
                effective_rows=round(size**2 / squares),
                propensity_low=low,
                propensity_median=median,
                propensity_high=high,
                without_overlap=float(rows[ratio < 1 / LARGEST_WEIGHT].sum() / rows.sum()),
            )
        )
    return tuple(overlaps)


def balance(confounders: Sequence[Feature], before: Array, after: Array) -> tuple[Balance, ...]:
    """Return each confounder's largest standardized mean difference, before and after weighting.

    `before` and `after` are sums of weights [confounder, bin, arm]. Each treated arm is compared
    with the control: on rank and missingness for an ordered confounder, and on the share of each
    value for a categorical one.
    """
    balances = []
    for feature, unweighted, weighted in zip(confounders, before, after, strict=True):
        bin_shares = unweighted.sum(axis=1) / unweighted.sum()
        values = np.eye(len(bin_shares))
        if feature.ordered:
            values = np.stack([bin_shares.cumsum() - bin_shares / 2, values[0]])
        deviation = np.sqrt(np.maximum(values**2 @ bin_shares - (values @ bin_shares) ** 2, 0))
        gaps = []
        for sizes in (unweighted, weighted):
            means = values @ (sizes / sizes.sum(axis=0))
            gaps.append(divide(np.abs(means[:, 1:] - means[:, :1]), deviation[:, None], 0.0).max())
        balances.append(Balance(feature.name, float(gaps[0]), float(gaps[1])))
    return tuple(balances)
