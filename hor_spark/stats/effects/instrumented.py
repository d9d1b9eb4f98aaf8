"""A ratio from an instrument, for which the treatment is needed on purchases only.

With R the risk ratio, H = Y/R on a discounted purchase and Y otherwise is what a visit would have
bought at full price. The centred instrument w has no bearing on that, so Σ wH = 0 gives R. This is
Robins' multiplicative structural mean model.

A table's weight is the baseline μ, and its value is w. Stratum 0 holds the rows that have a
reading. Over its purchases with treatment t, n = Σ1 and a = Σw. Over all of it, c = Σwμ/Σμ centres
w again within the node. Then R = A/B, with A = a₁ − c·n₁ and B = c·n₀ − a₀.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.effects.base import Estimate
from hor_spark.stats.effects.completed import Completed

STRONG = 4.0  # standard errors by which A and B must each exceed 0

_SIGN = np.array([-1.0, 1.0])  # B and A are these times Σ(w − c) over their purchases
_STEP = 1e-5


class Sides(NamedTuple):
    """A node's estimating equation. The last axis of the first two is the treatment."""

    sums: Array  # B and A
    purchases: Array
    centre: Array
    baseline: Array  # Σμ
    rows: Array

    @classmethod
    def of(cls, sums: Array) -> "Sides":
        read = sums[..., 0, :, :, :]
        rows, _, baseline, weighted = np.moveaxis(np.einsum("...ayl->...l", read), -1, 0)
        centre, purchases = divide(weighted, baseline, 0.0), read[..., 1, 0]
        signed = _SIGN * (read[..., 1, 1] - centre[..., None] * purchases)
        return cls(signed, purchases, centre, baseline, rows)

    @property
    def ratio(self) -> Array:
        """The risk ratio; NaN unless both sides are positive."""
        bottom, top = self.sums[..., 0], self.sums[..., 1]
        return divide(np.where(top > 0, top, np.nan), bottom)

    def table(self, ratio: Array) -> Array:
        """Return the linear sums of an even experiment on these rows, at that risk ratio."""
        full_price = self.purchases[..., 0] + self.purchases[..., 1] / ratio
        bought = np.stack([full_price, full_price * ratio], axis=-1) / 2
        return np.stack([self.rows[..., None] / 2 - bought, bought], axis=-1)[..., None, :, :, None]


@dataclass(frozen=True)
class Instrumented(Completed):
    """The `base` ratio of the table that the instrument's risk ratio implies."""

    @property
    def ignores_rate(self) -> bool:
        return True  # the covariance of Σ(w − c)H with ΣY is Σ(w − c)μ, which is 0

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (*self.linear, (0, 2))

    @property
    def linear(self) -> tuple[Moment, ...]:
        return (0, 0), (0, 1), (1, 0), (1, 1)

    def completed(self, sums: Array) -> Array:
        sides = Sides.of(sums)
        return sides.table(sides.ratio)

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        sides = Sides.of(cells[..., :4])
        value, slope = self._value_and_slope(sides)
        gradient = _SIGN * divide(1.0, sides.sums)
        plain = np.einsum("...i,...ij,...j->...", gradient, self.side_covariance(cells), gradient)
        variance = slope**2 * plain[..., None]
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def scatter(self, cells: Cells) -> Array:
        """Return Σ(w − c)² over each treatment's purchases: B's and A's Poisson variances."""
        bought, centre = cells[..., 0, :, 1, :], Sides.of(cells[..., :4]).centre[..., None]
        return np.maximum(
            bought[..., 4] - centre * (2 * bought[..., 1] - centre * bought[..., 0]), 0
        )

    def side_covariance(self, cells: Cells) -> Array:
        """Return the covariance [..., 2, 2] of B and A for independent rows.

        The node's mean rates stand in for each row's, which errs on the wide side.
        """
        sides, scatter = Sides.of(cells[..., :4]), self.scatter(cells)
        total, squares = np.einsum("...ayl->l...", cells[..., 0, :, :, :])[[1, 4]]
        everybody = squares - sides.centre * (2 * total - sides.centre * sides.rows)
        rate = divide(sides.purchases, sides.rows[..., None], 0.0)
        mixed = rate[..., :, None] * (rate * everybody[..., None] / 2 - scatter)[..., None, :]
        unsigned = scatter[..., None] * np.eye(2) + mixed + mixed.swapaxes(-1, -2)
        return unsigned * np.outer(_SIGN, _SIGN)

    def strength(self, cells: Cells) -> Array:
        """Return B and A in their plain standard errors."""
        return divide(Sides.of(cells[..., :4]).sums, np.sqrt(self.scatter(cells)), 0.0)

    def filled(self, cells: Cells) -> Array:
        """Return each treatment's purchases, or −1 where the instrument is too weak to use."""
        return np.where(self.strength(cells) >= STRONG, cells[..., 0, :, 1, 0], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]

    def squares(self, cells: Cells) -> Array:
        """Return the sums of products, without those of μ. That errs on the wide side."""
        squares = np.zeros((*cells.shape[:-1], 4, 4))
        squares[..., :2, :2] = cells[..., [[0, 1], [1, 4]]]
        return squares

    def stratum_factors(self, sums: Array) -> Array:
        factors = np.zeros(sums.shape[1:3])
        factors[0] = 1
        return factors

    def forms(self, sums: Array) -> Array:
        """Return the gradients of B and A: [..., side, stratum, arm, outcome, sum].

        A cluster's part of a side is Σ(w − c)(Y − kμ), with k the side's purchases over Σμ.
        """
        sides = Sides.of(sums)
        centre, rate = (
            sides.centre[..., None],
            divide(sides.purchases, sides.baseline[..., None], 0),
        )
        forms = np.zeros((*sums.shape[:-4], 2, *sums.shape[-4:]))
        forms[..., 0, :, :, 2] = (rate * centre)[..., None, None]
        forms[..., 0, :, :, 3] = -rate[..., None, None]
        for arm in range(2):
            forms[..., arm, 0, arm, 1, 0], forms[..., arm, 0, arm, 1, 1] = -sides.centre, 1
        return forms * _SIGN[:, None, None, None, None]

    def slopes(self, sums: Array) -> Array:
        _, slope = self._value_and_slope(Sides.of(sums))
        gradient = np.einsum("...skayl,s->...kayl", self._relative_forms(sums), _SIGN)
        return (gradient * slope[..., None, None, None])[..., None, :, :, :, :]

    def hand_out(self, cells: Cells, by_arm: Array) -> Array:
        """Return the form that hands out each arm's value by the rows' parts of its side."""
        return np.einsum("skayl,sf->kaylf", self._relative_forms(self.sums(cells)), by_arm[0])

    def _relative_forms(self, sums: Array) -> Array:
        per_side = divide(1.0, Sides.of(sums).sums, 0.0)
        return self.forms(sums) * per_side[..., None, None, None, None]

    def _value_and_slope(self, sides: Sides) -> tuple[Array, Array]:
        """Return the base effect [..., 1], and its derivative in log R."""
        value, moved = (self.point(sides.table(sides.ratio * np.exp(s))) for s in (0, _STEP))
        return value, (moved - value) / _STEP
