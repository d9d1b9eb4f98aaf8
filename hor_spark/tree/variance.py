"""The seam for variances: rows are independent, or related within their clusters.

Histograms always give the variances of independent rows. A `Variance` says what becomes of those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.clusters import NodeForms, SplitForms, Spread
from hor_spark.stats.effects.base import Effect
from hor_spark.tree.cluster_search import ClusterCounts, ClusterJudge
from hor_spark.tree.grove import Grove, GrowingNode
from hor_spark.tree.grower import Judge
from hor_spark.tree.rule import SplitRule

Spreads = dict[GrowingNode, Spread]  # a node without one keeps its intervals as they are
Tables = Callable[[GrowingNode], Cells]


class TwoGroups(NamedTuple):
    """Two leaves of a router, whose effects of one treated arm are compared."""

    router: Router
    leaves: tuple[int, int]
    cells: tuple[Cells, Cells]
    arm: int  # its place among the treated arms
    gap: Array  # [1]: the first group's effect less the second's


class Variance(ABC):
    """How rows depend on each other. Each method takes at most one pass over them."""

    # The columns whose values a holdout, a bootstrap or a fold takes whole. Without any, rows are.
    units: tuple[str, ...]

    @abstractmethod
    def assumption(self) -> str:
        """Return what the intervals rest on, as a sentence."""

    def judge(self, counts: ClusterCounts, rule: SplitRule) -> Judge | None:
        """Return what chooses among a node's splits, unless their histograms' own test does."""
        return None

    @abstractmethod
    def spreads(
        self,
        grove: Grove,
        counts: ClusterCounts,
        rule: SplitRule,
        cells: Tables,
        nodes: Sequence[GrowingNode] | None = None,
    ) -> Spreads:
        """Return the spreads of these nodes' effects, or by default of the first tree's."""

    @abstractmethod
    def compare(
        self, groups: TwoGroups, counts: ClusterCounts, effect: Effect
    ) -> tuple[float, Sequence[Spread | None]]:
        """Return the largest Q that the two groups' gap may claim, and their spreads."""

    @abstractmethod
    def of_figures(
        self,
        router: Router,
        groups: Sequence[Sequence[int]],
        forms: NodeForms,
        counts: ClusterCounts,
        effect: Effect,
    ) -> Spread | None:
        """Return the spread of figures that are made of several groups of leaves."""

    @abstractmethod
    def of_nodes(
        self, router: Router, cells: Mapping[int, Cells], counts: ClusterCounts, effect: Effect
    ) -> dict[int, Spread]:
        """Return the spreads of the effects in a router's nodes that have these tables."""


class Independent(Variance):
    """The histograms' variances stand, so nothing takes a pass."""

    units = ()

    def assumption(self) -> str:
        return "Rows are taken as independent."

    def spreads(self, *_: object, **__: object) -> Spreads:
        return {}

    def compare(self, *_: object, **__: object) -> tuple[float, Sequence[Spread | None]]:
        return np.inf, (None, None)

    def of_figures(self, *_: object, **__: object) -> None:
        return None

    def of_nodes(self, *_: object, **__: object) -> dict[int, Spread]:
        return {}


@dataclass(frozen=True)
class Clustered(Variance):
    """Rows that share a value of one of the `units` may be related in any way."""

    units: tuple[str, ...]

    def assumption(self) -> str:
        return f"Rows may be related if they share their {' or '.join(self.units)}."

    def judge(self, counts: ClusterCounts, rule: SplitRule) -> Judge | None:
        return ClusterJudge(counts, rule)

    def spreads(
        self,
        grove: Grove,
        counts: ClusterCounts,
        rule: SplitRule,
        cells: Tables,
        nodes: Sequence[GrowingNode] | None = None,
    ) -> Spreads:
        nodes = grove.nodes(0) if nodes is None else nodes
        if not nodes:
            return {}
        tables = {node.id: cells(node) for node in nodes}
        by_id = self.of_nodes(grove.router(), tables, counts, rule.effect)
        return {node: by_id[node.id] for node in nodes}

    def compare(
        self, groups: TwoGroups, counts: ClusterCounts, effect: Effect
    ) -> tuple[float, Sequence[Spread | None]]:
        treated_arms = effect.filled(groups.cells[0]).shape[-1] - 1
        pick = np.eye(treated_arms)[groups.arm : groups.arm + 1]
        test = SplitForms(effect, groups.cells, (pick, -pick), groups.gap)
        intervals = [NodeForms.of_effects(effect, cells) for cells in groups.cells]
        targets = [dict(zip(groups.leaves, test.forms, strict=True))]
        targets += [{leaf: own.forms} for leaf, own in zip(groups.leaves, intervals, strict=True)]
        tested, *sums = counts.cluster_sums(groups.router, effect.linear, targets)
        spreads = [own.spread(found) for own, found in zip(intervals, sums, strict=True)]
        return test.tests(tested)[1], spreads

    def of_figures(
        self,
        router: Router,
        groups: Sequence[Sequence[int]],
        forms: NodeForms,
        counts: ClusterCounts,
        effect: Effect,
    ) -> Spread:
        pairs = zip(groups, forms.forms, strict=True)
        target = {leaf: form for group, form in pairs for leaf in group}
        (sums,) = counts.cluster_sums(router, effect.linear, [target])
        return forms.spread(sums)

    def of_nodes(
        self, router: Router, cells: Mapping[int, Cells], counts: ClusterCounts, effect: Effect
    ) -> dict[int, Spread]:
        forms = {node: NodeForms.of_effects(effect, own) for node, own in cells.items()}
        targets = [{node: own.forms} for node, own in forms.items()]
        sums = counts.cluster_sums(router, effect.linear, targets)
        return {node: forms[node].spread(own) for node, own in zip(forms, sums, strict=True)}
