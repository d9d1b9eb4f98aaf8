"""A forest's intervals for rows, from how its bags of trees disagree.

Let W be the variance of the trees within a bag, and q·W that of the bags' means. Of the latter,
W/size is the trees' own noise, and the rest is the sampling variance of the forest. With a few
dozen bags, one row's q is mostly noise, so it is shrunk toward that of all rows (empirical Bayes).
The bias of smoothing enters as a factor on that variance: see `smoothing.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from hor_spark.engine.kernels import kernels
from hor_spark.model.forest import Forest
from hor_spark.model.reports import InstrumentReport
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95
from hor_spark.stats.selection import SHARED_CONTROL, dunnett
from hor_spark.tree.forest.bags import unit_share
from hor_spark.tree.forest.ensemble import Ensemble


class Scatter(NamedTuple):
    """The variance between and within bags of the trees' influences on some estimates."""

    between: Array
    within: Array
    bags: int
    size: int  # trees in a bag

    @classmethod
    def of(cls, influences: Array, size: int) -> Self:
        """Return the variances of influences [tree, ...], in bags of `size` trees.

        A last bag with fewer trees is ignored.
        """
        bags = len(influences) // size
        by_bag = influences[: bags * size].reshape(bags, size, *influences.shape[1:])
        means = by_bag.mean(axis=1)
        squares = np.einsum("bt...,bt...->...", by_bag, by_bag) - size * (means**2).sum(axis=0)
        within = np.maximum(squares, 0) / (bags * (size - 1))
        return cls(means.var(axis=0, ddof=1), within, bags, size)

    @property
    def noise(self) -> float:
        """The squared relative error of between/within."""
        return 2 / (self.bags - 1) + 2 / (self.bags * (self.size - 1))


class Shrinkage(NamedTuple):
    """Empirical Bayes shrinkage of each row's ratio q = between/within toward the mean q."""

    common: float  # the mean q over rows
    trust: float  # the weight of a row's own q, from 0 to 1

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        q = divide(scatter.between, scatter.within)
        q = q[np.isfinite(q)]
        if not len(q) or not q.var():
            return cls(0.0, 1.0)
        by_chance = np.mean(q**2) * scatter.noise / (1 + scatter.noise)
        return cls(float(q.mean()), max(1 - float(by_chance / q.var()), 0.0))

    def variance(self, scatter: Scatter, inflation: float) -> Array:
        """Return the forest's variance: sampling error, plus Monte Carlo error from few bags.

        `inflation` is the sample's variance over that of a bag drawn from it.
        """
        between = self.trust * scatter.between + (1 - self.trust) * self.common * scatter.within
        of_trees = scatter.within / scatter.size
        sampling = np.maximum(between - of_trees, 0) * inflation
        return sampling + np.maximum(between, of_trees) / scatter.bags


@dataclass(frozen=True)
class RowIntervals:
    """95% intervals from the forest's little bags. A row's interval depends on no other row."""

    ensemble: Ensemble
    bag_trees: int
    shrinkage: Shrinkage
    inflation: float
    witnesses: InstrumentReport | None  # if the low ends must also hold near the changes
    low_stretch: float  # of the way to the low end, so that it holds for the best of several arms

    @classmethod
    def of(cls, ensemble: Ensemble, forest: Forest, picks_best: bool = False) -> Self:
        """With `picks_best`, the low ends are those at which all arms' hold at once."""
        bag_trees, cluster_columns = forest.bagging.trees, len(forest.options["cluster"])
        by_tree = np.hstack([batch_leaves for _, batch_leaves in ensemble.routed(ensemble.probe())])
        influences = _influences(ensemble, by_tree, ensemble.summed(by_tree))
        # A bag that takes a share s of the clusters scatters by (1 − s)/s of the sample's variance.
        share = unit_share(cluster_columns)
        shrinkage = Shrinkage.of(Scatter.of(influences, bag_trees))
        report = None if forest.effect.dose else forest.reports.instrument
        witnesses = report if report and report.lowers_intervals else None
        rivals = len(forest.arms) - 1 if picks_best and forest.allows_for_search else 1
        low_stretch = dunnett(rivals, SHARED_CONTROL) / Z_95 if rivals > 1 else 1.0
        return cls(ensemble, bag_trees, shrinkage, share / (1 - share), witnesses, low_stretch)

    @property
    def critical(self) -> float:
        """The quantile of Student's t, for as many bags as the forest has."""
        return float(stdtrit(len(self.ensemble.router.roots) // self.bag_trees - 1, 0.975))

    def __call__(self, bins: Array) -> Array:
        """Return [(effect, lower, upper), row, treated arm]. Ratios are on the log scale."""
        batches = []
        for _, by_tree in self.ensemble.routed(bins):
            sums = self.ensemble.summed(by_tree)
            scatter = Scatter.of(_influences(self.ensemble, by_tree, sums), self.bag_trees)
            variance = self.shrinkage.variance(scatter, self.inflation)
            half_width = self.critical * np.sqrt(variance * self.ensemble.bias_factors)
            value = self.ensemble.point(sums)
            low = value - half_width * self.low_stretch - self._slack(sums, half_width)
            batches.append([value, low, value + half_width])
        return np.concatenate(batches, axis=1)

    def _slack(self, sums: Array, half_width: Array) -> Array | float:
        """Return how much lower the low end is for the days near the changes of a discount."""
        equation = self.ensemble.equation
        if self.witnesses is None:
            return 0.0
        if equation.is_ratio:
            return -np.log(self.witnesses.low_factor(half_width))
        treated = equation.means(sums)[..., 0, 1:]
        factor = self.witnesses.low_factor(divide(half_width, treated))
        return (1 - factor) * np.maximum(treated - half_width, 0)


def _influences(ensemble: Ensemble, by_tree: Array, sums: Array) -> Array:
    """Return each tree's influence on each row's effects: [tree, row, treated arm].

    To first order, a row's error is the mean of these over the trees.
    """
    flat = ensemble.shares.reshape(len(ensemble.shares), -1)
    slopes = np.nan_to_num(ensemble.equation.derivatives(sums)) * len(by_tree)
    slopes = np.ascontiguousarray(slopes.reshape(*slopes.shape[:2], flat.shape[1]))
    influences = np.empty((*by_tree.shape, slopes.shape[1]))
    for leaf, out in zip(by_tree, influences, strict=True):
        kernels().dot_rows(flat, leaf, slopes, out)
    return influences
