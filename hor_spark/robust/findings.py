"""What a robust fit can say: a range for each segment, and a verdict for each split."""

from dataclasses import dataclass

import numpy as np

from hor_spark.model.tree import ArmEffect, Interval, Range, Verdict
from hor_spark.robust.adversary import Adversary
from hor_spark.robust.certificate import breakdown_gamma
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.freezing import finite, intervals
from hor_spark.tree.growing import GrowingNode

_SHARES = 257


@dataclass(frozen=True)
class UnknownTreatment:
    adversary: Adversary

    def cells(self, node: GrowingNode) -> Cells:
        return self.adversary.observed(node).completed(0.0)

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        adversary, observed = self.adversary, self.adversary.observed(node)
        effect = adversary.rule.effect
        scenarios = adversary.tables(observed)
        (worst,) = intervals(effect, effect.estimate(scenarios[adversary.current]))
        # Discounts never hurt, so unbought rows had at most the purchases' share of them. They
        # may have had none, which leaves the odds ratio without an upper bound.
        low = None
        if observed.purchases:
            shares = np.linspace(0, observed.discounted / observed.purchases, _SHARES)
            low, _ = self._envelope(observed.completed(shares))
        found = Range(low, None, *self._envelope(scenarios), worst)
        return (ArmEffect("1", Interval(), found),)

    def verdict(self, node: GrowingNode) -> Verdict:
        adversary, split = self.adversary, node.split
        assert split
        left, right = adversary.sides(node)
        reference = adversary.scenarios[adversary.reference]
        breakdown = breakdown_gamma(
            split,
            adversary.rule.compare,
            (left, right),
            (float(left.shares(reference)), float(right.shares(reference))),
            adversary.root.unbought,
        )
        certified = breakdown > adversary.rule.options.gamma
        worst_q = float(np.nan_to_num(adversary.retest(node).q[adversary.affordable]).min())
        return Verdict(
            verdict="undone" if node.undone_because else "certified" if certified else "sampled",
            breakdown_gamma=breakdown,
            worst_q=worst_q,
            worst_p_adjusted=float(np.exp(split.correction.log_p(worst_q))),
        )

    def _envelope(self, tables: Cells) -> tuple[float | None, float | None]:
        """The lowest and highest end of these tables' intervals."""
        effect = self.adversary.rule.effect
        low, high = effect.estimate(tables).interval()
        ends: Array = np.array([np.fmin.reduce(low, axis=None), np.fmax.reduce(high, axis=None)])
        lowest, highest = effect.natural(np.minimum(ends, 700))
        return finite(lowest), finite(highest)
