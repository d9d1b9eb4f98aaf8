"""Does the forest rank rows better than chance?

Each row is ranked by the trees that did not draw it. The check then compares the observed effect
in the upper half of that ranking with the one in the lower half.
"""

from dataclasses import asdict
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.special import ndtr

from hor_spark.engine.ensemble import Ensemble, OutOfBagRanks, by_halves
from hor_spark.fit.rows import Prepared
from hor_spark.model.forest import Forest
from hor_spark.model.router import by_bin
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.clusters import NodeForms, SplitForms
from hor_spark.tree.freezing import arm_effects, finite

_RANKS, _LEVEL = 1_024, 0.05
# Two rows help to rank each other, so each pair's noise enters the comparison twice.
_PAIRS = 2.0


def check_ranking(fit: Prepared, forest: Forest) -> list[dict[str, Any]]:
    """One record for each treated arm. This uses up the blocks."""
    ensemble, counter = Ensemble.of(forest), fit.searching(first_resample=1)
    edges = ensemble.edges(_RANKS - 2)
    held = fit.options.checks_on_holdout and fit.options.holdout
    counter, drawn = (fit.estimating(), None) if held else (counter, fit.searching(0).part)
    counter.blocks.rewrite(OutOfBagRanks(ensemble, drawn, edges))
    by_arm = counter.margins(itemgetter("rank"), len(edges), _RANKS)
    found = [_compare_halves(fit, arm, by_rank) for arm, by_rank in enumerate(by_arm)]
    if not any(check["rows"] for check in found):
        fit.note("No row was out of bag, so the forest's ranking is unchecked.")
    return found


def _compare_halves(fit: Prepared, arm: int, by_rank: Cells) -> dict[str, Any]:
    effect, arms = fit.rule.effect, fit.design.arms
    ranked = tables.rows(by_rank[1:]).cumsum()
    middle = 1 + int(np.abs(ranked - ranked[-1] / 2).argmin())
    halves = by_rank[middle + 1 :].sum(axis=0), by_rank[1 : middle + 1].sum(axis=0)
    parent = halves[0] + halves[1]
    upper, lower = (effect.estimate(cells, parent) for cells in halves)
    gap: Array = (upper.value - lower.value)[arm : arm + 1]
    q = float(tables.divide(gap**2, (upper.variance + lower.variance)[arm])[0])
    spreads: list[Any] = [None, None]
    if fit.options.cluster and np.isfinite(q):
        pick = np.eye(len(arms) - 1)[arm : arm + 1]
        test = SplitForms(effect, halves, (pick, -pick), gap)
        own = [NodeForms.of_effects(effect, cells) for cells in halves]
        router, (_, below, above) = by_bin(0, 3)
        targets = [dict(zip((above, below), test.forms, strict=True))]
        targets += [{above: own[0].forms}, {below: own[1].forms}]
        counter = fit.searching(first_resample=1)
        counter.blocks.rewrite(partial(by_halves, arm, middle))
        tested, *sums = counter.cluster_sums(router, effect.linear, targets)
        q = min(q, test.tests(tested)[1])
        spreads = [forms.spread(found) for forms, found in zip(own, sums, strict=True)]
    p = finite(ndtr(-np.sign(gap[0]) * np.sqrt(q / _PAIRS)))
    upper_half, lower_half = (
        asdict(arm_effects(effect, arms, cells, spread)[arm].interval)
        for cells, spread in zip(halves, spreads, strict=True)
    )
    return {
        "arm": arms[arm + 1],
        "rows": round(ranked[-1]),
        "upper_half": upper_half,
        "lower_half": lower_half,
        "p_value": p,
        "better_than_chance": p is not None and p * (len(arms) - 1) <= _LEVEL,
    }
