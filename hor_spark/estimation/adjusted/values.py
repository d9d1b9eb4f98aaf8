"""Each arm's mean amounts, as they would be if all arms had rows of the same expected outcome.

With m a row's expected outcome, an arm's mean of an amount loses slope × (the arm's mean m less all
arms'). With propensity weights that is the doubly robust score.
"""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ArmValues
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.model.reports import ValueLayout
from hor_spark.stats.cells import Array, divide


@dataclass(frozen=True, kw_only=True)
class AdjustedValues(ArmValues):
    """`ArmValues` whose last term is the blocks' column `expected`."""

    # [arm, kind]: each amount's slope on m. None takes amounts to be in proportion to m, as the
    # adjusted risk ratio does.
    slopes: Array | None

    @property
    def terms(self) -> int:
        return super().terms + 1

    @property
    def layout(self) -> ValueLayout:
        slopes = () if self.slopes is None else tuple(map(tuple, self.slopes.tolist()))
        return replace(super().layout, slopes=slopes)

    def row_terms(self, block: Block, base_terms: Terms) -> Array:
        return np.vstack([super().row_terms(block, base_terms), block["expected"] * block.weights])

    def bounds(self, sizes: MoneyBounds, weight: float, value: float) -> list[float]:
        return [*super().bounds(sizes, weight, value), sizes.largest_weight * value]

    @property
    def _sales_slope(self) -> float:
        return 0.0 if self.slopes is None else float(self.slopes[0] @ self.sales_worth[0])

    def untreated_sales(self, block: Block) -> Terms:
        weight, sales = super().untreated_sales(block)
        return weight, sales - self._sales_slope * block["expected"]

    def largest_sales(self, sizes: MoneyBounds, largest_value: float) -> float:
        return super().largest_sales(sizes, largest_value) + abs(self._sales_slope) * largest_value

    def arm_means(self, sums: Array) -> Array:
        return super().arm_means(self._evened(sums))

    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        # The axes are [..., treated arm, stratum, arm, outcome, sum].
        gradient = super().derivatives_of(coefficients, self._evened(sums))
        slopes, mean = (
            own[..., None, :, :, :, :] for own in (self._slopes(sums), _mean_expected(sums))
        )
        size = sums[..., None, :, :, :, :1]
        own_arm = (gradient[..., 1:] * slopes).sum(axis=-1, keepdims=True)
        by_expected = divide(_over_arms(own_arm * size), _over_arms(size), 0.0) - own_arm
        by_weight = gradient[..., :1] - mean * by_expected
        return np.concatenate([by_weight, gradient[..., 1:], by_expected], axis=-1)

    def _slopes(self, sums: Array) -> Array:
        """Return the slopes in a table, as [..., 1, arm, 1, kind]."""
        if self.slopes is not None:
            return self.slopes[None, :, None, :]
        by_arm = sums.sum(axis=(-4, -2), keepdims=True)
        return divide(by_arm[..., 1:-1], by_arm[..., -1:], 0.0)

    def _evened(self, sums: Array) -> Array:
        """Return the sums of `ArmValues`, with what each cell's excess of m brings taken off."""
        excess = sums[..., -1:] - sums[..., :1] * _mean_expected(sums)
        amounts = sums[..., 1:-1] - self._slopes(sums) * excess
        return np.concatenate([sums[..., :1], amounts], axis=-1)


class AdjustedOutcomes(AdjustedValues):
    """The same for the outcome itself, as the one kind of amount."""

    def amounts(self, block: Block) -> Array:
        return block.get("outcome", block.bought)[None]


def _over_arms(by_cell: Array) -> Array:
    return by_cell.sum(axis=(-3, -2), keepdims=True)


def _mean_expected(sums: Array) -> Array:
    """Return each stratum's mean m, as [..., stratum, 1, 1, 1]."""
    return divide(_over_arms(sums[..., -1:]), _over_arms(sums[..., :1]), 0.0)
