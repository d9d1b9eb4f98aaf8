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
from hor_spark.stats.heterogeneity import cochran
from hor_spark.tree.growing import GrowingNode, GrowingTree
from hor_spark.tree.rule import Comparison, SplitRule

FAILS_TEST = "it fails its test under the adversary's scenario"
CHANGES_DIRECTION = "scenarios disagree on which side responds more"


@dataclass(frozen=True)
class _Lookup:
    """The executors' view of the broadcast (score step → bin, scenario × bin) tables."""

    tables: Shared
    scenario: int = 0

    def score_bin(self, block: Block) -> Array:
        return self.tables.value[0][block["score"]]

    def treated(self, block: Block) -> Array:
        assumed = self.tables.value[1][self.scenario][self.score_bin(block)]
        return np.where(bought(block), 0.0, assumed)


class Adversary:
    def __init__(
        self, counter: Counter, rule: SplitRule, root: Observed, bins: ScoreBins, scenarios: Array
    ) -> None:
        self.scenarios = scenarios
        self.rule = rule
        self.root = root
        self._counter = counter
        self._lookup = _Lookup(counter.blocks.share((bins.of_step, scenarios)))
        self._observed = {0: root}

        overall = rule.effect.natural(rule.value(self.tables(root)).value)
        self.reference = int(np.nan_to_num(np.abs(1 - overall), nan=np.inf).argmin())
        self.distance = np.abs(scenarios - scenarios[self.reference]) @ bins.mass
        self.affordable = np.flatnonzero(self.distance <= rule.options.gamma)
        self.current = self.reference
        self._sides: dict[int, tuple[Observed, Observed]] = {}

    def observed(self, node: GrowingNode) -> Observed:
        return self._observed[node.id]

    def sides(self, node: GrowingNode) -> tuple[Observed, Observed]:
        """The children of a split that was reviewed, whether or not it stood."""
        return self._sides[node.id]

    def tables(self, observed: Observed) -> Cells:
        """A node's table under each scenario."""
        return observed.completed(observed.shares(self.scenarios))

    def retest(self, node: GrowingNode) -> Comparison:
        """A reviewed split's test under each scenario."""
        return self.rule.compare(*map(self.tables, self.sides(node)))

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        treated = replace(self._lookup, scenario=self.current).treated
        statistics = replace(self._counter.statistics, treated=treated)
        return replace(self._counter, statistics=statistics).histograms(router, nodes, features)

    def review(self, tree: GrowingTree, fresh: list[GrowingNode]) -> dict[GrowingNode, str]:
        self._observe(tree, fresh)
        leaves = tree.leaves()
        if len(leaves) > 1:
            by_leaf = np.stack([self.tables(self.observed(leaf)) for leaf in leaves], axis=1)
            q = cochran(self.rule.value(by_leaf[self.affordable])).q
            self.current = int(self.affordable[q.argmin()])
        objections = {node: self._objection(node) for node in fresh}
        return {node: reason for node, reason in objections.items() if reason}

    def _observe(self, tree: GrowingTree, fresh: list[GrowingNode]) -> None:
        children = [child.id for node in fresh for child in node.children or ()]
        if children:
            width = self.scenarios.shape[1]
            found = self._counter.tables(tree.router(), children, self._lookup.score_bin, width)
            self._observed.update(zip(children, map(Observed.from_table, found), strict=True))

    def _objection(self, node: GrowingNode) -> str | None:
        assert node.split and node.children
        self._sides[node.id] = self.observed(node.children[0]), self.observed(node.children[1])
        test = self.retest(node)
        if not node.split.passes(test.q[self.current], test.gap[self.current]):
            return FAILS_TEST
        # Between two scenarios that disagree lies a mixture, also within the budget, with Q = 0.
        gaps = test.gap[self.affordable]
        if self.rule.options.same_direction and (gaps > 0).any() and (gaps < 0).any():
            return CHANGES_DIRECTION
        return None
