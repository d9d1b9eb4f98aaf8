"""Confirming splits and widening intervals where rows share clusters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums, NodeForms, SplitForms, Spread
from hor_spark.tree.grove import Grove, GrowingNode
from hor_spark.tree.rule import SplitRule

FAILS_WITH_CLUSTERS = "it fails its test once rows of one cluster are not taken as independent"


class ClusterCounts(Protocol):
    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], forms: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]: ...


def measure(
    grove: Grove,
    counts: ClusterCounts,
    rule: SplitRule,
    cells: Callable[[GrowingNode], Cells],
    splits: Sequence[GrowingNode],
    nodes: Sequence[GrowingNode],
) -> dict[GrowingNode, Spread]:
    """One pass: give the `splits` their clustered tests, and return the `nodes`' spreads."""
    tests, targets = [], []
    for node in splits:
        assert node.children
        sides = cells(node.children[0]), cells(node.children[1])
        tests.append(SplitForms(rule.effect, sides, *rule.contrast(*sides)))
        targets.append({c.id: f for c, f in zip(node.children, tests[-1].forms, strict=True)})
    intervals = [NodeForms.of_effects(rule.effect, cells(node)) for node in nodes]
    targets += [{node.id: own.forms} for node, own in zip(nodes, intervals, strict=True)]
    if not targets:
        return {}
    sums = iter(counts.cluster_sums(grove.router(), rule.effect.linear, targets))
    for node, test in zip(splits, tests, strict=True):
        assert node.split
        wald, guarded = test.tests(next(sums))
        node.split = replace(
            node.split.by_cut_alone(),  # categories differ in their design effects
            clustered_q=min(wald, 1e300),
            inflation=max(node.split.q / max(guarded, 1e-12), 1.0),
        )
    return {node: own.spread(next(sums)) for node, own in zip(nodes, intervals, strict=True)}


def undo_unconfirmed(grove: Grove) -> None:
    """Without an adversary nothing depends on the order, so one pass can confirm all levels."""
    for node in grove.nodes():
        if node.split and not node.split.passes(node.split.q, node.split.min_gap):
            grove.undo(node, FAILS_WITH_CLUSTERS)
