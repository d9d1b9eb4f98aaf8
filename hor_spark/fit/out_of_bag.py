"""Does the forest rank rows better than chance?

Each row is ranked by the trees that did not draw it. The check then compares the observed effect
in the upper half of that ranking with the one in the lower half.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.special import ndtr

from hor_spark.designs.stored import ensemble_of
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.inference import intervals_of
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import OUT_OF_BAG_VARIANCE_FACTOR, Forest
from hor_spark.model.reports import RankingCheck
from hor_spark.model.router import by_bin
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.tree.forest.bags import Bags
from hor_spark.tree.forest.ensemble import OutOfBagRanks, by_halves
from hor_spark.tree.variance import TwoGroups

_RANKS = 1_024  # bins of predicted effect, fine enough to cut the rows near their median
_LEVEL = 0.05  # of the one-sided test, Bonferroni-corrected for the treated arms


def unseen_rows(estimator: Estimator) -> tuple[RowCounter, Bags | None]:
    """Return a counter of the rows to check a forest on, and the trees' bags.

    The bags tell which trees drew each row. They are None for a holdout, which no tree has seen.
    """
    options, rows = estimator.options, estimator.rows
    if options.checks_on_holdout and options.holdout:
        return rows.estimating(), None
    return rows.searching(), Bags(rows.searching().part.name, seed=rows.seed)


@step("Checking the forest's ranking")
def check_ranking(forest: Forest, estimator: Estimator) -> None:
    """Test, for each treated arm, whether rows ranked higher have a larger effect. Report it."""
    ensemble = ensemble_of(forest)
    counter, bags = unseen_rows(estimator)
    edges = ensemble.edges(_RANKS - 2)
    counter.blocks.rewrite(OutOfBagRanks(ensemble, bags, edges))
    by_arm = counter.margins(itemgetter("rank"), len(edges), _RANKS)
    checks = tuple(
        _compare_halves(estimator, counter, arm, by_rank) for arm, by_rank in enumerate(by_arm)
    )
    estimator.diagnostics.report(out_of_bag=checks)
    if not any(check.rows for check in checks):
        estimator.diagnostics.add("ranking_unchecked")


def _compare_halves(
    estimator: Estimator, counter: RowCounter, arm: int, by_rank: Cells
) -> RankingCheck:
    """Test whether the upper half of the ranking has a larger effect than the lower half.

    `by_rank` holds a count table for each rank bin, with unranked rows in bin 0. `arm` counts the
    treated arms from 0.
    """
    equation, arms = estimator.equation, estimator.rows.arms
    ranked = tables.rows(by_rank[1:]).cumsum()
    middle = 1 + int(np.abs(ranked - ranked[-1] / 2).argmin())
    halves = by_rank[middle + 1 :].sum(axis=0), by_rank[1 : middle + 1].sum(axis=0)
    parent = halves[0] + halves[1]
    upper, lower = (equation.estimate(cells, parent) for cells in halves)
    gap: Array = (upper.value - lower.value)[arm : arm + 1]
    q = float(tables.divide(gap**2, (upper.variance + lower.variance)[arm])[0])
    design_effects: Sequence[DesignEffect | None] = (None, None)
    if np.isfinite(q):
        router, (_, below, above) = by_bin(0, 3)
        groups = TwoGroups(router, (above, below), halves, arm, gap)
        by_half = counter.grouped(partial(by_halves, arm, middle))
        largest_q, design_effects = estimator.variance.compare(groups, by_half, equation)
        q = min(q, largest_q)
    p = finite(ndtr(-np.sign(gap[0]) * np.sqrt(q / OUT_OF_BAG_VARIANCE_FACTOR)))
    upper_half, lower_half = (
        Interval(*map(finite, intervals_of(equation, cells, design_effect)[:, arm]))
        for cells, design_effect in zip(halves, design_effects, strict=True)
    )
    return RankingCheck(
        arm=arms[arm + 1],
        rows=round(ranked[-1]),
        upper_half=upper_half,
        lower_half=lower_half,
        p_value=p,
        better_than_chance=p is not None and p * (len(arms) - 1) <= _LEVEL,
    )
