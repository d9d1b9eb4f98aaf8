"""The cluster-robust split test, which chooses a node's split when rows share clusters.

The split that looks best for independent rows is often just the noise of one large cluster. So each
feature's best cut is tested again with a cluster-robust variance, and the smallest corrected p
wins. A clustered p is never below the p for independent rows, so only cuts that could still win
take part in a pass.

A pass tests several cuts at once: the tree is extended below each node by one cut after another,
which gives every combination of their sides a leaf.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Protocol

import numpy as np

from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Moment
from hor_spark.stats.clusters import CategoryInfluence, ClusterSums, SplitInfluence
from hor_spark.tree.growing import GrowingNode
from hor_spark.tree.rule import Candidate, SplitRule

_CUTS_AT_ONCE = 6  # below one node; each doubles its leaves


class ClusterCounts(Protocol):
    """A source of sums over clusters. See `RowCounter.cluster_sums`."""

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]: ...


class _Extension:
    """A router extended by trial splits, and the influence functions to sum at the new nodes."""

    def __init__(self, router: Router) -> None:
        self._roots, self._depths = router.roots, [router.depth] * len(router.child)
        self._feature, self._child = list(router.feature), list(router.child)
        self._goes_right = list(router.goes_right)
        self.targets: list[dict[int, Array]] = []

    def split(self, leaf: int, feature: int, goes_right: Array) -> tuple[int, int]:
        """Split a leaf, and return the ids of its left and right child."""
        left = len(self._child)
        self._feature[leaf], self._child[leaf], self._goes_right[leaf] = feature, left, goes_right
        self._feature += [0, 0]
        self._child += [left, left + 1]
        self._goes_right += [np.zeros_like(goes_right)] * 2
        self._depths += [self._depths[leaf] + 1] * 2
        return left, left + 1

    def by_bin(self, leaf: int, feature: int, bins: Array) -> dict[int, int]:
        """Split a leaf until each of `bins` has a leaf, and return {bin: leaf}.

        `bins` must include every bin that the leaf's rows have.
        """
        if len(bins) == 1:
            return {int(bins[0]): leaf}
        halves = np.array_split(bins, 2)
        goes_right = np.isin(np.arange(len(self._goes_right[leaf])), halves[1])
        left, right = self.split(leaf, feature, goes_right)
        return self.by_bin(left, feature, halves[0]) | self.by_bin(right, feature, halves[1])

    def router(self) -> Router:
        feature, child = np.array(self._feature, np.int32), np.array(self._child, np.int32)
        goes_right = np.array(self._goes_right, np.uint8)
        return Router(self._roots, feature, child, goes_right, max(self._depths))


@dataclass(frozen=True)
class _Test:
    """The test of one cut and, for a categorical feature, the test of all its categories."""

    node: GrowingNode
    split: Candidate
    cut: SplitInfluence
    categories: CategoryInfluence | None

    def result(self, sums: Iterator[ClusterSums]) -> Candidate:
        """Return the candidate with its clustered test, consuming this test's items of `sums`."""
        split = replace(
            self.split.among_clusters(*self.cut.tests(next(sums), exact_tail=True)), by_bin=None
        )
        if not self.categories:
            return split
        # Both this Q and the cut's own are lower bounds on that of all differences together.
        groups_q = self.categories.q([next(sums) for _ in self.categories.bins])
        factor = max(groups_q * split.inflation / split.q, split.correction.q_factor)
        return replace(split, correction=replace(split.correction, q_factor=factor))


@dataclass(frozen=True)
class ClusterRobustTest:
    """The grower's `SplitTest` when rows share clusters."""

    counts: ClusterCounts
    rule: SplitRule

    def choose(
        self, router: Router, candidates: dict[GrowingNode, list[Candidate]]
    ) -> dict[GrowingNode, Candidate]:
        """Return each node's candidate with the smallest cluster-robust corrected p."""
        best: dict[GrowingNode, Candidate] = {}
        waiting = candidates
        while waiting:
            extension, tests, later = _Extension(router), [], {}
            for node, splits in waiting.items():
                now, later[node] = _next_batch(splits)
                tests += self._add(extension, node, now)
            linear = self.rule.equation.linear
            sums = iter(self.counts.cluster_sums(extension.router(), linear, extension.targets))
            for test in tests:
                tested = test.result(sums)
                best[test.node] = min(
                    best.get(test.node, tested), tested, key=attrgetter("own_log_p")
                )
            could_win = {
                node: [split for split in splits if split.own_log_p < best[node].own_log_p]
                for node, splits in later.items()
            }
            waiting = {node: splits for node, splits in could_win.items() if splits}
        return best

    def _add(self, extension: _Extension, node: GrowingNode, cuts: list[Candidate]) -> list[_Test]:
        """Extend the router below `node` by these cuts, and return a test for each."""
        equation = self.rule.equation
        leaves, tests = [node.id], []
        for split in cuts:
            sides = split.left, split.right
            cut = SplitInfluence(equation, sides, *self.rule.contrast(*sides))
            pairs = [extension.split(leaf, split.feature, split.goes_right) for leaf in leaves]
            leaves = [leaf for pair in pairs for leaf in pair]
            extension.targets.append({leaf: cut.influences[i % 2] for i, leaf in enumerate(leaves)})
            categories = None
            if split.by_bin is not None:
                categories = CategoryInfluence(equation, split.by_bin)
                leaf_of: dict[int, int] = {}
                for leaf, side in zip(leaves, (~split.goes_right, split.goes_right), strict=True):
                    bins = np.flatnonzero(side & (split.rows > 0))
                    leaf_of |= extension.by_bin(leaf, split.feature, bins)
                by_category = zip(categories.bins.tolist(), categories.influences, strict=True)
                extension.targets += [
                    {leaf_of[category]: influence} for category, influence in by_category
                ]
            tests.append(_Test(node, split, cut, categories))
        return tests


def _next_batch(splits: list[Candidate]) -> tuple[list[Candidate], list[Candidate]]:
    """Return the cuts that the next pass tests below a node, and those left for later.

    A test of categories needs a leaf for each category, so it is tested alone.
    """
    batch = splits[:1]
    if batch[0].by_bin is None:
        batch = [split for split in splits if split.by_bin is None][:_CUTS_AT_ONCE]
    taken = {split.feature for split in batch}
    return batch, [split for split in splits if split.feature not in taken]
