"""What a ratio tree's segments hide: parts that differ in their money, or in their other arms.

The tree splits on one ratio. Each look here tries one more split of its leaves by another measure.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.row_amounts import own_money
from hor_spark.estimation.tables.differences import Profit
from hor_spark.fit.rows import Prepared
from hor_spark.model.amounts import columns_of
from hor_spark.model.conditions import rule_text, with_short_cuts
from hor_spark.model.diagnostics import Diagnostics, Remarks, remark
from hor_spark.model.effects import PROFIT_PER_ROW
from hor_spark.model.tree import Split, Tree
from hor_spark.policy import actions
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Settings
from hor_spark.stats.pricing import LISTED, of_kinds
from hor_spark.tree.grower import every_feature, next_splits
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import Candidate, SplitRule

_MOST_NAMED = 3  # segments
_NEEDED = np.exp(np.linspace(0, 3, 121))  # the break-even ratios at which purchases are binned
_MANY = 0.2  # of a segment's treated purchases


def second_look(prepared: Prepared, growing: GrowingTrees, tree: Tree) -> Remarks:
    """Return a hint for each way in which a finer or another tree would change the advice."""
    effect, options = tree.effect, prepared.options
    if effect.dose or effect.is_money or tree.gives_ranges:
        return Remarks()
    look, said = _Look(prepared, growing, with_short_cuts(tree)), []
    is_priced = tree.diagnostics.money and options.price is not None
    with step("Looking inside the segments"):
        if is_priced and look.can_split_on_money:
            said = look.by_money()
        elif len(tree.arms) > 2 and options.arms == "best" and not effect.fits_rates:
            said = look.by_arms()
        if is_priced and not said and columns_of(options.unit_cost):
            said = look.by_margins()
    return remark(said[:_MOST_NAMED], Diagnostics(hints=tuple(said[:_MOST_NAMED]) or None))


@dataclass(frozen=True)
class _Look:
    prepared: Prepared
    growing: GrowingTrees
    tree: Tree

    @property
    def can_split_on_money(self) -> bool:
        prepared = self.prepared
        assert prepared.rows.money
        centred = prepared.method.design.centred_for_money(prepared.rows.all, None)
        return not (
            centred or prepared.encoding.coding.fractional or LISTED in prepared.rows.money.kinds
        )

    def by_money(self) -> list[str]:
        method, rows, pricing = self.prepared.method, self.prepared.rows, self.tree.pricing
        assert rows.money
        named = Profit.of(
            Settings(len(rows.arms), False, pricing, weighted=method.equation.weighted)
        )
        effect, worth = (
            method.design.completing(named, method.options),
            of_kinds(pricing.worth, rows.money.kinds),
        )
        counter = rows.searching().summing(
            moments=effect.moments,
            terms=partial(_money_terms, worth, rows.all.statistics.arms),
            largest_value=rows.money.bound(worth),
        )
        said = []
        for leaf, split in self._splits(counter, replace(method.rule, equation=effect)):
            gains, variances = effect.estimate(np.stack([split.left, split.right]))
            gains = np.c_[np.zeros(2), np.nan_to_num(gains, nan=-np.inf)]
            best = gains.argmax(axis=1)
            if best[0] != best[1] and self._departs(leaf, gains, np.nan_to_num(variances), best):
                first, second = (self._choice(arm) for arm in best)
                also = ' Or set arms="any".' * (
                    len(pricing.paid) > 2 and method.options.arms != "any"
                )
                said.append(
                    f"One advice does not fit {self._name(leaf)}: it earns most to {first} where "
                    f"{self._rule(split)}, and to {second} elsewhere. Set "
                    f'effect="{PROFIT_PER_ROW.name}" to split on money.{also}'
                )
        return said

    def by_arms(self) -> list[str]:
        return [
            f"The arms that are not the best one differ within {self._name(leaf)}, by "
            f'{self._rule(split)}. Set arms="any" to split on that.'
            for leaf, split in self._splits(
                self.prepared.rows.searching(), self.prepared.method.rule
            )
        ]

    def by_margins(self) -> list[str]:
        """Return hints where many purchases lie on the other side of their own break-even."""
        rows, pricing, leaves = self.prepared.rows, self.tree.pricing, self.growing.leaves(0)
        assert rows.money
        margins = [
            of_kinds(own - pricing.cost, rows.money.kinds)
            for own in (pricing.regular, pricing.paid)
        ]
        by = partial(_break_even_bins, margins, rows.all.statistics.arms)
        counter, ids = rows.all.of_rows(), [leaf.id for leaf in leaves]
        counts = tables.counts(counter.tables(self.growing.router(), ids, by, len(_NEEDED) + 1))
        said = []
        for leaf, own in zip(leaves, counts, strict=True):
            decision = self._decision(leaf)
            low, high = decision.risk_ratio.ci_low, decision.risk_ratio.ci_high
            bought = own[:, self.tree.arms.index(decision.arm), 1]
            if not (low and high and bought.sum()):
                continue
            losing = bought[1:][high < _NEEDED].sum() / bought.sum()
            paying = bought[:-1][low > _NEEDED].sum() / bought.sum()
            if max(min(losing, 1 - losing) * (paying > 0), min(paying, 1 - paying)) >= _MANY:
                said.append(
                    f"Margins differ within {self._name(leaf)}: at its risk ratio, {paying:.0%} of "
                    f"the treated purchases would pay and {losing:.0%} would not. Make the cost or "
                    f'the margin a feature, and set effect="{PROFIT_PER_ROW.name}".'
                )
        return said

    def _splits(
        self, counter: RowCounter, rule: SplitRule
    ) -> Iterable[tuple[GrowingNode, Candidate]]:
        features, leaves = self.prepared.rows.features, self.growing.leaves(0)
        if not features:
            return []
        rule = replace(rule, options=rule.options.model_copy(update={"arms": "any"}))
        split_test, tried = (
            self.prepared.method.variance.split_test(counter, rule),
            every_feature(features, leaves),
        )
        found = next_splits(self.growing, leaves, features, tried, counter, rule, split_test)
        return [(leaf, split) for leaf, split in found if split.stands]

    def _departs(self, leaf: GrowingNode, gains: Array, variances: Array, best: Array) -> bool:
        """Return whether a child's own best choice clearly beats the segment's."""
        decision = self._decision(leaf)
        chosen = self.tree.arms.index(decision.arm) if decision.action == actions.TREAT else 0
        variances, sides = np.c_[np.zeros(2), variances], np.arange(2)
        errors = np.sqrt(variances[sides, best] + variances[:, chosen])
        return bool((gains[sides, best] - gains[:, chosen] > errors).any())

    def _index(self, leaf: GrowingNode) -> int:
        return self.growing.nodes(0).index(leaf)

    def _decision(self, leaf: GrowingNode) -> actions.Decision:
        return actions.decide(self.tree, self.tree.nodes[self._index(leaf)])

    def _name(self, leaf: GrowingNode) -> str:
        path = dict(self.tree.walk())[self._index(leaf)]
        return f"the rows with {rule_text(self.tree, path, short=True)}" if path else "all rows"

    def _choice(self, arm: int) -> str:
        if not arm:
            return "leave rows untreated"
        return f"give arm {self.tree.arms[arm]}" if len(self.tree.arms) > 2 else "treat"

    def _rule(self, split: Candidate) -> str:
        feature = self.tree.features[split.feature]
        left, seen = np.flatnonzero(~split.goes_right[: feature.size]), np.flatnonzero(split.rows)
        frozen = Split(feature.name, tuple(left.tolist()), tuple(seen.tolist()), 0.0, 1.0, 1.0)
        return rule_text(self.tree, ((frozen, True),), short=True)


def _money_terms(worth: Array, arms: int, block: Block) -> Terms:
    return block.weights, own_money(worth, arms, block)


def _break_even_bins(margins: list[Array], arms: int, block: Block) -> Array:
    """Return the bin of the risk ratio that each purchase would need to pay for its own arm."""
    full, treated = (own_money(own, arms, block) for own in margins)
    return _NEEDED.searchsorted(divide(full, treated, np.inf)).astype(np.uint8)
