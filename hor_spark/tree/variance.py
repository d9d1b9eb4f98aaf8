"""The interface for variances: rows are either independent, or correlated within clusters.

Histograms always give the variances for independent rows. A `Variance` corrects them, by a design
effect: the ratio of the true variance to the variance for independent rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.clusters import DesignEffect, NodeInfluence, SplitInfluence
from hor_spark.stats.equation import Equation
from hor_spark.tree.cluster_test import ClusterCounts, ClusterRobustTest
from hor_spark.tree.grower import SplitTest
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import SplitRule

# A node without a design effect keeps its intervals for independent rows.
DesignEffects = dict[GrowingNode, DesignEffect]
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

    # The cluster columns. Holdouts, bootstraps and folds draw whole clusters, or single rows if
    # there are no such columns.
    units: tuple[str, ...]

    @abstractmethod
    def assumption(self) -> str:
        """Return a sentence for reports, which states what the intervals assume about rows."""

    def split_test(self, counts: ClusterCounts, rule: SplitRule) -> SplitTest | None:
        """Return the test that chooses a node's split, or None if the histograms' test is valid."""
        return None

    @abstractmethod
    def design_effects(
        self,
        growing: GrowingTrees,
        counts: ClusterCounts,
        rule: SplitRule,
        cells: Tables,
        nodes: Sequence[GrowingNode] | None = None,
    ) -> DesignEffects:
        """Return the design effects of `nodes`, by default of all nodes of the first tree.

        `cells` gives a node's count table.
        """

    @abstractmethod
    def compare(
        self, groups: TwoGroups, counts: ClusterCounts, equation: Equation
    ) -> tuple[float, Sequence[DesignEffect | None]]:
        """Return the cluster-robust Q of the two groups' gap, and each group's design effect.

        The Q is an upper limit for the caller's own test. It is infinite for independent rows.
        """

    @abstractmethod
    def design_effect_of_groups(
        self,
        router: Router,
        groups: Sequence[Sequence[int]],
        influences: NodeInfluence,
        counts: ClusterCounts,
        equation: Equation,
    ) -> DesignEffect | None:
        """Return the design effect of estimates that combine several groups of leaves.

        `groups` lists each group's leaves, and `influences` has an influence function per group.
        """

    def design_effects_of_nodes(
        self, router: Router, cells: Mapping[int, Cells], counts: ClusterCounts, equation: Equation
    ) -> dict[int, DesignEffect]:
        """Return the design effect of each node in `cells`, which maps node ids to count tables."""
        return self.design_effects_under(router, cells, counts, [equation])[0]

    @abstractmethod
    def design_effects_under(
        self,
        router: Router,
        cells: Mapping[int, Cells],
        counts: ClusterCounts,
        equations: Sequence[Equation],
    ) -> list[dict[int, DesignEffect]]:
        """Return the same for each of several equations, which have the same linear sums."""


class Independent(Variance):
    """Rows are independent. The histograms' variances are right, so no method takes a pass."""

    units = ()

    def assumption(self) -> str:
        return "Records are taken as independent."

    def design_effects(self, *_: object, **__: object) -> DesignEffects:
        return {}

    def compare(self, *_: object, **__: object) -> tuple[float, Sequence[DesignEffect | None]]:
        return np.inf, (None, None)

    def design_effect_of_groups(self, *_: object, **__: object) -> None:
        return None

    def design_effects_under(
        self, router: object, cells: object, counts: object, equations: Sequence[Equation]
    ) -> list[dict[int, DesignEffect]]:
        return [{} for _ in equations]


@dataclass(frozen=True)
class Clustered(Variance):
    """Rows that share a value of one of the `units` may be related in any way."""

    units: tuple[str, ...]

    def assumption(self) -> str:
        return f"Records may be related if they share their {' or '.join(self.units)}."

    def split_test(self, counts: ClusterCounts, rule: SplitRule) -> SplitTest | None:
        return ClusterRobustTest(counts, rule)

    def design_effects(
        self,
        growing: GrowingTrees,
        counts: ClusterCounts,
        rule: SplitRule,
        cells: Tables,
        nodes: Sequence[GrowingNode] | None = None,
    ) -> DesignEffects:
        nodes = growing.nodes(0) if nodes is None else nodes
        if not nodes:
            return {}
        tables = {node.id: cells(node) for node in nodes}
        by_id = self.design_effects_of_nodes(growing.router(), tables, counts, rule.equation)
        return {node: by_id[node.id] for node in nodes}

    def compare(
        self, groups: TwoGroups, counts: ClusterCounts, equation: Equation
    ) -> tuple[float, Sequence[DesignEffect | None]]:
        treated_arms = equation.support(groups.cells[0]).shape[-1] - 1
        pick = np.eye(treated_arms)[groups.arm : groups.arm + 1]
        test = SplitInfluence(equation, groups.cells, (pick, -pick), groups.gap)
        group_influences = [NodeInfluence.of_effects(equation, cells) for cells in groups.cells]
        targets = [dict(zip(groups.leaves, test.influences, strict=True))]
        targets += [
            {leaf: node_influence.influences}
            for leaf, node_influence in zip(groups.leaves, group_influences, strict=True)
        ]
        tested, *sums = counts.cluster_sums(groups.router, equation.linear, targets)
        design_effects = [
            node_influence.design_effect(group_sums)
            for node_influence, group_sums in zip(group_influences, sums, strict=True)
        ]
        return test.tests(tested)[1], design_effects

    def design_effect_of_groups(
        self,
        router: Router,
        groups: Sequence[Sequence[int]],
        influences: NodeInfluence,
        counts: ClusterCounts,
        equation: Equation,
    ) -> DesignEffect:
        pairs = zip(groups, influences.influences, strict=True)
        target = {leaf: influence for group, influence in pairs for leaf in group}
        (sums,) = counts.cluster_sums(router, equation.linear, [target])
        return influences.design_effect(sums)

    def design_effects_under(
        self,
        router: Router,
        cells: Mapping[int, Cells],
        counts: ClusterCounts,
        equations: Sequence[Equation],
    ) -> list[dict[int, DesignEffect]]:
        by_equation = [
            {
                node: NodeInfluence.of_effects(equation.fitted_to(table), table)
                for node, table in cells.items()
            }
            for equation in equations
        ]
        targets = [{node: own.influences} for each in by_equation for node, own in each.items()]
        sums = iter(counts.cluster_sums(router, equations[0].linear, targets))
        return [
            {node: own.design_effect(next(sums)) for node, own in each.items()}
            for each in by_equation
        ]


def variance_for(cluster: Sequence[str]) -> Variance:
    """Return the variance for rows that are clustered by these columns, if by any."""
    return Clustered(tuple(cluster)) if cluster else Independent()
