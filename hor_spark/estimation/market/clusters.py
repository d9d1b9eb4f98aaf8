"""Figures from sums by cluster, with their jackknife covariance."""

from collections.abc import Callable
from typing import NamedTuple

from hor_spark.stats.cells import Array, divide


class Clusters(NamedTuple):
    """Sums [cluster, ...], and each cluster's share of the evidence, up to a common factor."""

    sums: Array
    evidence: Array

    @classmethod
    def of(cls, sums: Array, evidence: Array) -> "Clusters":
        """Return the clusters that hold anything."""
        is_used = sums.reshape(len(sums), -1).any(axis=1)
        return cls(sums[is_used], evidence[is_used])

    @property
    def df(self) -> float:
        """The degrees of freedom: one less than the effective number of clusters."""
        return float(divide(self.evidence.sum() ** 2, (self.evidence**2).sum(), 1.0)) - 1

    @property
    def strength(self) -> float:
        """How many standard errors the evidence lies above 0, by its scatter."""
        if (count := len(self.evidence)) < 3:
            return 0.0
        error = self.evidence.std(ddof=1) * count**0.5
        return float(self.evidence.sum() / max(error, 1e-300))

    def jackknife(self, figures: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the figures of all clusters together, and their flattened covariance.

        `figures` takes sums with any leading axes.
        """
        total, count = self.sums.sum(axis=0), len(self.sums)
        without_one = figures(total - self.sums).reshape(count, -1)
        deviations = without_one - without_one.mean(axis=0)
        return figures(total), deviations.T @ deviations * (count - 1) / count
