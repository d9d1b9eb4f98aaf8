"""The one grower. It is the paper's Algorithm 1, from depth 0:

    for each depth:
        for each leaf at that depth:
            find the split with the largest Q, and make it if it passes its test
        let the adversary choose a scenario, and undo the splits that now fail

Without an adversary it is the plain HOR tree. It sees count tables only, never rows.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.router import Router
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.growing import GrowingNode, GrowingTree
from hor_spark.tree.rule import Candidate, SplitRule
from hor_spark.tree.search import best_splits


class Counts(Protocol):
    """Where count tables come from. Each call is a pass over the rows."""

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        """Tables [node, j, bin, *cell] for `features[node, j]`, in batches of nodes."""


class Reviewer(Protocol):
    def review(self, tree: GrowingTree, fresh: list[GrowingNode]) -> dict[GrowingNode, str]:
        """Which of the nodes just split must be undone, and why."""


def grow(
    features: Sequence[Feature],
    counts: Counts,
    rule: SplitRule,
    adversary: Reviewer | None = None,
) -> GrowingTree:
    tree = GrowingTree(width=max((feature.size for feature in features), default=1))
    for depth in range(rule.options.max_depth if features else 0):
        with step(f"Growing level {depth + 1}"):
            level = [leaf for leaf in tree.leaves() if leaf.depth == depth]
            for leaf, split in _best_splits(tree, level, features, counts, rule):
                tree.split(leaf, split)
            fresh = [node for node in level if node.children]
            if adversary:
                for node, reason in adversary.review(tree, fresh).items():
                    tree.undo(node, reason)
        if not fresh:
            break
    return tree


def _best_splits(
    tree: GrowingTree,
    level: list[GrowingNode],
    features: Sequence[Feature],
    counts: Counts,
    rule: SplitRule,
) -> list[tuple[GrowingNode, Candidate]]:
    ordered = np.array([feature.ordered for feature in features])
    tried = np.tile(np.arange(len(features), dtype=np.int32), (len(level), 1))
    found: list[Candidate | None] = []
    for histogram in counts.histograms(tree.router(), [leaf.id for leaf in level], tried):
        if tree.root.cells is None:
            tree.root.cells = histogram[0, 0].sum(axis=0)
        batch = tried[len(found) : len(found) + len(histogram)]
        all_rows = np.full(len(batch), tables.rows(tree.root.cells))
        found += best_splits(histogram, batch, ordered, rule, all_rows)
    return [(leaf, split) for leaf, split in zip(level, found, strict=True) if split]
