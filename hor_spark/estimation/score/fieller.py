"""A node's estimate from an instrument, with Fieller's interval and the strength behind it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keyed_sums import Records, looked_up, sums_by_key
from hor_spark.engine.keys import mix
from hor_spark.engine.statistics import Statistics, Terms, times
from hor_spark.estimation.estimator import node_tables
from hor_spark.estimation.inference import NodeEstimate, as_interval
from hor_spark.estimation.score.instrumented import Instrumented, Sides
from hor_spark.model.estimates import Implied, Interval
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.fieller import fieller
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.variance import Variance

_ARMS = ("0", "1")


def centred_terms(block: Block) -> Terms:
    """Return μ and w, of which an instrumented table's moments are powers."""
    return block["baseline"].astype(np.float64), block["centred_instrument"].astype(np.float64)


@dataclass(frozen=True)
class Measured:
    """One node's table, with the covariances of its B and A."""

    equation: Instrumented
    cells: Cells
    covariances: Array  # [variant, 2, 2]; the interval must hold under each
    unevenness: Array  # [column, 2]: Σ(part − share × whole)² over each cluster column's values

    @property
    def sides(self) -> Sides:
        return self.equation.sides(self.cells)

    @property
    def strength(self) -> float:
        """The least of B and A in standard errors, over rows and over clusters.

        The second kind fails where a few clusters carry a side that the others do not share.
        """
        by_cluster = divide(self.sides.sums, np.sqrt(self.unevenness), np.inf)
        least = min(self.equation.strength(self.cells).min(), by_cluster.min(initial=np.inf))
        return max(0.0, float(least))

    @property
    def _gradient(self) -> Array:
        return divide(1.0, self.sides.sums, 0.0) * [-1, 1]

    @property
    def log_ratio_variance(self) -> float:
        """The variance of log(A/B): the largest under any of the covariances."""
        return float((self.covariances @ self._gradient @ self._gradient).max())

    @property
    def design_effect(self) -> float:
        """The factor by which clusters raise that variance."""
        plain = self._gradient @ self.equation.side_covariance(self.cells) @ self._gradient
        return float(divide(self.log_ratio_variance, plain, 1.0))

    def ratios(self) -> Array:
        """Return A/B and the ends of Fieller's interval for it. Both sides must be positive."""
        bottom, top = self.sides.sums
        return np.array([top / bottom, *fieller(top, bottom, self.covariances[:, ::-1, ::-1])])

    def estimate(self) -> NodeEstimate:
        """Return the effect with Fieller's interval, and its variance by the delta method."""
        (value,), (slope,) = self.equation.value_and_slope(self.cells)
        if np.isnan(value):
            return NodeEstimate.unknown(self.cells, _ARMS).with_fields(implied=[Implied(None)])
        ends = self.equation.interval_from(self.cells, self.ratios())
        covariance = np.array([[slope**2 * self.log_ratio_variance]])
        estimate = NodeEstimate.of(self.cells, _ARMS, ends[:, None], covariance, None)
        return estimate.with_fields(implied=[Implied(None)])

    def ratio_estimate(self) -> NodeEstimate:
        """Return a ratio's `estimate` with its rates, and on the scales that decisions use."""
        estimate, sides = self.estimate(), self.sides
        if np.isnan(sides.ratio):
            return estimate.with_fields(risk_ratio=[Interval()])
        ratios = self.ratios()
        control, treated = self.equation.means(sides.table(ratios))[:, 0].T
        odds_ratio = divide(ratios[0] * (1 - control[0]), 1 - treated[0])
        differences = np.where(np.isinf(ratios), np.nan, treated - control)
        # The difference is (R − 1)(n₀ + n₁/R)/rows, and this its derivative in log R.
        slope = sides.purchases @ [ratios[0], 1 / ratios[0]] / sides.rows
        return estimate.with_fields(
            treated_rate=[float(treated[0])],
            control_rate=[float(control[0])],
            risk_ratio=[as_interval(ratios)],
            risk_difference=[as_interval(differences)],
            difference_variance=[finite(slope**2 * self.log_ratio_variance)],
            implied=[Implied(finite(float(odds_ratio)))],
        )


def measure(
    growing: GrowingTrees, counter: RowCounter, equation: Instrumented, variance: Variance
) -> dict[GrowingNode, Measured]:
    """Return every node of the first tree, measured on the rows that `counter` counts."""
    cells = node_tables(growing, counter)
    if not variance.units:
        none = np.empty((0, 2))
        return {
            node: Measured(equation, own, equation.side_covariance(own)[None], none)
            for node, own in cells.items()
        }
    targets = [{node.id: _cluster_forms(equation, own)} for node, own in cells.items()]
    found, measured = counter.cluster_sums(growing.router(), equation.moments, targets), {}
    for (node, own), sums in zip(cells.items(), found, strict=True):
        one_way = sums.products[:2]
        covariances = np.concatenate([one_way, sums.combined[None]])[:, :2, :2]
        measured[node] = Measured(equation, own, covariances, np.einsum("gii->gi", one_way)[:, 2:])
    return measured


def _cluster_forms(equation: Instrumented, cells: Cells) -> Array:
    """Return a cluster's parts of B and A, and those less its share of Σ(w − c)²Y of each."""
    sums = equation.sums(cells)
    sides, parts = equation.sides(sums), np.zeros((*cells.shape, 2))
    parts[..., : len(equation.linear), :] = np.moveaxis(equation.forms(sums), 0, -1)
    share = np.zeros(cells.shape)
    share[0, :, 1][:, equation.purchase_squares] = sides.centre**2, -2 * sides.centre, 1
    share = divide(share, equation.scatter(cells).sum(), 0.0)
    return np.concatenate([parts, parts - share[..., None] * sides.sums], axis=-1)


def centred_in_leaves(counter: RowCounter, router: Router) -> RowCounter:
    """Return a counter whose w is centred again within each group's rows of each leaf.

    The search centres a child by one number. That leaves a bias where a group's readings differ
    between the leaves, as when weekend products are promoted at weekends.
    """
    statistics = counter.summing(moments=((1, 0), (1, 1))).statistics
    records = partial(_baseline_sums, router, statistics, counter.part)
    keys, sums = sums_by_key(counter.blocks, statistics.rows, records)
    baseline, weighted = statistics.real(sums).T
    centres = counter.blocks.share((keys, divide(weighted, baseline, 0.0)))
    terms = partial(_terms_in_leaves, router, centres)
    return counter.summing(terms=terms, largest_value=2 * statistics.largest_value)


def _keys_in_leaves(router: Router, block: Block) -> Array:
    return mix(block["group"], leaves(router, block.bins))


def _baseline_sums(
    router: Router, statistics: Statistics, part: RowSubset, block: Block
) -> Records:
    return _keys_in_leaves(router, block), times(statistics.per_row(block, 0), part.rows(block))


def _terms_in_leaves(router: Router, centres: Shared, block: Block) -> Terms:
    baseline, centred = centred_terms(block)
    keys, values = centres.value
    return baseline, centred - looked_up(keys, values, _keys_in_leaves(router, block), 0.0)
