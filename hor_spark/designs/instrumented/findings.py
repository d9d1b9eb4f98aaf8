"""A node's estimate from an instrument, with Fieller's interval and the strength behind it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.designs.estimating import node_tables
from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keyed_sums import Records, looked_up, sums_by_key
from hor_spark.engine.keys import mix
from hor_spark.engine.statistics import Statistics, Terms, times
from hor_spark.estimation.score.instrumented import Instrumented, Sides
from hor_spark.model.estimates import ArmEffect, Implied, Interval
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.fieller import fieller
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.variance import Variance

_FAR = 1e12  # a risk ratio that stands for an open end


def centred_terms(block: Block) -> Terms:
    """Return μ and w, of which an instrumented table's moments are powers."""
    return block["baseline"].astype(np.float64), block["centred_instrument"].astype(np.float64)


@dataclass(frozen=True)
class Measured:
    """One node's table, with the covariances of its B and A."""

    effect: Instrumented
    cells: Cells
    covariances: Array  # [variant, 2, 2]; the interval must hold under each
    unevenness: Array  # [column, 2]: Σ(part − share × whole)² over each cluster column's values

    @property
    def sides(self) -> Sides:
        return self.effect.sides(self.cells)

    @property
    def strength(self) -> float:
        """The least of B and A in standard errors, over rows and over clusters.

        The second kind fails where a few clusters carry a side that the others do not share.
        """
        by_cluster = divide(self.sides.sums, np.sqrt(self.unevenness), np.inf)
        least = min(self.effect.strength(self.cells).min(), by_cluster.min(initial=np.inf))
        return max(0.0, float(least))

    @property
    def design_effect(self) -> float:
        """The factor by which clusters raise the estimate's variance; at least 1."""
        gradient = divide(1.0, self.sides.sums, 0.0) * [-1, 1]
        plain = gradient @ self.effect.side_covariance(self.cells) @ gradient
        return max(float(divide((self.covariances @ gradient @ gradient).max(), plain, 1.0)), 1.0)

    def ratios(self) -> Array:
        """Return A/B and the ends of Fieller's interval for it. Both sides must be positive."""
        bottom, top = self.sides.sums
        return np.array([top / bottom, *fieller(top, bottom, self.covariances[:, ::-1, ::-1])])

    def arm_effect(self) -> ArmEffect:
        """Return the effect on every scale. Each is a rising function of the risk ratio."""
        sides = self.sides
        if np.isnan(sides.ratio):
            nothing = Interval()
            return ArmEffect("1", nothing, risk_ratio=nothing, implied=Implied(None))
        ratios = self.ratios()
        table = sides.table(np.clip(ratios, 1 / _FAR, _FAR))
        control, treated = self.effect.means(table)[:, 0].T
        own = self.effect.natural(self.effect.point(table))[:, 0]
        odds = divide(ratios[0] * (1 - control[0]), 1 - treated[0])

        def interval(values: Array) -> Interval:
            estimate, low, high = map(finite, values)
            return Interval(estimate, low, high if ratios[2] < math.inf else None)

        return ArmEffect(
            "1",
            interval(np.where(ratios > 0, own, 0.0)),
            treated_rate=float(treated[0]),
            control_rate=float(control[0]),
            risk_ratio=interval(ratios),
            risk_difference=interval(treated - control),
            implied=Implied(finite(float(odds))),
        )


def measure(
    growing: GrowingTrees, counter: RowCounter, effect: Instrumented, variance: Variance
) -> dict[GrowingNode, Measured]:
    """Return every node of the first tree, measured on the rows that `counter` counts."""
    cells = node_tables(growing, counter)
    if not variance.units:
        none = np.empty((0, 2))
        return {
            node: Measured(effect, own, effect.side_covariance(own)[None], none)
            for node, own in cells.items()
        }
    targets = [{node.id: _cluster_forms(effect, own)} for node, own in cells.items()]
    found, measured = counter.cluster_sums(growing.router(), effect.moments, targets), {}
    for (node, own), sums in zip(cells.items(), found, strict=True):
        one_way = sums.products[:2]
        covariances = np.concatenate([one_way, sums.combined[None]])[:, :2, :2]
        measured[node] = Measured(effect, own, covariances, np.einsum("gii->gi", one_way)[:, 2:])
    return measured


def _cluster_forms(effect: Instrumented, cells: Cells) -> Array:
    """Return a cluster's parts of B and A, and those less its share of Σ(w − c)²Y of each."""
    sums = effect.sums(cells)
    sides, parts = effect.sides(sums), np.zeros((*cells.shape, 2))
    parts[..., : len(effect.linear), :] = np.moveaxis(effect.forms(sums), 0, -1)
    share = np.zeros(cells.shape)
    share[0, :, 1][:, effect.purchase_squares] = sides.centre**2, -2 * sides.centre, 1
    share = divide(share, effect.scatter(cells).sum(), 0.0)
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


@dataclass(frozen=True)
class FromInstrument:
    """The `Findings` of an instrumented fit."""

    nodes: dict[GrowingNode, Measured]
    overall: Measured  # no split was chosen for the root's sake, so it speaks for all rows

    def cells(self, node: GrowingNode) -> Cells:
        return self.nodes.get(node, self.overall).cells

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        return ((self.nodes[node] if node.depth else self.overall).arm_effect(),)

    def verdict(self, node: GrowingNode) -> None:
        return None
