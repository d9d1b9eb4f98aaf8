"""How far the truth must lie from the reference before a split can be wrong.

A split's test depends on the unknown discounts only through each child's discounted share s of
its unbought rows. Any assignment that moves those shares lies at least wL|ΔsL| + wR|ΔsR| from the
reference, where w is a child's share of all unbought rows. `breakdown_gamma` is the least such
distance at which the split fails, so it holds whatever the score model got wrong.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.rule import Candidate, Comparison

_GRID = 33  # grid points for the left child's share
_ZOOMS = 3  # grids in turn, each 16 times finer, around the previous one's best point
_SECTIONS = 8  # parts into which each step divides the interval of the right child's share
_NARROWINGS = 7  # such steps, which locate that share to within 8⁻⁷, about 5e-7
# [child, direction, 1]: the four ways to move the two shares, each toward 0 or toward 1.
_DIRECTIONS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]


def critical_q(split: Candidate) -> float:
    """Return the test statistic Q at which the split's corrected p-value equals its level."""

    def excess(q: float) -> float:
        return float(split.log_p(q) - np.log(split.level))

    return 0.0 if excess(0.0) <= 0 else brentq(excess, 0.0, 1e5 * split.inflation)


class Certificate:
    """A sensitivity analysis of one split, over all assignments of the unknown discounts.

    `sides` are the two children's observed counts, and `reference` the discounted shares of their
    unbought rows under the reference. `all_unbought` is the whole tree's total of unbought rows.
    """

    def __init__(
        self,
        split: Candidate,
        compare: Callable[[Cells, Cells], Comparison],
        sides: tuple[Observed, Observed],
        reference: tuple[float, float],
        all_unbought: float,
    ) -> None:
        # A categorical split's test also counts differences among the categories on each side.
        # Those depend on more than two shares, so only the left-right difference is tested here.
        self.split = split.by_cut_alone()
        self.reference = reference
        self.weights = [side.unbought / all_unbought for side in sides]
        self._compare, self._sides = compare, sides
        self._direction = np.sign(self._test(*map(np.array, reference)).gap)

    def _test(self, left: Array, right: Array) -> Comparison:
        return self._compare(self._sides[0].completed(left), self._sides[1].completed(right))

    def breakdown_gamma(self) -> float:
        """Return the least distance from the reference at which the split fails.

        It searches a grid for sL, and for each of its points the first sR that fails, in four
        directions. Closing the gap is nearly always cheapest, but a share near 0 or 1 can also fail
        by its variance.
        """
        needed_q = critical_q(self.split)
        start_left, start_right = self.reference
        low, high = np.full((4, 1), start_left), _DIRECTIONS[0]
        best = 1.0
        sections = np.arange(_SECTIONS) / _SECTIONS
        for _ in range(_ZOOMS):
            left = low + (high - low) * np.linspace(0, 1, _GRID)
            right = np.full(left.shape, start_right)
            fails = np.zeros(left.shape, dtype=bool)
            span = (_DIRECTIONS[1] - start_right)[..., None]
            for _ in range(_NARROWINGS):
                test = self._test(left[..., None], right[..., None] + span * sections)
                # A gap that changed its sign went through 0, and failed there.
                holds = (test.q >= needed_q) & (test.gap * self._direction >= self.split.min_gap)
                fails |= ~holds.all(axis=-1)
                span = span / _SECTIONS
                right = right + span[..., 0] * np.maximum(
                    holds.cumprod(axis=-1).sum(axis=-1) - 1, 0
                )
            cost = self.weights[0] * abs(left - start_left) + self.weights[1] * abs(
                right - start_right
            )
            cost = np.where(fails, cost, np.inf)
            best = min(best, cost.min())
            cheapest = cost.argmin(axis=1)[:, None]
            low, high = (
                np.take_along_axis(left, np.clip(cheapest + offset, 0, _GRID - 1), 1)
                for offset in (-1, 1)
            )
        return float(best)

    def worst_q(self, gammas: Array) -> Array:
        """Return, for each budget in the ascending `gammas`, the smallest Q of any assignment.

        It searches a grid of ways to divide the budget between the two children. Q counts as 0
        where their difference changes sign.
        """
        left_fraction = np.linspace(0, 1, 4 * _GRID)
        signs = 2 * _DIRECTIONS - 1
        shares = [
            start + sign * gammas[:, None, None] * spent / max(weight, 1e-300)
            for start, sign, spent, weight in zip(
                self.reference, signs, (left_fraction, 1 - left_fraction), self.weights, strict=True
            )
        ]
        test = self._test(*shares)
        q = np.where(test.gap * self._direction > 0, test.q, 0.0).min(axis=(1, 2))
        return np.minimum.accumulate(q)
