"""A node's estimate from an instrument, with Fieller's interval and the instrument's strength.

The risk ratio is A/B, where A and B are the sums that `instrumented.py` defines.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtridf

from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.inference import NodeEstimate, as_interval
from hor_spark.estimation.score.instrumented import Instrumented, Totals
from hor_spark.estimation.score.moments import diagonal
from hor_spark.model.estimates import Implied, Interval
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.equation import Z_95
from hor_spark.stats.fieller import fieller
from hor_spark.tree.growing import GrowingNode
from hor_spark.tree.variance import Variance

_ARMS = ("0", "1")  # the labels of the control and of the one treated arm


@dataclass(frozen=True)
class InstrumentFit:
    """One node's table under an instrument, with the covariances of its sums B and A."""

    equation: Instrumented
    cells: Cells
    covariances: Array  # [way of clustering, 2, 2]; the interval must hold under each
    # [cluster column, 2]: for B and for A, the sum over clusters of the squared gap between a
    # cluster's contribution and its expected share of the total.
    unevenness: Array

    @property
    def totals(self) -> Totals:
        return self.equation.totals(self.cells)

    @property
    def strength(self) -> float:
        """The instrument's strength: the smaller of B and A in standard errors, and at least 0.

        Standard errors are taken over rows and over clusters, and the weakest result counts. The
        one over clusters is weak where a few clusters account for most of B or of A.
        """
        by_cluster = divide(self.totals.conditions.sides, np.sqrt(self.unevenness), np.inf)
        least = min(self.equation.strength(self.cells).min(), by_cluster.min(initial=np.inf))
        return max(0.0, float(least))

    @property
    def log_ratio_variance(self) -> float:
        """The variance of log(A/B): the largest under any of the covariances."""
        return float(self.equation.log_ratio_variance(self.cells, self.covariances).max())

    @property
    def design_effect(self) -> float:
        """The factor by which clusters raise the variance of log(A/B)."""
        unclustered = self.equation.log_ratio_variance(
            self.cells, self.equation.side_covariance(self.cells)
        )
        return float(divide(self.log_ratio_variance, unclustered, 1.0))

    def ratios(self) -> Array:
        """Return A/B and the two ends of its Fieller interval. A and B must be positive."""
        bottom, top = self.totals.conditions.sides
        return np.array([top / bottom, *fieller(top, bottom, self.covariances[:, ::-1, ::-1])])

    def estimate(self) -> NodeEstimate:
        """Return the effect with Fieller's interval, and its variance by the delta method."""
        (value,), (slope,) = self.equation.value_and_slope(self.cells)
        if np.isnan(value):
            return NodeEstimate.unknown(self.cells, _ARMS).with_fields(implied=[Implied(None)])
        ends = self.equation.interval_from(self.cells, self.ratios())
        covariance = np.array([[slope**2 * self.log_ratio_variance]])
        estimate = NodeEstimate.of(self.cells, _ARMS, ends[:, None], covariance, self._degrees())
        return estimate.with_fields(implied=[Implied(None)])

    def _degrees(self) -> Array | None:
        """Return the degrees of freedom at which Student's t has tails as heavy as Fieller's.

        An uncertain B gives A/B heavier tails than a normal law. Tests and totals that use the
        variance alone would then be too sure. None is for an interval that is open, or no wider.
        """
        _, low, high = self.ratios()
        if not 0 < low < high < np.inf:
            return None
        standard_errors = np.log(high / low) / 2 / self.log_ratio_variance**0.5
        return np.array([stdtridf(0.975, standard_errors)]) if standard_errors > Z_95 else None

    def ratio_estimate(self) -> NodeEstimate:
        """Return `estimate` with the arms' rates, risk ratio, risk difference and odds ratio."""
        estimate, totals = self.estimate(), self.totals
        if np.isnan(totals.ratio):
            return estimate.with_fields(risk_ratio=[Interval()])
        ratios = self.ratios()
        control, treated = self.equation.means(totals.table(ratios))[:, 0].T
        odds_ratio = divide(ratios[0] * (1 - control[0]), 1 - treated[0])
        differences = np.where(np.isinf(ratios), np.nan, treated - control)
        # The difference is (R − 1)(n₀ + n₁/R)/rows, and this is its derivative in log R.
        slope = totals.purchases @ [ratios[0], 1 / ratios[0]] / totals.rows
        return estimate.with_fields(
            treated_rate=[float(treated[0])],
            control_rate=[float(control[0])],
            risk_ratio=[as_interval(ratios)],
            risk_difference=[as_interval(differences)],
            difference_variance=[finite(slope**2 * self.log_ratio_variance)],
            implied=[Implied(finite(float(odds_ratio)))],
        )


def instrument_fits(
    cells: Mapping[GrowingNode, Cells],
    router: Router,
    counter: RowCounter,
    equation: Instrumented,
    variance: Variance,
) -> dict[GrowingNode, InstrumentFit]:
    """Return an `InstrumentFit` for each node, from the tables `cells` that `counter` counted.

    With clusters, the covariances take another pass over the rows.
    """
    if not variance.units:
        no_clusters = np.empty((0, 2))
        return {
            node: InstrumentFit(equation, table, equation.side_covariance(table)[None], no_clusters)
            for node, table in cells.items()
        }
    targets = [{node.id: _cluster_influences(equation, table)} for node, table in cells.items()]
    by_node = counter.cluster_sums(router, equation.moments, targets)
    fits = {}
    for (node, table), sums in zip(cells.items(), by_node, strict=True):
        one_way = sums.products[:2]
        covariances = np.concatenate([one_way, sums.combined[None]])[:, :2, :2]
        fits[node] = InstrumentFit(equation, table, covariances, diagonal(one_way)[:, 2:])
    return fits


def _cluster_influences(equation: Instrumented, cells: Cells) -> Array:
    """Return four influence functions, as coefficients [*cells.shape, 4] on a cluster's sums.

    The first two give the cluster's contributions to B and A. The other two subtract from those its
    expected share of B and A, which is its share of Σ(w − c)²H².
    """
    sums = equation.sums(cells)
    conditions = equation.totals(sums).conditions
    influences = np.zeros((*cells.shape, 2))
    influences[..., : len(equation.linear), :] = np.moveaxis(equation.side_gradients(sums), 0, -1)
    share = np.zeros(cells.shape)
    (centre,) = conditions.centre
    share[0, :, 1][:, np.unique(equation.purchase_squares)] = centre**2, -2 * centre, 1
    share = divide(share, equation.scatter(cells).sum(), 0.0)
    return np.concatenate([influences, influences - share[..., None] * conditions.sides], axis=-1)
