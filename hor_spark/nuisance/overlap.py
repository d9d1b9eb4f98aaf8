"""Whether the weights can work (overlap), and whether they did (balance)."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import Balance, Overlap, Weights
from hor_spark.nuisance.weights import LARGEST_WEIGHT, STEP, STEPS
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide

POOR_OVERLAP, POOR_BALANCE = 0.01, 0.1


def overlap(
    counter: RowCounter, arms: Sequence[str], shares: Array, totals: Array
) -> tuple[Overlap, ...]:
    """Return each arm's propensity over all rows. `totals` is [arm, (rows, Σw, Σw²)]."""
    by_arm = tables.rows(counter.margins(itemgetter("propensity"), len(arms), STEPS))
    ratio = np.exp((np.arange(STEPS) - STEPS // 2) * STEP)
    found = []
    for arm, rows, share, (own, size, squares) in zip(arms, by_arm, shares, totals, strict=True):
        points = (rows.cumsum() / rows.sum()).searchsorted([0.01, 0.5, 0.99])
        low, median, high = np.minimum(ratio[points] * share, 1).tolist()
        found.append(
            Overlap(
                arm=arm,
                rows=round(own),
                effective_rows=round(size**2 / squares),
                propensity_low=low,
                propensity_median=median,
                propensity_high=high,
                without_overlap=float(rows[ratio < 1 / LARGEST_WEIGHT].sum() / rows.sum()),
            )
        )
    return tuple(found)


def balance(confounders: Sequence[Feature], before: Array, after: Array) -> tuple[Balance, ...]:
    """Return the largest standardized difference between a treated arm and the control.

    It is taken over an ordered confounder's rank and missingness, and over a category's values.
    """
    found = []
    for feature, given, weighted in zip(confounders, before, after, strict=True):
        everybody = given.sum(axis=1) / given.sum()
        values = np.eye(len(everybody))
        if feature.ordered:
            values = np.stack([everybody.cumsum() - everybody / 2, values[0]])
        spread = np.sqrt(np.maximum(values**2 @ everybody - (values @ everybody) ** 2, 0))
        gaps = []
        for sizes in (given, weighted):
            means = values @ (sizes / sizes.sum(axis=0))
            gaps.append(divide(np.abs(means[:, 1:] - means[:, :1]), spread[:, None], 0.0).max())
        found.append(Balance(feature.name, float(gaps[0]), float(gaps[1])))
    return tuple(found)


def check_weights(weights: Weights, diagnostics: Diagnostics) -> None:
    """Report the weights, and note each arm with poor overlap and confounder with poor balance."""
    diagnostics.report(weights=weights)
    for arm in weights.overlap:
        if arm.without_overlap > POOR_OVERLAP:
            diagnostics.add("poor_overlap", arm=arm.arm, share=arm.without_overlap)
    for row in weights.balance:
        if row.after > POOR_BALANCE:
            diagnostics.add("poor_balance", confounder=row.confounder, difference=row.after)
