"""Estimate what groups of rows would earn in each arm. A group is a leaf of any router.

A tree's segments, a forest's bands and the groups of new data are all valued here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.inference import Spread
from hor_spark.estimation.money.netting import netted
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.estimation.skews import skews_by_node
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.router import ROOT_ONLY, Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.equation import Z_95
from hor_spark.stats.pricing import KINDS, SIBLING_UNITS, Pricing
from hor_spark.stats.skew import Skew
from hor_spark.tree.variance import Variance

ByArm = tuple[OutcomeMeans | None, ...]  # for each treated arm
ALL_ROWS = 0  # the node id of any router's root


class Valued(NamedTuple):
    """Tables and potential-outcome means by leaf id, and for all rows under `ALL_ROWS`."""

    cells: Mapping[int, Cells]
    means: Mapping[int, ByArm]


@dataclass(frozen=True)
class _ValueTerms:
    """The `RowModel` of a value equation's tables."""

    equation: ValueEquation
    sizes: MoneyBounds
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return tuple(self.equation.bounds(self.sizes, weight, value))

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        return self.equation.row_terms(block, base_terms)


@dataclass(frozen=True)
class Valuation:
    """Estimates the potential-outcome means of money, from a value equation and a row counter."""

    equation: ValueEquation
    counter: RowCounter
    sizes: MoneyBounds
    variance: Variance

    @classmethod
    def of(
        cls, equation: ValueEquation, counter: RowCounter, sizes: MoneyBounds, variance: Variance
    ) -> Self:
        """Return the valuation of the rows that `counter` counts."""
        terms = _ValueTerms(equation, sizes)
        return cls(equation, counting(counter, terms, equation.moments), sizes, variance)

    def tables(self, router: Router, leaves: Sequence[int]) -> dict[int, Cells]:
        """Return each leaf's table, and their sum under `ALL_ROWS`, from one pass over the rows."""
        cells = self.counter.tables(router, leaves)[:, 0]
        return dict(zip(leaves, cells, strict=True)) | {ALL_ROWS: cells.sum(axis=0)}

    def value(self, router: Router, leaves: Sequence[int]) -> Valued:
        """Return the leaves' tables and potential-outcome means.

        Clusters take a further pass, and so do purchases that differ in their worth.
        """
        cells = self.tables(router, leaves)
        padded = self.equation.with_typical_purchase(cells[ALL_ROWS])
        equations = [padded]
        if SIBLING_UNITS in padded.kinds:
            equations.append(replace(padded, pricing=padded.pricing.gross))
        design_effects, *of_gross = self.variance.design_effects_under(
            router, cells, self.counter, equations
        )
        skews = self.skews(router, cells)
        means = {}
        for node, table in cells.items():
            design_effect, skew = design_effects.get(node), skews.get(node)
            equation = (self.equation if skew else padded).fitted_to(table)
            gain = Spread.of(equation, table, design_effect, skew)
            means[node] = _means(padded.fitted_to(table), table, gain)
            if design_effect and of_gross:
                factors = map(finite, divide(of_gross[0][node].factor, design_effect.factor))
                pairs = zip(means[node], factors, strict=True)
                means[node] = tuple(own and replace(own, gross_factor=f) for own, f in pairs)
        return Valued(cells, means)

    def shows_switching(self) -> bool:
        """Return whether some arm clearly changes the siblings' sales, in one pass."""
        if SIBLING_UNITS not in self.equation.kinds:
            return False
        of_siblings = np.zeros_like(self.equation.pricing.paid)
        of_siblings[:, KINDS.index(SIBLING_UNITS)] = 1
        nothing = np.zeros_like(of_siblings)
        pricing = Pricing(nothing, of_siblings, nothing, nothing, nothing[:, 0], is_net=False)
        cells = self.tables(ROOT_ONLY, [ALL_ROWS])[ALL_ROWS]
        change, variance = replace(self.equation, pricing=pricing).estimate(cells)
        return bool((change**2 > Z_95**2 * variance).any())

    def skews(self, router: Router, cells: Mapping[int, Cells]) -> dict[int, Skew]:
        """Return the skew of the rows' money by node, or nothing if the gains are no plain means.

        It is measured at the control's prices, which every row has, and then scaled to each arm's.
        """
        equation, worth = self.equation, self.equation.sales_worth
        if not equation.compares_means:
            return {}
        if not worth[:, 1:].any() and Skew.of_counts(equation, cells[ALL_ROWS]).is_two_valued:
            # A node without purchases shows no size of one, and takes that of all rows.
            return {
                node: Skew.of_counts(
                    equation, table if tables.counts(table)[:, 1].any() else cells[ALL_ROWS]
                ).scaled(worth[:, 0])
                for node, table in cells.items()
            }
        sold = equation.sums(cells[ALL_ROWS])[:, :, 1, 1 : 1 + len(equation.kinds)].sum(axis=0)
        sold = np.where(sold[:, :1] != 0, sold, sold.sum(axis=0))
        untreated = sold @ worth[0]
        factors = divide((sold * worth).sum(axis=1) * untreated, untreated**2, 1.0)
        slopes = {node: equation.fitted_to(table).sales_slope for node, table in cells.items()}
        largest = self.sizes.bound(worth)
        skews = skews_by_node(slopes, self.counter, router, equation.untreated_sales, largest)
        return {node: skew.scaled(factors) for node, skew in skews.items()}


def _means(equation: ValueEquation, cells: Cells, gain: Spread) -> ByArm:
    """Return each treated arm's `OutcomeMeans` in one table, or None where it has no estimate.

    Their covariance is scaled so that it gives the variance of `gain`.
    """
    arm_means = equation.arm_means(equation.sums(cells))
    covariance = equation.means_covariance(cells)
    factors = divide(gain.variance, equation.estimate(cells).variance, 1.0)
    row_variances = equation.row_variance(cells)
    rows = tables.arm_rows(cells)
    by_arm = []
    for arm, sides in enumerate(arm_means):
        is_known = np.isfinite(sides).all(axis=0)
        on_both_sides = np.tile(is_known, 2)
        means = OutcomeMeans(
            kinds=tuple(np.array(equation.kinds)[is_known].tolist()),
            arm_means=tuple(sides.ravel()[on_both_sides].tolist()),
            covariance=tuple(
                map(
                    tuple,
                    (covariance[arm][on_both_sides][:, on_both_sides] * factors[arm]).tolist(),
                )
            ),
            df=None if gain.df is None else finite(gain.df[arm]),
            row_variance=finite(row_variances[arm]) or 0.0,
            lean=finite(gain.lean[arm] * equation.pricing.margin_sign(sides, equation.kinds)),
        )
        is_usable = (
            np.isfinite(gain.value[arm] * gain.variance[arm]) and min(rows[0], rows[arm + 1]) > 1
        )
        by_arm.append(netted(means, equation.pricing, arm) if is_usable else None)
    return tuple(by_arm)
