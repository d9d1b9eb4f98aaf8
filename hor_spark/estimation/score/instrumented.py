"""A ratio from an instrument, for which the treatment is needed on purchases only.

With R the risk ratio, H = Y/R on a discounted purchase and Y otherwise is what a visit would have
bought at full price. The centred instrument w has no bearing on that, so Σ wH = 0 gives R. This is
Robins' multiplicative structural mean model.

A table's weight is the baseline μ, and its value is w. Stratum 0 holds the rows that have a
reading. Over its purchases with treatment t, n = Σ1 and a = Σw. Over all of it, c = Σwμ/Σμ centres
w again within the node. Then R = A/B, with A = a₁ − c·n₁ and B = c·n₀ − a₀.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from hor_spark.estimation.tables.completed import Completed
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Estimate
from hor_spark.stats.fieller import STRONG

_SIGN = np.array([-1.0, 1.0])  # B and A are these times Σ(w − c) over their purchases
_STEP = 1e-5
_FAR = 1e12  # a risk ratio that stands for an open end


class Sides(NamedTuple):
    """A node's estimating equation. The last axis of the first two is the treatment."""

    sums: Array  # B and A
    purchases: Array
    centre: Array
    baseline: Array  # Σμ
    rows: Array

    @classmethod
    def of(cls, sums: Array, purchase_sums: tuple[int, int]) -> "Sides":
        read = sums[..., 0, :, :, :]
        rows, _, baseline, weighted = np.moveaxis(np.einsum("...ayl->...l", read[..., :4]), -1, 0)
        purchases, readings = (read[..., 1, place] for place in purchase_sums)
        centre = divide(weighted, baseline, 0.0)
        signed = _SIGN * (readings - centre[..., None] * purchases)
        return cls(signed, purchases, centre, baseline, rows)

    @property
    def ratio(self) -> Array:
        """The risk ratio; NaN unless both sides are positive."""
        bottom, top = self.sums[..., 0], self.sums[..., 1]
        return divide(np.where(top > 0, top, np.nan), bottom)

    def table(self, ratio: Array) -> Array:
        """Return the linear sums of an even experiment on these rows, at that risk ratio."""
        ratio = np.clip(ratio, 1 / _FAR, _FAR)
        full_price = self.purchases[..., 0] + self.purchases[..., 1] / ratio
        bought = np.stack([full_price, full_price * ratio], axis=-1) / 2
        return np.stack([self.rows[..., None] / 2 - bought, bought], axis=-1)[..., None, :, :, None]


@dataclass(frozen=True)
class Instrumented(Completed):
    """The `base` ratio of the table that the instrument's risk ratio implies."""

    # Where a purchase's cell has ΣH and ΣHw, and ΣH², ΣH²w and ΣH²w². Here H counts as 1.
    purchase_sums: ClassVar[tuple[int, int]] = (0, 1)
    purchase_squares: ClassVar[tuple[int, int, int]] = (0, 1, 4)

    @property
    def ignores_rate(self) -> bool:
        return True  # the covariance of Σ(w − c)H with ΣY is Σ(w − c)μ, which is 0

    @property
    def is_guarded(self) -> bool:
        return False

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (*self.linear, (0, 2))

    @property
    def linear(self) -> tuple[Moment, ...]:
        return (0, 0), (0, 1), (1, 0), (1, 1)

    def sides(self, sums: Array) -> Sides:
        """Return the estimating equation of these sums, or of a whole table."""
        return Sides.of(sums, self.purchase_sums)

    def completed(self, sums: Array) -> Array:
        sides = self.sides(sums)
        return sides.table(sides.ratio)

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        sides = self.sides(cells)
        value, slope = self.value_and_slope(cells)
        gradient = _SIGN * divide(1.0, sides.sums)
        plain = np.einsum("...i,...ij,...j->...", gradient, self.side_covariance(cells), gradient)
        variance = slope**2 * plain[..., None]
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def scatter(self, cells: Cells) -> Array:
        """Return Σ(w − c)² over each treatment's purchases: B's and A's Poisson variances."""
        bought, centre = cells[..., 0, :, 1, :], self.sides(cells).centre[..., None]
        size, first, second = (bought[..., place] for place in self.purchase_squares)
        return np.maximum(second - centre * (2 * first - centre * size), 0)

    def side_covariance(self, cells: Cells) -> Array:
        """Return the covariance [..., 2, 2] of B and A for independent rows.

        The node's mean rates stand in for each row's, which errs on the wide side.
        """
        sides, scatter = self.sides(cells), self.scatter(cells)
        total, squares = np.einsum("...ayl->l...", cells[..., 0, :, :, :])[[1, len(self.linear)]]
        everybody = squares - sides.centre * (2 * total - sides.centre * sides.rows)
        rate = divide(sides.purchases, sides.rows[..., None], 0.0)
        typical = divide(cells[..., 0, :, 1, self.purchase_squares[0]], sides.purchases, 1.0)
        once = scatter / np.where(typical > 0, typical, 1.0)  # Σ(w − c)²H
        mixed = rate[..., :, None] * (rate * everybody[..., None] / 2 - once)[..., None, :]
        unsigned = scatter[..., None] * np.eye(2) + mixed + mixed.swapaxes(-1, -2)
        return unsigned * np.outer(_SIGN, _SIGN)

    def strength(self, cells: Cells) -> Array:
        """Return B and A in their plain standard errors."""
        return divide(self.sides(cells).sums, np.sqrt(self.scatter(cells)), 0.0)

    def filled(self, cells: Cells) -> Array:
        """Return each treatment's purchases, or −1 where the instrument is too weak to use."""
        return np.where(self.strength(cells) >= STRONG, cells[..., 0, :, 1, 0], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]

    def sums(self, cells: Cells) -> Array:
        return cells[..., : len(self.linear)]

    def squares(self, cells: Cells) -> Array:
        """Return the sums of products, without those of μ. That errs on the wide side."""
        squares = np.zeros((*cells.shape[:-1], len(self.linear), len(self.linear)))
        own, (size, first, second) = np.array(self.purchase_sums), self.purchase_squares
        squares[..., own[:, None], own] = cells[..., [[size, first], [first, second]]]
        return squares

    def stratum_factors(self, sums: Array) -> Array:
        factors = np.zeros(sums.shape[1:3])
        factors[0] = 1
        return factors

    def forms(self, sums: Array) -> Array:
        """Return the gradients of B and A: [..., side, stratum, arm, outcome, sum].

        A cluster's part of a side is Σ(w − c)(Y − kμ), with k the side's purchases over Σμ.
        """
        sides = self.sides(sums)
        centre, rate = (
            sides.centre[..., None],
            divide(sides.purchases, sides.baseline[..., None], 0),
        )
        forms = np.zeros((*sums.shape[:-4], 2, *sums.shape[-4:]))
        forms[..., 0, :, :, 2] = (rate * centre)[..., None, None]
        forms[..., 0, :, :, 3] = -rate[..., None, None]
        size, reading = self.purchase_sums
        for arm in range(2):
            own = forms[..., arm, 0, arm, 1, :]
            own[..., size], own[..., reading] = -sides.centre, 1
        return forms * _SIGN[:, None, None, None, None]

    def slopes(self, sums: Array) -> Array:
        _, slope = self.value_and_slope(sums)
        gradient = np.einsum("...skayl,s->...kayl", self._relative_forms(sums), _SIGN)
        return (gradient * slope[..., None, None, None])[..., None, :, :, :, :]

    def hand_out(self, cells: Cells, by_arm: Array) -> Array:
        """Return the form that hands out each arm's value by the rows' parts of its side."""
        return np.einsum("skayl,sf->kaylf", self._relative_forms(self.sums(cells)), by_arm[0])

    def _relative_forms(self, sums: Array) -> Array:
        per_side = divide(1.0, self.sides(sums).sums, 0.0)
        return self.forms(sums) * per_side[..., None, None, None, None]

    def interval_from(self, cells: Cells, ratios: Array) -> Array:
        """Return the effect and its interval's ends as users see them, from those of A/B."""
        values = self.natural(self.point(self.sides(cells).table(ratios)))[:, 0]
        return np.where(np.isinf(ratios), np.nan, np.where(ratios > 0, values, 0.0))

    def value_and_slope(self, sums: Array) -> tuple[Array, Array]:
        """Return the effect [..., 1], and its derivative in log(A/B)."""
        sides = self.sides(sums)
        value, moved = (self.point(sides.table(sides.ratio * np.exp(s))) for s in (0, _STEP))
        return value, (moved - value) / _STEP
