"""Score intervals for a difference of means, where outcomes are few or skewed.

An arm that lacks the rare large outcomes has both a low mean and a low variance, so Wald's interval
misses on that side. Here each arm's limits take the variance that its mean would have at the limit,
as Wilson's do, and the two arms' limits are combined as Newcombe's are. For a yes/no outcome the
result is Newcombe's interval exactly.
"""

from typing import NamedTuple, Self

import numpy as np

from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.equation import Z_95, Equation

# Hall's correction moves an end by (2z² + 1)/6 third cumulants, and a score interval by z²/2.
_AS_HALL = (2 * Z_95**2 + 1) / (3 * Z_95**2)


class Skew(NamedTuple):
    """How the variance of one row's outcome would change, were its arm's mean higher by δ.

    It would gain `slope`·δ, less δ² if the outcome has only two values.
    """

    slope: Array  # [..., arm]: the third cumulant over the variance
    # The same by the arm's own rows, where that is less. Only they can shorten the other side.
    seen_slope: Array
    is_two_valued: Array  # [...]

    @classmethod
    def of_counts(cls, equation: Equation, cells: Cells) -> Self:
        """Return the skew that the outcomes would have if all that are not 0 were of one size.

        That is exact where `is_two_valued`, and otherwise understates it.
        """
        weights = equation.sums(cells)[..., 0].sum(axis=-3)
        rates = divide(weights[..., 1], weights.sum(axis=-1), 0.0)
        squares = equation.squares(cells)[..., 1, :2, :2].sum(axis=(-4, -3))
        mean, mean_square = (divide(squares[..., 1, i], squares[..., 0, 0], 0.0) for i in (0, 1))
        has_zeros = weights[..., 0].any(axis=-1)  # or else all may just be far from 0
        is_two_valued = (mean**2 >= mean_square * (1 - 1e-9)) & (has_zeros | (mean == 1))
        size = np.copysign(np.sqrt(mean_square), mean)[..., None]
        lopsided = np.where(is_two_valued[..., None], 1 - 2 * rates, (1 - 2 * rates).clip(0))
        return cls(size * lopsided, size * lopsided, is_two_valued)

    @classmethod
    def of_powers(cls, powers: Array, rows: float) -> Self:
        """Return one skew for all arms, from their weighted sums [arm, power] of y⁰ to y³.

        A small arm has too few large outcomes to show its own. The slope is NaN if none varies,
        and 0 if so many `rows` of a normal outcome could well be as skewed.
        """
        size, first, second, third = powers.T
        mean = divide(first, size, 0.0)
        squares = np.where(second - mean * first > 1e-9 * second, second - mean * first, 0.0)
        cubes = _AS_HALL * (third - 3 * mean * second + 2 * mean**2 * first)
        slope = np.full(len(size), divide(cubes.sum(), squares.sum()))
        skewness_squared = slope[0] ** 2 * divide(size.sum(), squares.sum()) / _AS_HALL**2
        slope *= skewness_squared * rows / 6 > Z_95**2
        seen = divide(cubes, squares, 0.0).clip(np.fmin(slope, 0), np.fmax(slope, 0))
        return cls(slope, seen, np.array(False))

    def scaled(self, factors: Array) -> "Skew":
        """Return the skew of the outcomes times a factor for each arm."""
        return self._replace(slope=self.slope * factors, seen_slope=self.seen_slope * factors)

    def reach(
        self, equation: Equation, cells: Cells, variance: Array, inflation: Array, critical: Array
    ) -> tuple[Array, Array]:
        """Return how far each difference's interval reaches below and above it: [..., treated arm].

        `variance` is the differences' for independent rows, `inflation` the clusters' design
        effect, and `critical` the quantile that Wald's interval would take.
        """
        by_arm = np.einsum("...kamm->...am", equation.sandwich(cells)).clip(0)
        control_part = by_arm[..., 0, :]
        treated_part = by_arm.sum(axis=-2) - control_part
        # Wilson's variance divides by the rows, and not by one less.
        is_two_valued = self.is_two_valued[..., None]
        scale = np.where(is_two_valued, 1.0, divide(variance, control_part + treated_part, 1.0))
        per_row = divide(
            equation.squares(cells)[..., 0, 0].sum(axis=(-3, -1)),
            equation.sums(cells)[..., 0].sum(axis=(-3, -1)) ** 2,
            0.0,
        )

        def limits(part: Array, arms: slice) -> tuple[Array, Array]:
            """Return the sizes of the two roots δ of δ² = critical²·(the mean's variance at δ)."""
            factor = critical**2 * inflation
            square = 1 + factor * per_row[..., arms] * is_two_valued
            slopes = self.slope[..., arms], self.seen_slope[..., arms]
            downward, upward = -np.minimum(*slopes), np.maximum(*slopes)
            centres = np.array([downward, upward]) * (factor * per_row[..., arms] / (2 * square))
            below, above = centres + np.sqrt(centres**2 + factor * part * scale / square)
            return below, above

        treated_below, treated_above = limits(treated_part, np.s_[1:])
        control_below, control_above = limits(control_part, np.s_[:1])
        return np.hypot(treated_below, control_above), np.hypot(treated_above, control_below)
