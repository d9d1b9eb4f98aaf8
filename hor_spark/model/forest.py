"""The fitted forest."""

from dataclasses import dataclass

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.records import optional
from hor_spark.model.router import Router
from hor_spark.model.tree import Tree
from hor_spark.stats.cells import Array

LEAF = -1
FEWEST_BAGS = 5  # for an interval


@dataclass(frozen=True)
class FlatTree:
    """Nodes level by level, so the k-th split has the children 2k + 1 and 2k + 2."""

    feature: tuple[int, ...]  # for each node, or `LEAF`
    goes_right: tuple[str, ...]  # for each split: one bit for each bin, in hexadecimal
    shares: tuple[tuple[float, ...], ...]  # for each leaf: its linear sums over its size


@dataclass(frozen=True)
class Bagging:
    """How a forest's trees share their rows, and what its leaves hold."""

    trees: int  # in a bag; a bag's trees follow each other
    cells: tuple[int, int, int]  # a leaf's strata, arms and sums, as its rows were counted


@dataclass(frozen=True)
class Forest(Tree):
    """Its `nodes` hold the root alone, with the overall effects."""

    trees: tuple[FlatTree, ...] = ()
    strata: int = 1
    # Without it the trees grew on bootstraps, and a leaf holds sums with every row in its arm.
    bagging: Bagging | None = optional()

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The strata, arms, outcomes and sums of a leaf's shares."""
        if self.bagging:
            strata, arms, sums = self.bagging.cells
            return strata, arms, 2, sums
        return self.strata, len(self.arms), 2, len(self.effect.linear)

    @property
    def has_intervals(self) -> bool:
        return bool(self.bagging and len(self.trees) >= FEWEST_BAGS * self.bagging.trees)

    def used_features(self) -> list[Feature]:
        used = {feature for tree in self.trees for feature in tree.feature}
        return [feature for j, feature in enumerate(self.features) if j in used]

    def flat(self) -> tuple[Router, Array]:
        """Return the trees as one router, and the shares [node, stratum, arm, outcome, sum]."""
        sizes = [len(tree.feature) for tree in self.trees]
        roots = (np.cumsum(sizes) - sizes).astype(np.int32)
        feature = np.concatenate([tree.feature for tree in self.trees]).astype(np.int32)
        inner, child = feature != LEAF, np.arange(len(feature), dtype=np.int32)
        child[inner] = np.concatenate(
            [root + 1 + 2 * np.arange(size // 2) for root, size in zip(roots, sizes, strict=True)]
        )
        width = -(-max((f.size for f in self.features), default=1) // 8) * 8
        masks = bytes.fromhex("".join(mask for tree in self.trees for mask in tree.goes_right))
        goes_right = np.zeros((len(feature), width), dtype=np.uint8)
        goes_right[inner] = np.unpackbits(np.frombuffer(masks, np.uint8)).reshape(-1, width)
        at_leaves = np.array([shares for tree in self.trees for shares in tree.shares])
        shares = np.zeros((len(feature), at_leaves.shape[1]))
        shares[~inner] = at_leaves
        depth, level = 0, roots
        while len(level := child[level[inner[level]]]):
            depth, level = depth + 1, np.r_[level, level + 1]
        router = Router(roots, np.maximum(feature, 0), child, goes_right, depth)
        return router, shares.reshape(len(feature), *self.cell_shape)
