"""The adversary: it picks the scenario that makes the tree's leaves most alike.

The grower counts under the adversary's current scenario. After each level one more pass gives
the new leaves' unbought rows by score bin, and every scenario's tables follow from those by a
matrix product.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.designs.ambiguous.certificate import Certificate
from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.designs.ambiguous.scenarios import Scenarios, ScoreBins
from hor_spark.engine.base import Shared
from hor_spark.engine.block import SCORE_STEPS, Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums, DesignEffect
from hor_spark.stats.equation import Estimate
from hor_spark.stats.heterogeneity import cochran
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import FAILS_WITH_CLUSTERS, Comparison, SplitRule
from hor_spark.tree.variance import Variance

FAILS_TEST = "it fails its test under the adversary's scenario"
CHANGES_DIRECTION = "scenarios disagree on which side responds more"
NOT_CERTIFIED = "some assignment of discounts within the budget undoes it"


def reference_column(block: Block, tree: int = 0) -> Array:
    return np.where(block.bought, 0.0, block["reference"] / SCORE_STEPS)


@dataclass(frozen=True)
class _Lookup:
    """The executors' view of the broadcast tables: score step → bin, and the scenarios."""

    tables: Shared
    gamma: float
    current: tuple[int, ...] = ()  # each tree's scenario

    def score_bin(self, block: Block) -> Array:
        return self.tables.value[0][block["score"]]

    def treated(self, block: Block, tree: int) -> Array:
        scenarios: Scenarios = self.tables.value[1]
        pull = scenarios.pull(self.gamma)[self.current[tree]]
        by_bin = (1 - pull) * scenarios.drawn[self.current[tree]] + pull * scenarios.drawn[0]
        assumed = np.where(block.bought, 0.0, by_bin[self.score_bin(block)])
        return assumed + pull * reference_column(block) if scenarios.by_column else assumed


class Adversary:
    """Every tree of a grove has its own current scenario, within one budget."""

    def __init__(
        self,
        counter: RowCounter,
        rule: SplitRule,
        variance: Variance,
        root: Observed,
        bins: ScoreBins,
        scenarios: Scenarios,
    ) -> None:
        self.scenarios = scenarios
        self.rule = rule
        self.variance = variance
        self.root = root
        self.gamma = rule.options.gamma
        self.affordable = np.flatnonzero(scenarios.affordable(self.gamma))
        self.current = [scenarios.reference] * (1 + rule.options.stability)
        self._certifies = rule.options.adversary == "certified"
        self._counter = counter
        self._lookup = _Lookup(counter.blocks.share((bins.of_step, scenarios)), self.gamma)
        self._observed: dict[int, Observed] = {0: root}
        self._sides: dict[int, tuple[Observed, Observed]] = {}

    @property
    def _growing(self) -> list[int]:
        """The scenario that each tree's next splits are sought under."""
        # A certificate is measured from the reference, so its candidates are best sought there.
        return [self.scenarios.reference] * len(self.current) if self._certifies else self.current

    def certificate(self, node: GrowingNode) -> Certificate:
        assert node.split
        left, right = sides = self.sides(node)
        reference = self.scenarios.reference_share(left), self.scenarios.reference_share(right)
        return Certificate(node.split, self.rule.compare, sides, reference, self.root.unbought)

    def sides(self, node: GrowingNode) -> tuple[Observed, Observed]:
        """Return the children of a split that was reviewed, whether or not it stood."""
        return self._sides[node.id]

    def tables(self, observed: Observed, gamma: Array | None = None) -> Cells:
        """Return a node's table under each scenario."""
        shares = self.scenarios.shares(observed, self.gamma if gamma is None else gamma)
        return observed.completed(shares)

    def retest(self, node: GrowingNode, gamma: Array | None = None) -> Comparison:
        """Return a reviewed split's test under each scenario."""
        left, right = self.sides(node)
        return self.rule.compare(self.tables(left, gamma), self.tables(right, gamma))

    def under_scenarios(self, counter: RowCounter, scenarios: Sequence[int]) -> RowCounter:
        """Return a counter that divides unbought rows between the arms by each tree's scenario."""
        return counter.treating(replace(self._lookup, current=tuple(scenarios)).treated)

    def already_observed(self, nodes: Sequence[int]) -> list[Observed] | None:
        known = all(node in self._observed for node in nodes)
        return [self._observed[node] for node in nodes] if known else None

    def observe(self, counter: RowCounter, router: Router, nodes: Sequence[int]) -> list[Observed]:
        counter = counter.treating(reference_column if self.scenarios.by_column else None)
        width = self.scenarios.drawn.shape[1]
        found = counter.tables(router, nodes, self._lookup.score_bin, width)
        return [Observed.from_table(table, self.rule.equation) for table in found]

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self.under_scenarios(self._counter, self._growing).histograms(
            router, nodes, features
        )

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        return self.under_scenarios(self._counter, self._growing).cluster_sums(
            router, linear, influences
        )

    def splits_to_undo(
        self, growing: GrowingTrees, fresh: list[GrowingNode]
    ) -> dict[GrowingNode, str]:
        if children := [child.id for node in fresh for child in node.children or ()]:
            found = self.observe(self._counter, growing.router(), children)
            self._observed.update(zip(children, found, strict=True))
        leaves = {root.tree: growing.leaves(root.tree) for root in growing.roots if root.children}
        every = [leaf for own in leaves.values() for leaf in own]
        counter = self.under_scenarios(self._counter, self._growing)
        design_effects = self.variance.design_effects(
            growing, counter, self.rule, self._table, every
        )
        for tree, own in leaves.items():
            self.current[tree] = self._most_alike(own, design_effects)
        objections = {node: self._objection(node) for node in fresh}
        return {node: reason for node, reason in objections.items() if reason}

    def _table(self, node: GrowingNode) -> Cells:
        return self.tables(self._observed[node.id])[self._growing[node.tree]]

    def _most_alike(
        self, leaves: list[GrowingNode], design_effects: dict[GrowingNode, DesignEffect]
    ) -> int:
        """Return the scenario within the budget that has the smallest Q across the leaves."""
        by_leaf = np.stack([self.tables(self._observed[leaf.id]) for leaf in leaves], axis=1)
        value, variance = self.rule.value(by_leaf[self.affordable])
        factors = [design_effects[leaf].factor[0] if design_effects else 1.0 for leaf in leaves]
        return int(self.affordable[cochran(Estimate(value, variance * factors)).q.argmin()])

    def _objection(self, node: GrowingNode) -> str | None:
        assert node.split and node.children
        left, right = node.children
        self._sides[node.id] = self._observed[left.id], self._observed[right.id]
        if not node.split.stands:
            return FAILS_WITH_CLUSTERS
        if self._certifies:
            return None if self.certificate(node).breakdown_gamma() > self.gamma else NOT_CERTIFIED
        test, current = self.retest(node), self.current[node.tree]
        if not node.split.passes(test.q[current], test.gap[current]):
            return FAILS_TEST
        # Between two scenarios that disagree lies a mixture, also within the budget, with Q = 0.
        gaps = test.gap[self.affordable]
        if self.rule.options.same_direction and (gaps > 0).any() and (gaps < 0).any():
            return CHANGES_DIRECTION
        return None
