"""Each arm's mean amounts, as they would be if all arms had rows of the same expected outcome.

With m a row's expected outcome, an arm's mean of an amount loses slope × (the arm's mean m less all
arms'). With propensity weights that is the doubly robust score.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ArmValues
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide

_PRIOR_ROWS = 100  # by which an arm's slopes lean toward all arms', lest a few outcomes set them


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

    def fitted_to(self, cells: Cells) -> Self:
        """Take the table's own slopes, so that m does no harm in a segment that it fits badly."""
        if self.slopes is None:
            return self
        products = centred_products(self.sums(cells), self.squares(cells))
        slopes = slopes_on(products[:, -1, 1:-1], products[:, -1, -1], float(tables.rows(cells)))
        return replace(self, slopes=slopes)

    @property
    def sales_slope(self) -> float | None:
        return None if self.slopes is None else float(self.slopes[0] @ self.sales_worth[0])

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


def centred_products(sums: Array, squares: Array) -> Array:
    """Return one table's sums of products [arm, term, term], centred within strata and arms.

    Term 0 is the weight. Rows count by their squared weights, as in an effect's variance.
    """
    sums, squares = sums.sum(axis=2), squares.sum(axis=2)
    means = divide(sums, sums[..., :1], 0.0)
    centring = np.eye(sums.shape[-1]) - means[..., :, None] * np.eye(sums.shape[-1])[0]
    products = (centring @ squares @ centring.swapaxes(-1, -2)).sum(axis=0)
    # A constant leaves only rounding error, which must count as 0.
    varies = np.einsum("aii->ai", products) > 1e-13 * np.einsum("kaii->ai", squares)
    return np.asarray(products * varies[:, :, None] * varies[:, None, :])


def slopes_on(products: Array, squares: Array, rows: float) -> Array:
    """Return the slopes [arm, kind] on m, from centred `products` with it and its `squares`."""
    prior = _PRIOR_ROWS / max(rows, 1)
    squares = squares[:, None] + prior * squares.sum()
    return divide(products + prior * products.sum(axis=0), squares, 0.0)


def _over_arms(by_cell: Array) -> Array:
    return by_cell.sum(axis=(-3, -2), keepdims=True)


def _mean_expected(sums: Array) -> Array:
    """Return each stratum's mean m, as [..., stratum, 1, 1, 1]."""
    return divide(_over_arms(sums[..., -1:]), _over_arms(sums[..., :1]), 0.0)
