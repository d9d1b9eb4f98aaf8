"""The fitted forest."""

from dataclasses import dataclass

import numpy as np

from hor_spark.errors import InputError
from hor_spark.model.bins import Feature
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.records import optional
from hor_spark.model.reports import ValueLayout
from hor_spark.model.router import Router
from hor_spark.model.tree import FittedModel
from hor_spark.stats.cells import Array

LEAF = -1
FEWEST_BAGS = 5  # for an interval
# Two rows help to rank each other, so each pair's noise enters a check out of bag twice.
PAIRS = 2.0


@dataclass(frozen=True)
class FlatTree:
    """Nodes level by level, so the k-th split has the children 2k + 1 and 2k + 2."""

    feature: tuple[int, ...]  # for each node, or `LEAF`
    goes_right: tuple[str, ...]  # for each split: one bit for each bin, in hexadecimal
    shares: tuple[tuple[float, ...], ...]  # for each leaf: its linear sums over its size
    money: tuple[tuple[float, ...], ...] | None = optional()  # likewise, a book's


@dataclass(frozen=True)
class Bagging:
    """How a forest's trees share their rows, and what its leaves hold."""

    trees: int  # in a bag; a bag's trees follow each other
    cells: tuple[int, int, int]  # a leaf's strata, arms and sums, as its rows were counted


@dataclass(frozen=True)
class RowBand:
    """Rows that are alike in their best arm, and in what it gains for its cost."""

    rows: float
    predicted: tuple[OutcomeMeans | None, ...]  # by treated arm: the mean of the forest's own
    observed: tuple[
        OutcomeMeans | None, ...
    ]  # in the rows that the trees which banded them had not seen
    verdicts: tuple[tuple[float, ...], ...]  # its rows' shares [do not, cannot tell, treat][arm]


@dataclass(frozen=True)
class RowMoney:
    """What actions and policies need. Trees lack `money` where their purchases tell all of it."""

    layout: ValueLayout
    edges: tuple[tuple[float, ...], ...] = ()  # of the bands, for each treated arm
    bands: tuple[RowBand, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Forest(FittedModel):
    """Its `nodes` hold the root alone, with the overall effects."""

    trees: tuple[FlatTree, ...]
    bagging: Bagging
    money: RowMoney | None = optional()

    def row_money(self) -> RowMoney:
        """Return its `money`, or raise if it has none."""
        if self.money is None:
            raise InputError(
                "This forest has no gains for its rows. If it is of a dose, it has no arms to "
                "choose among: fit a tree for the best depth. Otherwise, fit it again."
            )
        return self.money

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The strata, arms, outcomes and sums of a leaf's shares."""
        strata, arms, sums = self.bagging.cells
        return strata, arms, 2, sums

    @property
    def has_intervals(self) -> bool:
        return self.bagging.trees > 1 and len(self.trees) >= FEWEST_BAGS * self.bagging.trees

    @property
    def ranks_well(self) -> bool:
        """Whether its ranking proved better than chance out of bag."""
        return any(check.better_than_chance for check in self.reports.out_of_bag or ())

    def used_features(self) -> list[Feature]:
        used = {feature for tree in self.trees for feature in tree.feature}
        return [feature for j, feature in enumerate(self.features) if j in used]

    def routing_features(self) -> tuple[Feature, ...]:
        return self.features  # its trees name features by their place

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

    def flat_money(self) -> tuple[Router, Array]:
        """Return the same for the shares of its book."""
        router, shares = self.flat()
        if self.trees[0].money is None:
            return router, shares * np.array([[1, 0], [1, 1]])
        at_leaves = np.array([own for tree in self.trees for own in tree.money or ()])
        found = np.zeros((len(shares), at_leaves.shape[1]))
        found[router.child == np.arange(len(shares))] = at_leaves
        return router, found.reshape(*shares.shape[:-1], -1)
