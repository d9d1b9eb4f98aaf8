"""Estimate what groups of rows would earn in each arm. A group is a leaf of any router.

A tree's segments, a forest's bands and the groups of new data are all valued here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import DesignEffect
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
    variance: Variance

    @classmethod
    def of(
        cls, equation: ValueEquation, counter: RowCounter, sizes: MoneyBounds, variance: Variance
    ) -> Self:
        """Return the valuation of the rows that `counter` counts."""
        terms = _ValueTerms(equation, sizes)
        return cls(equation, counting(counter, terms, equation.moments), variance)

    def tables(self, router: Router, leaves: Sequence[int]) -> dict[int, Cells]:
        """Return each leaf's table, and their sum under `ALL_ROWS`, from one pass over the rows."""
        cells = self.counter.tables(router, leaves)[:, 0]
        return dict(zip(leaves, cells, strict=True)) | {ALL_ROWS: cells.sum(axis=0)}

    def value(self, router: Router, leaves: Sequence[int]) -> Valued:
        """Return the leaves' tables and potential-outcome means. Clusters take a second pass."""
        cells = self.tables(router, leaves)
        equation = self.equation.with_typical_purchase(cells[ALL_ROWS])
        design_effects = self.variance.design_effects_of_nodes(
            router, cells, self.counter, equation
        )
        means = {node: _means(equation, cells[node], design_effects.get(node)) for node in cells}
        return Valued(cells, means)


def _means(equation: ValueEquation, cells: Cells, design_effect: DesignEffect | None) -> ByArm:
    """Return each treated arm's `OutcomeMeans` in one table, or None where it has no estimate."""
    arm_means = equation.arm_means(equation.sums(cells))
    covariance = equation.means_covariance(cells)
    gains = equation.estimate(cells).value
    row_variances = equation.row_variance(cells)
    factors, df = design_effect or DesignEffect(np.ones(len(gains)), np.full(len(gains), np.inf))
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
            df=finite(df[arm]),
            row_variance=finite(row_variances[arm]) or 0.0,
        )
        is_usable = np.isfinite(gains[arm] * factors[arm]) and min(rows[0], rows[arm + 1]) > 1
        by_arm.append(means if is_usable else None)
    return tuple(by_arm)
