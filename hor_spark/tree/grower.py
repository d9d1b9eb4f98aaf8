"""The one grower. It is the paper's Algorithm 1, from depth 0:

    for each depth:
        for each leaf at that depth:
            find the split with the largest Q, and make it if it passes its test
        let the adversary choose a scenario, and undo the splits that now fail

With clusters, a judge retests each feature's best split before one is made. Without an adversary
it is the plain HOR tree. With many trees, and a few features for each node,
it is the forest. It sees count tables only, never rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.router import Router
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import FAILS_WITH_CLUSTERS, Candidate, SplitRule
from hor_spark.tree.splitter import best_splits


class Counts(Protocol):
    """Where count tables come from. Each call is a pass over the rows."""

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        """Yield tables [node, j, bin, *cell] for `features[node, j]`, in batches of nodes."""


class Pruner(Protocol):
    def splits_to_undo(
        self, growing: GrowingTrees, fresh: list[GrowingNode]
    ) -> dict[GrowingNode, str]:
        """Return which of the nodes just split must be undone, and why."""


class SplitTest(Protocol):
    def choose(
        self, router: Router, candidates: dict[GrowingNode, list[Candidate]]
    ) -> dict[GrowingNode, Candidate]:
        """Return each node's best split under a stricter test, whether it passes that or not."""


def grow(
    features: Sequence[Feature],
    counts: Counts,
    rule: SplitRule,
    adversary: Pruner | None = None,
    trees: int = 1,
    per_node: int | None = None,
    split_test: SplitTest | None = None,
    on_level: Callable[[Router, list[GrowingNode]], None] | None = None,
) -> GrowingTrees:
    """Return the grown trees. Each node tries `per_node` random features, or all of them.

    A `split_test` picks among the features' best splits. Without one, the best of all is made.
    `on_level` hears of each level's nodes before they are counted.
    """
    growing = GrowingTrees(max((feature.size for feature in features), default=1), trees)
    generator = np.random.default_rng(rule.options.seed)
    level = growing.roots
    for depth in range(rule.options.max_depth if features else 0):
        with step(f"Growing level {depth + 1}"):
            if on_level:
                on_level(growing.router(), level)
            tried = every_feature(features, level)
            if per_node:
                tried = np.sort(generator.permuted(tried, axis=1)[:, :per_node], axis=1)
            for leaf, split in next_splits(
                growing, level, features, tried, counts, rule, split_test
            ):
                growing.split(leaf, split)
            fresh = [node for node in level if node.children]
            failed = {
                n: FAILS_WITH_CLUSTERS
                for n in fresh
                if split_test and n.split and not n.split.stands
            }
            for node, reason in (
                adversary.splits_to_undo(growing, fresh) if adversary else failed
            ).items():
                growing.undo(node, reason)
        level = [child for node in level for child in node.children or ()]
        if not level:
            # In the paper's loop the adversary has one more move, against the leaves that remain.
            if adversary and fresh and depth + 1 < rule.options.max_depth:
                adversary.splits_to_undo(growing, [])
            break
    return growing


def every_feature(features: Sequence[Feature], level: list[GrowingNode]) -> Array:
    """Return the features to try [node, j], where each node tries them all."""
    return np.tile(np.arange(len(features), dtype=np.int32), (len(level), 1))


def next_splits(
    growing: GrowingTrees,
    level: list[GrowingNode],
    features: Sequence[Feature],
    tried: Array,
    counts: Counts,
    rule: SplitRule,
    split_test: SplitTest | None,
) -> list[tuple[GrowingNode, Candidate]]:
    """Return the best split of each of these leaves that has one. A judge's may fail its test."""
    ordered = np.array([feature.ordered for feature in features])
    found: list[list[Candidate]] = []
    most = tried.shape[1] + 1 if split_test else 1
    for histogram in counts.histograms(growing.router(), [leaf.id for leaf in level], tried):
        batch = slice(len(found), len(found) + len(histogram))
        for leaf, by_feature in zip(level[batch], histogram, strict=True):
            if leaf.cells is None:
                leaf.cells = by_feature[0].sum(axis=0)
            if leaf.id == 0 and len(by_feature) == len(features):
                growing.root_counts = by_feature[..., tables.COUNT].copy()
        all_rows = tables.rows(np.array([growing.roots[leaf.tree].cells for leaf in level[batch]]))
        found += best_splits(histogram, tried[batch], ordered, rule, all_rows, most)
    by_leaf = {leaf: splits for leaf, splits in zip(level, found, strict=True) if splits}
    if split_test:
        return list(split_test.choose(growing.router(), by_leaf).items())
    return [(leaf, splits[0]) for leaf, splits in by_leaf.items()]
