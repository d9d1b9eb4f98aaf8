"""Cluster-robust variances.

A cluster's influence U on an estimate is the estimate's gradient times the cluster's linear sums,
and the variance is Σ U² over clusters. The classes here build the influence functions (arrays of
coefficients on the linear sums) for the engine to sum, and turn its sums into design effects and
tests. Influence functions are divided by the standard error for independent rows, so that Σ U² is
the design effect. Only those of `CategoryInfluence` are not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.equation import Equation
from hor_spark.stats.heterogeneity import precision, quadratic

FEW_CLUSTERS = 30  # effective ones; with fewer, Σ U² covers the truth in under 93%
_GRID = 129  # common effects that `CategoryInfluence.q` tries in each round of its search
_ZOOMS = 2  # rounds of that search; each narrows the range 64-fold around the best point


class ClusterSums(NamedTuple):
    """Σ U Uᵀ and Σ U⁴ over clusters, for one vector U of influences, by grouping of the rows.

    With one cluster column there is one grouping. With two there are three: each column, and then
    their intersection.
    """

    products: Array  # [grouping, influence, influence]
    fourths: Array  # [grouping, influence]

    @property
    def combined(self) -> Array:
        """The cluster-robust covariance: V₁ for one cluster column, V₁ + V₂ − V₁₂ for two."""
        return _combined(self.products)


class DesignEffect(NamedTuple):
    """How clusters change a node's intervals, by treated arm."""

    factor: Array  # on the variance
    df: Array  # infinite where there are enough clusters


def _combined(by_grouping: Array) -> Array:
    """Return V₁, or V₁ + V₂ − V₁₂."""
    return np.tensordot([1, 1, -1][: len(by_grouping)], by_grouping, 1)


def _unclustered(equation: Equation, cells: Cells, influence: Array) -> Array:
    """Return the covariance that the continuity correction's pseudo-rows add.

    They belong to no cluster, so they count as independent.
    """
    added = equation.squares(equation.adjusted(cells) - cells)
    return np.einsum("kaylm,kaylj,kayjn->mn", influence, added, influence)


class NodeInfluence:
    """The influence functions from which the design effects of some estimates follow.

    The last axis of `influences` has two halves: a cluster's influence on each estimate, and then
    its share h of that estimate's variance for independent rows.
    """

    def __init__(self, influences: Array, added: Array) -> None:
        self.influences, self._added = influences, added

    @classmethod
    def of_effects(cls, equation: Equation, cells: Cells) -> "NodeInfluence":
        """Return the influence functions of a node's effects, from its count table."""
        variance = np.nan_to_num(equation.estimate(cells).variance)
        influence = np.moveaxis(equation.gradient(cells), 0, -1) * divide(1.0, variance**0.5, 0.0)
        parts = np.einsum("kamm->kam", equation.sandwich(cells))
        share = equation.influence_by_size(cells, divide(parts, parts.sum(axis=(0, 1)), 0.0))
        added = np.diag(_unclustered(equation, cells, influence))
        return cls(np.concatenate([influence, share], axis=-1), added)

    @classmethod
    def of_gradient(
        cls, equation: Equation, cells: Cells, gradient: Array
    ) -> tuple["NodeInfluence", Array]:
        """Return the influence functions of estimates that combine several groups' tables.

        `cells` is [group, *cell], and `gradient` is [group, stratum, arm, outcome, sum, estimate].
        Also returns the estimates' variances for independent rows.
        """
        parts = np.einsum("gkaylf,gkaylj,gkayjf->gkaf", gradient, equation.squares(cells), gradient)
        variance = np.maximum(parts.sum(axis=(0, 1, 2)), 0)
        influence = gradient * divide(1.0, variance**0.5, 0.0)
        share = equation.influence_by_size(cells, divide(parts, variance, 0.0))
        return cls(np.concatenate([influence, share], axis=-1), np.zeros(len(variance))), variance

    def design_effect(self, sums: ClusterSums) -> DesignEffect:
        """Return the design effect by Liang and Zeger's cluster-robust variance.

        With fewer than `FEW_CLUSTERS` effective clusters, it is widened and has finite degrees of
        freedom.
        """
        squares, shares = np.split(np.einsum("gii->gi", sums.products), 2, axis=1)
        factor, one_way = _combined(squares) + self._added, squares[:2] + self._added
        # The effective number of clusters is 1/Σh² if their rows are independent, and Carter,
        # Schnepel and Steigerwald's (Σh²)²/Σh⁴ if they are all alike. The truth lies between.
        alike = 1 - 1 / np.maximum(one_way, 1)
        if_alike = divide(np.split(sums.fourths, 2, axis=1)[1], shares**2, 0.0)[:2]
        inverse = (1 - alike) * shares[:2] + alike * if_alike
        few = inverse.max(axis=0) > 1 / FEW_CLUSTERS
        # As degrees of freedom that number is too small, since a large cluster's residual raises
        # the error and its estimate together. Its geometric mean with 1/Σh² covers about 95%.
        clusters = divide(1.0, np.sqrt(inverse * shares[:2]).max(axis=0), np.inf)
        safe = np.maximum(np.maximum(factor, one_way.max(axis=0)), 1)
        # Residuals are too small by about a cluster's share, and two clusters leave none at all.
        widened = safe * divide(1.0, np.where(clusters > 2.01, 1 - 1 / clusters, 0.0))
        factor = np.where(few, widened, np.where(factor > 0, factor, safe))
        return DesignEffect(factor, np.where(few, np.maximum(clusters - 1, 1), np.inf))


class SplitInfluence:
    """The influence functions for a cluster-robust test of the gap between two children.

    There are two sets: with residuals from the fitted effects (a Wald test), and with residuals
    under the null hypothesis of no gap (a score test). The first understate the variance when a few
    clusters carry the gap, because the fit has absorbed them. The second do not, so the score test
    guards the Wald test.
    """

    def __init__(
        self, equation: Equation, sides: tuple[Cells, Cells], picks: tuple[Array, Array], gap: Array
    ) -> None:
        """`gap` is the vector `picks[0]` @ left effects + `picks[1]` @ right effects."""
        pairs = list(zip(sides, picks, strict=True))
        parts = [pick @ equation.sandwich(cells) @ pick.T for cells, pick in pairs]
        covariance = np.sum(parts, axis=(0, 1, 2))
        unit = divide(1.0, np.sqrt(np.diag(covariance)), 0.0)
        self._gap, self._known = gap * unit, unit > 0
        pull = precision(covariance, self._known) @ gap
        self.influences, self._added = [], np.zeros_like(covariance)
        for (cells, pick), part in zip(pairs, parts, strict=True):
            influence = np.moveaxis(equation.gradient(cells), 0, -1) @ pick.T * unit
            restricted = influence + equation.null_influence(cells, part @ pull * unit)
            self.influences.append(np.concatenate([influence, restricted], axis=-1))
            self._added += _unclustered(equation, cells, influence)

    def tests(self, sums: ClusterSums, exact_tail: bool = False) -> tuple[float, float]:
        """Return the cluster-robust Wald Q, and the guarded Q that decides the split.

        The guarded Q is the least of the Wald and score Qs, clustered by each column and by both.

        A score Q is normalized by its own terms, so its tail is lighter than χ²'s: with
        κ = Σs⁴/(Σs²)², it is as rare as a χ² of Q + κQ²/6. `exact_tail` allows for that.
        """
        size = len(self._gap)
        fitted = sums.products[:, :size, :size]
        restricted = sums.products[:, size : 2 * size, size : 2 * size]
        wald = self._q(_combined(fitted))
        score = min(map(self._q, [_combined(restricted), *restricted[:2]]))
        if exact_tail and size == 1 and np.isfinite(score):
            widest = restricted[:2, 0, 0].argmax()
            dominance = divide(sums.fourths[widest, 1], restricted[widest, 0, 0] ** 2, 0.0)
            score += float(dominance) * score**2 / 6
        guarded = min(wald, score, *map(self._q, fitted[:2]))
        return wald if np.isfinite(wald) else guarded, guarded

    def _q(self, covariance: Array) -> float:
        """Return the gap's Q under this covariance, or infinity if it is not positive definite.

        That can happen to V₁ + V₂ − V₁₂.
        """
        covariance = (covariance + self._added)[self._known][:, self._known]
        if np.linalg.eigvalsh(covariance).min(initial=1.0) <= 1e-12:
            return np.inf
        return float(quadratic(self._gap[self._known], np.linalg.inv(covariance)))


class CategoryInfluence:
    """A cluster's influence on each category's effect, and its share of that category.

    The test is Cochran's Q with each category's variance taken from residuals that assume one
    effect for all. So a category of few clusters can add little, however far out it lies.
    """

    def __init__(self, equation: Equation, groups: Cells) -> None:
        """`groups` are the tables [bin, *cell] of a feature's categories, with one treated arm."""
        value, variance = equation.tested(groups, groups.sum(axis=0, keepdims=True))
        self.bins = np.flatnonzero(~np.isnan(value[:, 0]) & (variance[:, 0] > 0))
        self._value, self._plain = value[self.bins, 0], variance[self.bins, 0]
        self.influences = []
        for cells in groups[self.bins]:
            parts = equation.sandwich(cells)[..., 0]
            share = equation.null_influence(cells, divide(parts, parts.sum(), 0.0))
            influence = np.moveaxis(equation.gradient(cells), 0, -1)
            self.influences.append(np.concatenate([influence, share], axis=-1))

    def q(self, sums: Sequence[ClusterSums]) -> float:
        """Return Cochran's Q, minimized over the common effect by a grid search.

        `sums` has one item for each category in `bins`.
        """
        products = np.stack([category_sums.products[:, :2, :2] for category_sums in sums], axis=1)
        variants = np.concatenate([products[:2], _combined(products)[None]])
        low, high, least = self._value.min(), self._value.max(), np.inf
        for _ in range(_ZOOMS):
            common = np.linspace(low, high, _GRID)
            gap = self._value - common[:, None]
            residual = np.stack([np.ones_like(gap), gap], axis=-1)
            variance = np.einsum("cki,vkij,ckj->vck", residual, variants, residual).max(axis=0)
            q = (gap**2 / np.maximum(variance, self._plain)).sum(axis=1)
            best, least = int(q.argmin()), min(least, q.min())
            low, high = common[max(best - 1, 0)], common[min(best + 1, _GRID - 1)]
        return float(least)
