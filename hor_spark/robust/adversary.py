"""The adversary: it picks the scenario that makes the tree's leaves most alike.

The grower counts under the adversary's current scenario. After each level one more pass gives
the new leaves' unbought rows by score bin, and every scenario's tables follow from those by a
matrix product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.base import Block, Shared
from hor_spark.engine.histograms import Counter
from hor_spark.engine.staging import bought
from hor_spark.model.router import Router
from hor_spark.robust.observed import Observed
from hor_spark.robust.scenarios import ScoreBins
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.clusters import Spread
from hor_spark.stats.effects import Estimate
from hor_spark.stats.heterogeneity import cochran
from hor_spark.tree.clustering import FAILS_WITH_CLUSTERS, measure
from hor_spark.tree.growing import Grove, GrowingNode
from hor_spark.tree.rule import Comparison, SplitRule

FAILS_TEST = "it fails its test under the adversary's scenario"
CHANGES_DIRECTION = "scenarios disagree on which side responds more"


@dataclass(frozen=True)
class _Lookup:
    """The executors' view of the broadcast (score step → bin, scenario × bin) tables."""

    tables: Shared
    current: tuple[int, ...] = ()  # each tree's scenario

    def score_bin(self, block: Block) -> Array:
        return self.tables.value[0][block["score"]]

    def treated(self, block: Block, tree: int) -> Array:
        assumed = self.tables.value[1][self.current[tree]][self.score_bin(block)]
        return np.where(bought(block), 0.0, assumed)


class Adversary:
    """Every tree of a grove has its own current scenario, within one budget."""

    def __init__(
        self, counter: Counter, rule: SplitRule, root: Observed, bins: ScoreBins, scenarios: Array
    ) -> None:
        self.scenarios = scenarios
        self.rule = rule
        self.root = root
        self._counter = counter
        self._lookup = _Lookup(counter.blocks.share((bins.of_step, scenarios)))
        self._observed: dict[int, Observed] = {0: root}
        self._sides: dict[int, tuple[Observed, Observed]] = {}

        effect = rule.effect
        overall = effect.natural(rule.value(self.tables(root)).value) - effect.is_ratio
        self.reference = int(np.nan_to_num(np.abs(overall), nan=np.inf).argmin())
        self.distance = np.abs(scenarios - scenarios[self.reference]) @ bins.mass
        self.affordable = np.flatnonzero(self.distance <= rule.options.gamma)
        self.current = [self.reference] * (1 + rule.options.stability)

    def sides(self, node: GrowingNode) -> tuple[Observed, Observed]:
        """The children of a split that was reviewed, whether or not it stood."""
        return self._sides[node.id]

    def tables(self, observed: Observed) -> Cells:
        """A node's table under each scenario."""
        return observed.completed(observed.shares(self.scenarios))

    def retest(self, node: GrowingNode) -> Comparison:
        """A reviewed split's test under each scenario."""
        return self.rule.compare(*map(self.tables, self.sides(node)))

    def completing(self, counter: Counter) -> Counter:
        """The counter, with unbought rows divided between the arms by the current scenarios."""
        treated = replace(self._lookup, current=tuple(self.current)).treated
        return replace(counter, statistics=replace(counter.statistics, treated=treated))

    def observe(self, counter: Counter, router: Router, nodes: Sequence[int]) -> list[Observed]:
        found = counter.tables(router, nodes, self._lookup.score_bin, self.scenarios.shape[1])
        return [Observed.from_table(table, self.rule.effect) for table in found]

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self.completing(self._counter).histograms(router, nodes, features)

    def review(self, grove: Grove, fresh: list[GrowingNode]) -> dict[GrowingNode, str]:
        if children := [child.id for node in fresh for child in node.children or ()]:
            found = self.observe(self._counter, grove.router(), children)
            self._observed.update(zip(children, found, strict=True))
        leaves = {root.tree: grove.leaves(root.tree) for root in grove.roots if root.children}
        spreads = {}
        if self.rule.options.cluster:
            every = [leaf for own in leaves.values() for leaf in own]
            counter = self.completing(self._counter)
            spreads = measure(grove, counter, self.rule, self._table, fresh, every)
        for tree, own in leaves.items():
            self.current[tree] = self._most_alike(own, spreads)
        objections = {node: self._objection(node) for node in fresh}
        return {node: reason for node, reason in objections.items() if reason}

    def _table(self, node: GrowingNode) -> Cells:
        return self.tables(self._observed[node.id])[self.current[node.tree]]

    def _most_alike(self, leaves: list[GrowingNode], spreads: dict[GrowingNode, Spread]) -> int:
        """The scenario within the budget that has the smallest Q across the leaves."""
        by_leaf = np.stack([self.tables(self._observed[leaf.id]) for leaf in leaves], axis=1)
        value, variance = self.rule.value(by_leaf[self.affordable])
        factors = [spreads[leaf].factor[0] if spreads else 1.0 for leaf in leaves]
        return int(self.affordable[cochran(Estimate(value, variance * factors)).q.argmin()])

    def _objection(self, node: GrowingNode) -> str | None:
        assert node.split and node.children
        left, right = node.children
        self._sides[node.id] = self._observed[left.id], self._observed[right.id]
        if not node.split.passes(node.split.q, node.split.min_gap):
            return FAILS_WITH_CLUSTERS
        test, current = self.retest(node), self.current[node.tree]
        if not node.split.passes(test.q[current], test.gap[current]):
            return FAILS_TEST
        # Between two scenarios that disagree lies a mixture, also within the budget, with Q = 0.
        gaps = test.gap[self.affordable]
        if self.rule.options.same_direction and (gaps > 0).any() and (gaps < 0).any():
            return CHANGES_DIRECTION
        return None
