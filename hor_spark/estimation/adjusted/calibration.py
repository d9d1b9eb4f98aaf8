"""How the outcome and the money rise with the predicted outcome, within strata and arms."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.adjusted.values import centred_products, slopes_on
from hor_spark.estimation.money.values import pair_layout
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.router import ROOT_ONLY
from hor_spark.stats.cells import Array

# The terms, each times the row's weight. Its amounts of money follow the outcome.
_WEIGHT, _EXPECTED, _OUTCOME = range(3)
_LEAST_EXPECTED = 0.05  # of a row under a ratio, as a share of the mean outcome


@dataclass(frozen=True)
class _Terms:
    """The `RowModel` of the pass. `largest_amounts` is empty if the rows have no money."""

    largest_amounts: tuple[float, ...]
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return tuple(weight * size for size in (1.0, value, value, *self.largest_amounts))

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        weight, outcome = base_terms
        ones, money = np.ones(len(block)), block.get("money", ())
        return np.vstack([ones, block["expected"], ones * outcome, *money]) * weight


@dataclass(frozen=True)
class Rescaling:
    """Called on a block, it changes `expected` by a straight line, and keeps it within bounds."""

    intercept: float
    slope: float
    lowest: float
    highest: float

    def __call__(self, block: Block) -> Block:
        expected = self.intercept + self.slope * block["expected"]
        return block.with_columns(expected=expected.clip(self.lowest, self.highest))


class Calibration(NamedTuple):
    """What the rows say of the predictions in their column `expected`."""

    r_squared: float
    rescaling: Rescaling  # after it, the outcome's slope is 1 where that serves the effect best
    slopes: Array  # [arm, the outcome and then each kind of money], on the rescaled predictions

    @classmethod
    def of(cls, rows: PackedRows, is_ratio: bool) -> Self | None:
        """Measure it in one pass. Returns None unless the outcome rises with the predictions."""
        model = _Terms(rows.money.largest if rows.money else ())
        terms = _OUTCOME + 1 + len(model.largest_amounts)
        moments, pairs = pair_layout(terms)
        cells = counting(rows.all, model, moments).tables(ROOT_ONLY, [0])[0, 0]
        sums = cells[..., 1 : 1 + terms]
        centred = centred_products(sums, cells[..., pairs])
        squares, products = centred[:, _EXPECTED, _EXPECTED], centred[:, _EXPECTED, _OUTCOME:]
        outcome_squares = centred[:, _OUTCOME, _OUTCOME]
        if not (squares.sum() > 0 and outcome_squares.sum() > 0):
            return None
        slopes = slopes_on(products, squares, rows.total)
        explained = (slopes[:, 0] * (2 * products[:, 0] - slopes[:, 0] * squares)).sum()
        weights, expected, outcomes = sums.sum(axis=(0, 2)).T[: _OUTCOME + 1]
        mean_expected, mean_outcome = expected.sum() / weights.sum(), outcomes.sum() / weights.sum()
        if is_ratio:  # an arm's slope grows with its rate
            slope = products[:, 0].sum() / (squares * outcomes / weights / mean_outcome).sum()
        else:  # a small arm, and the control that all share, add most to the effects' variance
            influence = np.r_[len(weights) - 1, np.ones(len(weights) - 1)] * squares / weights**2
            slope = np.average(slopes[:, 0], weights=influence)
        if not slope > 0:
            return None
        largest = rows.all.statistics.largest_value
        lowest = _LEAST_EXPECTED * mean_outcome if is_ratio else -largest
        rescaling = Rescaling(mean_outcome - slope * mean_expected, slope, lowest, largest)
        return cls(float(explained / outcome_squares.sum()), rescaling, slopes / slope)
