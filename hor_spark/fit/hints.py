"""Hints that a segment mixes rows which differ in their profit, or in the effect of other arms.

The tree splits on one effect. The checks here divide its leaves once more by another measure, and
give a hint where that would change the advice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.estimation.estimator import Estimator, Search
from hor_spark.estimation.money.row_amounts import row_values
from hor_spark.model.amounts import columns_of
from hor_spark.model.conditions import rule_text, with_short_cuts
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.tree import FittedModel, Split
from hor_spark.policy.actions import TREAT, Decision
from hor_spark.policy.decisions import decision_for
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import of_kinds
from hor_spark.tree.grower import every_feature, next_splits
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import Candidate

_MOST_HINTS = 3  # more would bury the advice
_BREAK_EVENS = np.exp(np.linspace(0, 3, 121))  # the break-even ratios at which purchases are binned
# A hint on margins needs this share of a segment's treated purchases to differ from the rest.
_NOTABLE_SHARE = 0.2


@step("Looking inside the segments")
def look_inside_segments(tree: FittedModel, growing: GrowingTrees, estimator: Estimator) -> None:
    """Add a few diagnostics on segments whose advice a further split would change."""
    segments = _Segments(with_short_cuts(tree), growing, estimator)
    hints = []
    if search := estimator.search_by_money():
        hints = list(segments.by_money(search))
    elif search := estimator.search_by_any_arm():
        hints = list(segments.by_arms(search))
    has_risk_ratios = any(effect.risk_ratio for effect in tree.nodes[0].effects)
    if (
        not hints
        and tree.prices_by_row
        and has_risk_ratios
        and columns_of(tree.options["unit_cost"])
    ):
        hints = list(segments.by_margins())
    for hint in hints[:_MOST_HINTS]:
        estimator.diagnostics.add(hint.code, **hint.values)


@dataclass(frozen=True)
class _Segments:
    """The checks on a fitted tree's leaves. Each `by_` method yields hints of one kind."""

    tree: FittedModel
    growing: GrowingTrees
    estimator: Estimator

    def by_money(self, search: Search) -> Iterator[Diagnostic]:
        """Yield a hint for each segment whose two parts earn most in different arms."""
        arms = self.tree.arms
        for leaf, split in self._splits(search):
            gains, variances = search.rule.equation.estimate(np.stack([split.left, split.right]))
            gains = np.c_[np.zeros(2), np.nan_to_num(gains, nan=-np.inf)]
            best = gains.argmax(axis=1)
            if best[0] != best[1] and self._beats_segment(
                leaf, gains, np.nan_to_num(variances), best
            ):
                yield self._hint(
                    "advice_differs",
                    leaf,
                    split=self._rule(split),
                    best=[arms[arm] if arm else None for arm in best],
                    names_arms=len(arms) > 2,
                    try_any_arm=len(arms) > 2 and self.estimator.options.arms != "any",
                )

    def by_arms(self, search: Search) -> Iterator[Diagnostic]:
        """Yield a hint for each segment whose parts differ in an arm that is not the best."""
        for leaf, split in self._splits(search):
            yield self._hint("other_arms_differ", leaf, split=self._rule(split))

    def by_margins(self) -> Iterator[Diagnostic]:
        """Yield a hint for each segment in which the discount pays on some purchases only.

        A purchase's margins give the risk ratio that it needs to break even. It clearly pays if the
        segment's interval lies above that ratio, and clearly loses if the interval lies below.
        """
        rows, pricing, leaves = self.estimator.rows, self.tree.pricing, self.growing.leaves(0)
        assert rows.money
        margins = [
            of_kinds(price - pricing.cost, rows.money.kinds)
            for price in (pricing.regular, pricing.paid)
        ]
        by_break_even = partial(_break_even_bins, margins, rows.all.statistics.arms)
        router = self.growing.router()
        ids = [leaf.id for leaf in leaves]
        cells = rows.all.of_rows().tables(router, ids, by_break_even, len(_BREAK_EVENS) + 1)
        for leaf, counts in zip(leaves, tables.counts(cells), strict=True):
            decision = self._decision(leaf)
            low, high = decision.risk_ratio.ci_low, decision.risk_ratio.ci_high
            bought = counts[:, self.tree.arms.index(decision.arm), 1]
            if not (low and high and bought.sum()):
                continue
            losing = float(bought[1:][high < _BREAK_EVENS].sum() / bought.sum())
            paying = float(bought[:-1][low > _BREAK_EVENS].sum() / bought.sum())
            if (
                max(min(losing, 1 - losing) * (paying > 0), min(paying, 1 - paying))
                >= _NOTABLE_SHARE
            ):
                yield self._hint("margins_differ", leaf, paying=paying, losing=losing)

    def _splits(self, search: Search) -> list[tuple[GrowingNode, Candidate]]:
        """Return the leaves that this search would split, each with its split."""
        features, leaves = self.estimator.rows.features, self.growing.leaves(0)
        if not features:
            return []
        tried = every_feature(features, leaves)
        splits = next_splits(
            self.growing, leaves, features, tried, search.counts, search.rule, search.split_test
        )
        return [(leaf, split) for leaf, split in splits if split.is_significant]

    def _beats_segment(
        self, leaf: GrowingNode, gains: Array, variances: Array, best: Array
    ) -> bool:
        """Return whether a child's best arm beats the segment's action by over a standard error.

        `gains` is [child, arm], `variances` is [child, treated arm], and `best` is [child].
        """
        decision = self._decision(leaf)
        chosen = self.tree.arms.index(decision.arm) if decision.action == TREAT else 0
        variances = np.c_[np.zeros(2), variances]
        sides = np.arange(2)
        errors = np.sqrt(variances[sides, best] + variances[:, chosen])
        return bool((gains[sides, best] - gains[:, chosen] > errors).any())

    def _decision(self, leaf: GrowingNode) -> Decision:
        return decision_for(self.tree, self.tree.nodes[self.growing.nodes(0).index(leaf)])

    def _hint(self, code: str, leaf: GrowingNode, **values: object) -> Diagnostic:
        path = dict(self.tree.walk())[self.growing.nodes(0).index(leaf)]
        segment = rule_text(self.tree, path, short=True) if path else None
        return Diagnostic(code, {"segment": segment, **values})

    def _rule(self, split: Candidate) -> str:
        """Return the condition of the split's left side, as text."""
        feature = self.tree.features[split.feature]
        left = np.flatnonzero(~split.goes_right[: feature.size])
        seen = np.flatnonzero(split.rows)
        exported = Split(feature.name, tuple(left.tolist()), tuple(seen.tolist()), 0.0, 1.0, 1.0)
        return rule_text(self.tree, ((exported, True),), short=True)


def _break_even_bins(margins: list[Array], arms: int, block: Block) -> Array:
    """Return each row's bin in `_BREAK_EVENS` of the risk ratio at which its discount breaks even.

    That ratio is the margin at full price over the margin at the price paid.
    """
    at_full_price, as_paid = (row_values(margin, arms, block) for margin in margins)
    return _BREAK_EVENS.searchsorted(divide(at_full_price, as_paid, np.inf)).astype(np.uint8)
