"""How often each split of a tree comes back in the trees of its resamples."""

from collections.abc import Sequence

import numpy as np

from hor_spark.model.bins import MISSING_BIN, Feature
from hor_spark.model.tree import Stability
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import Candidate


def stability(growing: GrowingTrees, features: Sequence[Feature]) -> dict[GrowingNode, Stability]:
    """Return how often each split of tree 0 recurs in the other trees, its bootstrap resamples.

    A node is compared with its "twins": the resamples' nodes that are reached by splits on the same
    features, taking the same sides.
    """
    resamples = len(growing.roots) - 1
    features_used = [
        {node.split.feature for node in growing.nodes(root.tree) if node.split and node.children}
        for root in growing.roots[1:]
    ]
    twins = {growing.roots[0]: growing.roots[1:]}
    by_node = {}
    for node in growing.nodes(0):
        if not (node.split and node.children):
            continue
        split, agreements, cuts = node.split, [], []
        twins |= {child: [] for child in node.children}
        for twin in twins[node]:
            if twin.split and twin.children and twin.split.feature == split.feature:
                agrees = np.average(twin.split.goes_right == split.goes_right, weights=split.rows)
                # Which group of categories lies left is arbitrary.
                flipped = not features[split.feature].ordered and agrees < 0.5
                agreements.append(1 - agrees if flipped else agrees)
                cuts += _cut(twin.split, features[split.feature])
                for child, twin_child in zip(
                    node.children, twin.children[:: 1 - 2 * flipped], strict=True
                ):
                    twins[child].append(twin_child)
        cuts.sort()
        by_node[node] = Stability(
            resamples=resamples,
            same_place=len(agreements) / resamples,
            anywhere=sum(split.feature in tree_features for tree_features in features_used)
            / resamples,
            agreement=float(np.mean(agreements)) if agreements else None,
            cuts=tuple(cuts[round(p * (len(cuts) - 1))] for p in (0.05, 0.5, 0.95) if cuts),
        )
    return by_node


def _cut(split: Candidate, feature: Feature) -> list[int | float]:
    """Return [the value at which an ordered split cuts], or [] if it has no such value."""
    left = int((~split.goes_right[MISSING_BIN + 1 : feature.size]).sum())
    return [feature.cuts[left - 1]] if 0 < left <= len(feature.cuts) else []
