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

# The reasons for undoing a split, as the model records them.
FAILS_TEST = "it fails its test under the adversary's scenario"
CHANGES_DIRECTION = "scenarios disagree on which side responds more"
NOT_CERTIFIED = "some assignment of discounts within the budget undoes it"
SAMPLED_ONLY = "it is not established: it survives the sampled scenarios, but not every assignment"


def reference_column(block: Block, tree: int = 0) -> Array:
    """Return each row's discount probability from the reference column; 0 for purchases."""
    return np.where(block.bought, 0.0, block["reference"] / SCORE_STEPS)


@dataclass(frozen=True)
class _Lookup:
    """Gives executors each row's score bin, and its discount probability under a scenario.

    `tables` is the broadcast pair of `ScoreBins.of_step` and the `Scenarios`.
    """

    tables: Shared
    gamma: float
    current: tuple[int, ...] = ()  # each tree's scenario

    def score_bin(self, block: Block) -> Array:
        return self.tables.value[0][block["score"]]

    def treated(self, block: Block, tree: int) -> Array:
        """Return each row's discount probability under the tree's scenario; 0 for purchases."""
        scenarios: Scenarios = self.tables.value[1]
        pull = scenarios.pull(self.gamma)[self.current[tree]]
        by_bin = (1 - pull) * scenarios.drawn[self.current[tree]] + pull * scenarios.drawn[0]
        assumed = np.where(block.bought, 0.0, by_bin[self.score_bin(block)])
        return assumed + pull * reference_column(block) if scenarios.by_column else assumed


class Adversary:
    """The robust tree's pruner: it undoes splits that the unknown discounts could explain.

    It also counts the grower's histograms, dividing unbought rows between the arms by a scenario.
    The main tree and each stability resample has a current scenario, within `gamma` of the
    reference.
    """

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
    def _search_scenarios(self) -> list[int]:
        """The index of the scenario under which each tree searches for its next splits."""
        # A certificate is measured from the reference, so its candidates are best sought there.
        return [self.scenarios.reference] * len(self.current) if self._certifies else self.current

    def certificate(self, node: GrowingNode) -> Certificate:
        """Return the certificate of the node's split: how wrong the reference may be."""
        assert node.split
        left, right = sides = self.sides(node)
        reference = self.scenarios.reference_share(left), self.scenarios.reference_share(right)
        return Certificate(node.split, self.rule.compare, sides, reference, self.root.unbought)

    def sides(self, node: GrowingNode) -> tuple[Observed, Observed]:
        """Return the observed counts of a checked split's two children, even if it was undone."""
        return self._sides[node.id]

    def tables(self, observed: Observed, gamma: Array | None = None) -> Cells:
        """Return a node's completed count table under each scenario, along a first axis."""
        shares = self.scenarios.shares(observed, self.gamma if gamma is None else gamma)
        return observed.completed(shares)

    def retest(self, node: GrowingNode, gamma: Array | None = None) -> Comparison:
        """Repeat the node's split test under each scenario, at the budget `gamma` if given."""
        left, right = self.sides(node)
        return self.rule.compare(self.tables(left, gamma), self.tables(right, gamma))

    def under_scenarios(self, counter: RowCounter, scenarios: Sequence[int]) -> RowCounter:
        """Return a counter that divides unbought rows between the arms by each tree's scenario."""
        return counter.treating(replace(self._lookup, current=tuple(scenarios)).treated)

    def already_observed(self, nodes: Sequence[int]) -> list[Observed] | None:
        """Return these nodes' observed counts from the search, or None if any is missing."""
        known = all(node in self._observed for node in nodes)
        return [self._observed[node] for node in nodes] if known else None

    def observe(self, counter: RowCounter, router: Router, nodes: Sequence[int]) -> list[Observed]:
        """Count each node's rows by score bin, in one pass."""
        counter = counter.treating(reference_column if self.scenarios.by_column else None)
        width = self.scenarios.drawn.shape[1]
        node_tables = counter.tables(router, nodes, self._lookup.score_bin, width)
        return [Observed.from_table(table, self.rule.equation) for table in node_tables]

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self.under_scenarios(self._counter, self._search_scenarios).histograms(
            router, nodes, features
        )

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        return self.under_scenarios(self._counter, self._search_scenarios).cluster_sums(
            router, linear, influences
        )

    def splits_to_undo(
        self, growing: GrowingTrees, fresh: list[GrowingNode]
    ) -> dict[GrowingNode, str]:
        """Move each tree to its worst scenario, and return the `fresh` splits that then fail.

        `fresh` are the nodes that were just split. The result maps each failing node to the reason.
        """
        if children := [child.id for node in fresh for child in node.children or ()]:
            observed = self.observe(self._counter, growing.router(), children)
            self._observed.update(zip(children, observed, strict=True))
        leaves = {root.tree: growing.leaves(root.tree) for root in growing.roots if root.children}
        all_leaves = [leaf for tree_leaves in leaves.values() for leaf in tree_leaves]
        counter = self.under_scenarios(self._counter, self._search_scenarios)
        design_effects = self.variance.design_effects(
            growing, counter, self.rule, self._table, all_leaves
        )
        for tree, tree_leaves in leaves.items():
            self.current[tree] = self._most_alike(tree_leaves, design_effects)
        objections = {node: self._objection(node) for node in fresh}
        return {node: reason for node, reason in objections.items() if reason}

    def _table(self, node: GrowingNode) -> Cells:
        return self.tables(self._observed[node.id])[self._search_scenarios[node.tree]]

    def _most_alike(
        self, leaves: list[GrowingNode], design_effects: dict[GrowingNode, DesignEffect]
    ) -> int:
        """Return the scenario within the budget with the smallest Cochran's Q across the leaves."""
        by_leaf = np.stack([self.tables(self._observed[leaf.id]) for leaf in leaves], axis=1)
        value, variance = self.rule.value(by_leaf[self.affordable])
        factors = [design_effects[leaf].factor[0] if design_effects else 1.0 for leaf in leaves]
        return int(self.affordable[cochran(Estimate(value, variance * factors)).q.argmin()])

    def _objection(self, node: GrowingNode) -> str | None:
        """Return the reason to undo the node's split, or None if it stands."""
        assert node.split and node.children
        left, right = node.children
        self._sides[node.id] = self._observed[left.id], self._observed[right.id]
        if not node.split.is_significant:
            return FAILS_WITH_CLUSTERS
        if not self._certifies:
            return self._sampled_objection(node)
        if self.certificate(node).breakdown_gamma() > self.gamma:
            return None
        return NOT_CERTIFIED if self._sampled_objection(node) else SAMPLED_ONLY

    def _sampled_objection(self, node: GrowingNode) -> str | None:
        """Return why the node's split fails under the sampled scenarios, or None if it survives."""
        assert node.split
        test, current = self.retest(node), self.current[node.tree]
        if not node.split.passes(test.q[current], test.gap[current]):
            return FAILS_TEST
        # Between two scenarios that disagree lies a mixture, also within the budget, with Q = 0.
        gaps = test.gap[self.affordable]
        if self.rule.options.same_direction and (gaps > 0).any() and (gaps < 0).any():
            return CHANGES_DIRECTION
        return None
