"""Grows every kind of tree, level by level. This is the paper's Algorithm 1, from depth 0:

    for each depth:
        for each leaf at that depth:
            find the split with the largest Q, and make it if it passes its test
        let the pruner (the paper's adversary) choose a scenario, and undo the splits that now fail

With clusters, a cluster-robust test rechecks each feature's best split before one is made. Without
a pruner, the result is the plain HOR tree. With many trees, and a few random features for each
node, it is the forest. The grower sees count tables only, never rows.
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
    """Rechecks each level's splits, for example under an adversary's worst-case scenario."""

    def splits_to_undo(
        self, growing: GrowingTrees, fresh: list[GrowingNode]
    ) -> dict[GrowingNode, str]:
        """Return which of the nodes just split must be undone, and why."""


class SplitTest(Protocol):
    """Chooses among a node's candidate splits by a test that histograms alone cannot give."""

    def choose(
        self, router: Router, candidates: dict[GrowingNode, list[Candidate]]
    ) -> dict[GrowingNode, Candidate]:
        """Return each node's best split under a stricter test, whether it passes that or not."""


def grow(
    features: Sequence[Feature],
    counts: Counts,
    rule: SplitRule,
    pruner: Pruner | None = None,
    trees: int = 1,
    per_node: int | None = None,
    split_test: SplitTest | None = None,
    on_level: Callable[[Router, list[GrowingNode]], None] | None = None,
) -> GrowingTrees:
    """Grow `trees` trees together, one level at a time, and return them.

    Each node tries `per_node` random features, or all of them if that is None. A `split_test`
    chooses among the features' best splits; without one, the best of all is made. A `pruner` may
    undo splits after each level. `on_level` is called with the router and each level's nodes before
    they are counted.
    """
    growing = GrowingTrees(max((feature.size for feature in features), default=1), trees)
    generator = np.random.default_rng(rule.options.seed)
    level = growing.roots
    for depth in range(rule.options.max_depth if features else 0):
        with step(f"Growing level {depth + 1}", done=depth / rule.options.max_depth):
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
                node: FAILS_WITH_CLUSTERS
                for node in fresh
                if split_test and node.split and not node.split.is_significant
            }
            for node, reason in (
                pruner.splits_to_undo(growing, fresh) if pruner else failed
            ).items():
                growing.undo(node, reason)
        level = [child for node in level for child in node.children or ()]
        if not level:
            # In the paper's loop the adversary has one more move, against the leaves that remain.
            if pruner and fresh and depth + 1 < rule.options.max_depth:
                pruner.splits_to_undo(growing, [])
            break
    return growing


def every_feature(features: Sequence[Feature], level: list[GrowingNode]) -> Array:
    """Return feature indices [node, feature] that make every node try every feature."""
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
    """Return (leaf, best split) for each leaf of `level` that has a split to make.

    `tried` [node, j] lists the features to search. A split chosen by `split_test` may have failed
    that test, so the caller must check `Candidate.is_significant`.
    """
    ordered = np.array([feature.ordered for feature in features])
    candidates: list[list[Candidate]] = []
    max_candidates = tried.shape[1] + 1 if split_test else 1
    for histogram in counts.histograms(growing.router(), [leaf.id for leaf in level], tried):
        batch = slice(len(candidates), len(candidates) + len(histogram))
        for leaf, by_feature in zip(level[batch], histogram, strict=True):
            if leaf.cells is None:
                leaf.cells = by_feature[0].sum(axis=0)
            if leaf.id == 0 and len(by_feature) == len(features):
                growing.root_counts = by_feature[..., tables.COUNT].copy()
        root_rows = tables.rows(np.array([growing.roots[leaf.tree].cells for leaf in level[batch]]))
        candidates += best_splits(histogram, tried[batch], ordered, rule, root_rows, max_candidates)
    by_leaf = {leaf: splits for leaf, splits in zip(level, candidates, strict=True) if splits}
    if split_test:
        return list(split_test.choose(growing.router(), by_leaf).items())
    return [(leaf, splits[0]) for leaf, splits in by_leaf.items()]
