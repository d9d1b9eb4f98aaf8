"""A forest's error for a row, from how its bags of trees disagree.

Let W be the variance of the trees within a bag, and q·W that of the bags' means. Of the latter,
W/size is the trees' own noise, and the rest is the sampling variance of the forest. With a few
dozen bags, one row's q is mostly noise, so it is shrunk toward that of all rows (empirical Bayes).
"""

from typing import NamedTuple, Self

import numpy as np

from hor_spark.stats.cells import Array, divide


class Scatter(NamedTuple):
    """The variances of the trees' influences on some estimates."""

    between: Array
    within: Array
    bags: int
    size: int  # trees in a bag

    @classmethod
    def of(cls, influences: Array, size: int) -> Self:
        """Return the scatter of influences [tree, ...]. A last, smaller bag is not looked at."""
        bags = len(influences) // size
        whole = influences[: bags * size].reshape(bags, size, *influences.shape[1:])
        means = whole.mean(axis=1)
        squares = np.einsum("bt...,bt...->...", whole, whole) - size * (means**2).sum(axis=0)
        within = np.maximum(squares, 0) / (bags * (size - 1))
        return cls(means.var(axis=0, ddof=1), within, bags, size)

    @property
    def noise(self) -> float:
        """The squared relative error of between/within."""
        return 2 / (self.bags - 1) + 2 / (self.bags * (self.size - 1))


class Shrinkage(NamedTuple):
    """What many rows' q have in common, and how far one row's own is believed."""

    common: float
    trust: float

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        q = divide(scatter.between, scatter.within)
        q = q[np.isfinite(q)]
        if not len(q) or not q.var():
            return cls(0.0, 1.0)
        by_chance = np.mean(q**2) * scatter.noise / (1 + scatter.noise)
        return cls(float(q.mean()), max(1 - float(by_chance / q.var()), 0.0))

    def variance(self, scatter: Scatter, inflation: float) -> Array:
        """Return the forest's variance: that of the sample, and that of having so few bags.

        `inflation` is the sample's variance over that of a bag drawn from it.
        """
        between = self.trust * scatter.between + (1 - self.trust) * self.common * scatter.within
        of_trees = scatter.within / scatter.size
        sampling = np.maximum(between - of_trees, 0) * inflation
        return sampling + np.maximum(between, of_trees) / scatter.bags
