"""What a robust fit can say: a range for each segment, and a verdict for each split."""

import numpy as np

from hor_spark.engine.histograms import Counter
from hor_spark.model.tree import ArmEffect, Interval, Range, Verdict
from hor_spark.robust.adversary import Adversary
from hor_spark.robust.certificate import breakdown_gamma
from hor_spark.stats.cells import Cells
from hor_spark.stats.clusters import Spread
from hor_spark.tree.clustering import measure
from hor_spark.tree.freezing import arm_effects, bounds, finite
from hor_spark.tree.growing import Grove, GrowingNode, summed_up

_SHARES = 257


class UnknownTreatment:
    def __init__(self, adversary: Adversary, grove: Grove, counter: Counter) -> None:
        """`counter` counts the rows that ranges come from."""
        self.adversary = adversary
        leaves = grove.leaves(0)
        found = adversary.observe(counter, grove.router(), [leaf.id for leaf in leaves])
        self._observed = summed_up(grove, dict(zip(leaves, found, strict=True)))
        self._spreads = {}
        if adversary.rule.options.cluster:
            completing, nodes = adversary.completing(counter), grove.nodes(0)
            self._spreads = measure(grove, completing, adversary.rule, self._worst, [], nodes)

    def _worst(self, node: GrowingNode) -> Cells:
        return self.adversary.tables(self._observed[node])[self.adversary.current[0]]

    def cells(self, node: GrowingNode) -> Cells:
        return self._observed[node].completed(0.0)

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        adversary, observed, spread = self.adversary, self._observed[node], self._spreads.get(node)
        (worst,) = arm_effects(adversary.rule.effect, ("0", "1"), self._worst(node), spread)
        # Discounts never hurt, so unbought rows had at most the purchases' share of them. They
        # may have had none, which leaves the effect without an upper bound.
        low = None
        if observed.bought_by_arm.any():
            shares = np.linspace(0, observed.discount_rate, _SHARES)
            low, _ = self._envelope(observed.completed(shares), spread)
        sampled = self._envelope(adversary.tables(observed), spread)
        found = Range(low, None, *sampled, worst.interval)
        return (ArmEffect("1", Interval(), found, few_clusters=worst.few_clusters),)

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
            worst_p_adjusted=float(np.exp(split.log_p(worst_q))),
        )

    def _envelope(self, tables: Cells, spread: Spread | None) -> tuple[float | None, float | None]:
        """The lowest and highest end of these tables' intervals."""
        _, low, high = bounds(self.adversary.rule.effect, tables, spread)
        return finite(np.fmin.reduce(low, axis=None)), finite(np.fmax.reduce(high, axis=None))
