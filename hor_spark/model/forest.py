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

LEAF = -1  # stands in `FlatTree.feature` for a node that has no split
FEWEST_BAGS = 5  # a row's interval comes from the variation between bags, so it needs several
# The factor on the variance in an out-of-bag check. Each row of a pair helps to rank the other,
# so the pair's noise enters the check twice.
OUT_OF_BAG_VARIANCE_FACTOR = 2.0


@dataclass(frozen=True)
class FlatTree:
    """One tree of a forest, stored level by level: split k has the children 2k + 1 and 2k + 2."""

    feature: tuple[int, ...]  # for each node, or `LEAF`
    goes_right: tuple[str, ...]  # for each split: one bit for each bin, in hexadecimal
    shares: tuple[tuple[float, ...], ...]  # for each leaf: its linear sums over its size
    money: tuple[tuple[float, ...], ...] | None = optional()  # the same for the value equation


@dataclass(frozen=True)
class Bagging:
    """How a forest's trees share their rows, and what its leaves hold."""

    trees: int  # in a bag; a bag's trees follow each other
    cells: tuple[int, int, int]  # a leaf's strata, arms and sums, as its rows were counted


@dataclass(frozen=True)
class RowBand:
    """A group of rows for which a forest predicts the same best arm and a similar gain per cost."""

    rows: float
    predicted: tuple[OutcomeMeans | None, ...]  # by treated arm: the forest's mean prediction
    # By treated arm, out of bag: each row is put in its band by trees that did not draw it.
    observed: tuple[OutcomeMeans | None, ...]
    verdicts: tuple[tuple[float, ...], ...]  # its rows' shares [do not, cannot tell, treat][arm]
    withheld: str | None = optional()  # the code of the check that withholds its rows' actions


@dataclass(frozen=True)
class RowMoney:
    """What a forest stores to value each row in money, for actions and policies.

    The trees' own `money` is None where their `shares` already hold all the sums that this takes.
    """

    layout: ValueLayout
    edges: tuple[tuple[float, ...], ...] = ()  # of the bands, for each treated arm
    bands: tuple[RowBand, ...] = ()
    bias_factors: tuple[float, ...] | None = optional()  # of the gains: see `Forest`


@dataclass(frozen=True, kw_only=True)
class Forest(FittedModel):
    """A fitted forest. `nodes` holds only the root, with the overall effects."""

    trees: tuple[FlatTree, ...]
    bagging: Bagging
    money: RowMoney | None = optional()
    # By treated arm, what the bias of smoothing multiplies the variance of a row's effect by.
    bias_factors: tuple[float, ...] | None = optional()

    def row_money(self) -> RowMoney:
        """Return its `money`, or raise an `InputError` that says why it has none."""
        if self.money is None:
            raise InputError(
                "A forest of a dose has no arms to choose among. Fit a tree for the best depth."
                if self.effect.dose
                else "This forest was stored without its rows' gains. Fit it again."
            )
        return self.money

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape of one leaf's shares: (strata, arms, 2 outcomes, sums)."""
        strata, arms, sums = self.bagging.cells
        return strata, arms, 2, sums

    @property
    def has_intervals(self) -> bool:
        """Whether there are enough bags, of more than one tree each, to give rows intervals."""
        return self.bagging.trees > 1 and len(self.trees) >= FEWEST_BAGS * self.bagging.trees

    @property
    def ranks_well(self) -> bool:
        """Whether its ranking proved better than chance out of bag."""
        return any(check.better_than_chance for check in self.reports.out_of_bag or ())

    def used_features(self) -> list[Feature]:
        used = {feature for tree in self.trees for feature in tree.feature}
        return [feature for j, feature in enumerate(self.features) if j in used]

    def routing_features(self) -> tuple[Feature, ...]:
        return self.features  # the trees refer to features by their index in this tuple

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
        """Return the router, and the value equation's shares [node, stratum, arm, outcome, sum]."""
        router, shares = self.flat()
        if self.trees[0].money is None:
            return router, shares * np.array([[1, 0], [1, 1]])
        at_leaves = np.array([leaf_sums for tree in self.trees for leaf_sums in tree.money or ()])
        money_shares = np.zeros((len(shares), at_leaves.shape[1]))
        money_shares[router.child == np.arange(len(shares))] = at_leaves
        return router, money_shares.reshape(*shares.shape[:-1], -1)
