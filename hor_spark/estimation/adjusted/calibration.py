"""How the outcome and the money rise with the predicted outcome, within strata and arms."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.router import ROOT_ONLY
from hor_spark.stats.cells import Array, divide, product

# The terms, each times the row's weight. Its amounts of money follow the outcome.
_WEIGHT, _EXPECTED, _OUTCOME = range(3)
_PRIOR_ROWS = 100  # by which an arm's slopes lean toward all arms', lest a few outcomes set them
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
        means, with_expected, outcome_squares, weights = _moments(rows)
        squares, products = with_expected[:, 0], with_expected[:, 1:]
        if not (squares.sum() > 0 and outcome_squares.sum() > 0):
            return None
        prior = squares.sum() * _PRIOR_ROWS / rows.total
        pooled = products.sum(axis=0) / squares.sum()
        slopes = (products + prior * pooled) / (squares[:, None] + prior)
        explained = (slopes[:, 0] * (2 * products[:, 0] - slopes[:, 0] * squares)).sum()
        mean_expected, mean_outcome = np.average(means[:, :2], axis=0, weights=weights)
        if is_ratio:  # an arm's slope grows with its rate
            slope = products[:, 0].sum() / (squares * means[:, 1] / mean_outcome).sum()
        else:  # a small arm, and the control that all share, add most to the effects' variance
            influence = np.r_[len(weights) - 1, np.ones(len(weights) - 1)] * squares / weights**2
            slope = np.average(slopes[:, 0], weights=influence)
        if not slope > 0:
            return None
        largest = rows.all.statistics.largest_value
        lowest = _LEAST_EXPECTED * mean_outcome if is_ratio else -largest
        rescaling = Rescaling(mean_outcome - slope * mean_expected, slope, lowest, largest)
        return cls(float(explained / outcome_squares.sum()), rescaling, slopes / slope)


def _moments(rows: PackedRows) -> tuple[Array, Array, Array, Array]:
    """Return four arrays by arm, of the terms after the weight.

    They are the terms' means [arm, term], their centred products with the prediction [arm, term],
    the outcome's centred squares, and the weights. Products are centred within each stratum, and
    weighted by the squared weights, as an effect's variance is.
    """
    model = _Terms(rows.money.largest if rows.money else ())
    terms = range(_OUTCOME + 1 + len(model.largest_amounts))
    by_row = [product(first, term) for first in (_WEIGHT, _EXPECTED) for term in terms]
    moments = (*map(product, terms), *by_row, product(_OUTCOME, _OUTCOME))
    cells = counting(rows.all, model, moments).tables(ROOT_ONLY, [0])[0, 0].sum(axis=2)
    sums, by_weight, by_expected = np.split(cells[..., :-1], 3, axis=-1)
    mean = divide(sums, sums[..., :1], 0.0)

    def centred(products: Array, first: int) -> Array:
        own_mean, own_sum = mean[..., first, None], by_weight[..., first, None]
        centring = own_mean * by_weight + mean * (own_sum - own_mean * by_weight[..., :1])
        return np.asarray((products - centring).sum(axis=0))

    by_arm = sums.sum(axis=0)
    return (
        divide(by_arm[:, 1:], by_arm[:, :1], 0.0),
        centred(by_expected, _EXPECTED)[:, 1:],
        centred(cells[..., -1:], _OUTCOME)[:, _OUTCOME],
        by_arm[:, _WEIGHT],
    )
