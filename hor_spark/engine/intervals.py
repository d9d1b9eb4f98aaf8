"""A forest's intervals for rows. They reuse the leaves that gave the rows their effects."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from hor_spark.engine.bags import unit_share
from hor_spark.engine.ensemble import Ensemble
from hor_spark.engine.kernels import kernels
from hor_spark.model.forest import Forest
from hor_spark.stats.bags import Scatter, Shrinkage
from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class RowIntervals:
    """95% intervals from the forest's little bags. A row's depends on no other row."""

    ensemble: Ensemble
    bag_trees: int
    shrinkage: Shrinkage
    inflation: float

    @classmethod
    def of(cls, ensemble: Ensemble, forest: Forest) -> Self:
        bag_trees, cluster_columns = forest.bagging.trees, len(forest.options["cluster"])
        by_tree = np.hstack([own for _, own in ensemble.routed(ensemble.probe())])
        influences = _influences(ensemble, by_tree, ensemble.summed(by_tree))
        # A bag that takes a share s of the clusters scatters by (1 − s)/s of the sample's variance.
        share = unit_share(cluster_columns)
        shrinkage = Shrinkage.of(Scatter.of(influences, bag_trees))
        return cls(ensemble, bag_trees, shrinkage, share / (1 - share))

    def __call__(self, bins: Array) -> Array:
        """Return the effects and their intervals' ends, as they are compared: [3, row, arm]."""
        found = []
        for _, by_tree in self.ensemble.routed(bins):
            sums = self.ensemble.summed(by_tree)
            scatter = Scatter.of(_influences(self.ensemble, by_tree, sums), self.bag_trees)
            variance = self.shrinkage.variance(scatter, self.inflation)
            half = stdtrit(scatter.bags - 1, 0.975) * np.sqrt(variance)
            value = self.ensemble.point(sums)
            found.append([value, value - half, value + half])
        return np.concatenate(found, axis=1)


def _influences(ensemble: Ensemble, by_tree: Array, sums: Array) -> Array:
    """Return [tree, row, arm]. To first order, a row's error is their mean over the trees."""
    flat = ensemble.shares.reshape(len(ensemble.shares), -1)
    slopes = np.nan_to_num(ensemble.effect.slopes(sums)) * len(by_tree)
    slopes = np.ascontiguousarray(slopes.reshape(*slopes.shape[:2], flat.shape[1]))
    found = np.empty((*by_tree.shape, slopes.shape[1]))
    for leaf, out in zip(by_tree, found, strict=True):
        kernels().dot_rows(flat, leaf, slopes, out)
    return found
