"""Valuing groups of rows: what they would bring in each arm. A group is a leaf of any router.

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
from hor_spark.estimation.rows import MoneySizes
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.tree.variance import Variance

ByArm = tuple[OutcomeMeans | None, ...]  # for each treated arm
ALL_ROWS = 0  # the root of any router


class Valued(NamedTuple):
    """Some leaves' tables and potential-outcome means, and under `ALL_ROWS` those of them all."""

    cells: Mapping[int, Cells]
    means: Mapping[int, ByArm]


@dataclass(frozen=True)
class _ValueTerms:
    """The `RowModel` of a value equation's tables."""

    equation: ValueEquation
    sizes: MoneySizes
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return tuple(self.equation.bounds(self.sizes, weight, value))

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        return self.equation.row_terms(block, own)


@dataclass(frozen=True)
class Valuation:
    """A value equation, with the counter of its tables."""

    equation: ValueEquation
    counter: RowCounter
    variance: Variance

    @classmethod
    def of(
        cls, equation: ValueEquation, counter: RowCounter, sizes: MoneySizes, variance: Variance
    ) -> Self:
        """Return the valuation of the rows that `counter` counts."""
        terms = _ValueTerms(equation, sizes)
        return cls(equation, counting(counter, terms, equation.moments), variance)

    def tables(self, router: Router, leaves: Sequence[int]) -> dict[int, Cells]:
        """Return the tables of these leaves and their sum, in one pass."""
        cells = self.counter.tables(router, leaves)[:, 0]
        return dict(zip(leaves, cells, strict=True)) | {ALL_ROWS: cells.sum(axis=0)}

    def value(self, router: Router, leaves: Sequence[int]) -> Valued:
        """Return their tables and their means. That takes one pass, and with clusters two."""
        cells = self.tables(router, leaves)
        equation = self.equation.with_typical_purchase(cells[ALL_ROWS])
        clustered = self.variance.of_nodes(router, cells, self.counter, equation)
        means = {node: _means(equation, cells[node], clustered.get(node)) for node in cells}
        return Valued(cells, means)


def _means(equation: ValueEquation, cells: Cells, design_effect: DesignEffect | None) -> ByArm:
    arm_means, covariance = (
        equation.arm_means(equation.sums(cells)),
        equation.means_covariance(cells),
    )
    gains, row_variances = equation.estimate(cells).value, equation.row_variance(cells)
    factors, df = design_effect or DesignEffect(np.ones(len(gains)), np.full(len(gains), np.inf))
    rows, by_arm = tables.arm_rows(cells), []
    for arm, sides in enumerate(arm_means):
        known = np.isfinite(sides).all(axis=0)
        both = np.tile(known, 2)
        means = OutcomeMeans(
            kinds=tuple(np.array(equation.kinds)[known].tolist()),
            arm_means=tuple(sides.ravel()[both].tolist()),
            covariance=tuple(map(tuple, (covariance[arm][both][:, both] * factors[arm]).tolist())),
            df=finite(df[arm]),
            row_variance=finite(row_variances[arm]) or 0.0,
        )
        is_usable = np.isfinite(gains[arm] * factors[arm]) and min(rows[0], rows[arm + 1]) > 1
        by_arm.append(means if is_usable else None)
    return tuple(by_arm)
