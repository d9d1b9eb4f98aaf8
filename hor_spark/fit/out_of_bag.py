"""Does the forest rank rows better than chance?

Each row is ranked by the trees that did not draw it. The check then compares the observed effect
in the upper half of that ranking with the one in the lower half.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.special import ndtr

from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.estimates import bounds
from hor_spark.fit.method import ensemble_of
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import Diagnostics, RankingCheck, Remarks, remark
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import PAIRS, Forest
from hor_spark.model.router import by_bin
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.tree.forest.bags import Bags
from hor_spark.tree.forest.ensemble import OutOfBagRanks, by_halves
from hor_spark.tree.variance import TwoGroups

_RANKS, _LEVEL = 1_024, 0.05


def unseen_rows(prepared: Prepared) -> tuple[RowCounter, Bags | None]:
    """Return the rows to check a forest on, and the bags that tell which trees saw them."""
    options, rows = prepared.options, prepared.rows
    if options.checks_on_holdout and options.holdout:
        return rows.estimating(), None
    return rows.searching(), Bags(rows.searching().part.name, seed=rows.seed)


def check_ranking(prepared: Prepared, forest: Forest) -> Remarks:
    """Return a check for each treated arm."""
    ensemble, (counter, bags) = ensemble_of(forest), unseen_rows(prepared)
    edges = ensemble.edges(_RANKS - 2)
    counter.blocks.rewrite(OutOfBagRanks(ensemble, bags, edges))
    by_arm = counter.margins(itemgetter("rank"), len(edges), _RANKS)
    checks = tuple(
        _compare_halves(prepared, counter, arm, by_rank) for arm, by_rank in enumerate(by_arm)
    )
    notes = []
    if not any(check.rows for check in checks):
        notes.append("No row was out of bag, so the forest's ranking is unchecked.")
    return remark(notes, Diagnostics(out_of_bag=checks))


def _compare_halves(
    prepared: Prepared, counter: RowCounter, arm: int, by_rank: Cells
) -> RankingCheck:
    effect, arms = prepared.method.equation, prepared.rows.arms
    ranked = tables.rows(by_rank[1:]).cumsum()
    middle = 1 + int(np.abs(ranked - ranked[-1] / 2).argmin())
    halves = by_rank[middle + 1 :].sum(axis=0), by_rank[1 : middle + 1].sum(axis=0)
    parent = halves[0] + halves[1]
    upper, lower = (effect.estimate(cells, parent) for cells in halves)
    gap: Array = (upper.value - lower.value)[arm : arm + 1]
    q = float(tables.divide(gap**2, (upper.variance + lower.variance)[arm])[0])
    design_effects: Sequence[DesignEffect | None] = (None, None)
    if np.isfinite(q):
        router, (_, below, above) = by_bin(0, 3)
        groups = TwoGroups(router, (above, below), halves, arm, gap)
        by_half = counter.grouped(partial(by_halves, arm, middle))
        largest_q, design_effects = prepared.method.variance.compare(groups, by_half, effect)
        q = min(q, largest_q)
    p = finite(ndtr(-np.sign(gap[0]) * np.sqrt(q / PAIRS)))
    upper_half, lower_half = (
        Interval(*map(finite, bounds(effect, cells, design_effect)[:, arm]))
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
