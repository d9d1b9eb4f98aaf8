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

_GRID, _ZOOMS = 33, 3  # along the left child's share
_SECTIONS, _NARROWINGS = 8, 7  # along the right child's
_DIRECTIONS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]  # the ends that each share nears


def critical_q(split: Candidate) -> float:
    """Return the Q at which the split's corrected p-value meets its level."""

    def excess(q: float) -> float:
        return float(split.log_p(q) - np.log(split.level))

    return 0.0 if excess(0.0) <= 0 else brentq(excess, 0.0, 1e5 * split.inflation)


class Certificate:
    def __init__(
        self,
        split: Candidate,
        compare: Callable[[Cells, Cells], Comparison],
        sides: tuple[Observed, Observed],
        reference: tuple[float, float],
        all_unbought: float,
    ) -> None:
        # What categories differ by beyond the cut depends on more than two shares, so it is left
        # out of their test.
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
        needed, (start_left, start_right) = critical_q(self.split), self.reference
        low, high = np.full((4, 1), start_left), _DIRECTIONS[0]
        best, sections = 1.0, np.arange(_SECTIONS) / _SECTIONS
        for _ in range(_ZOOMS):
            left = low + (high - low) * np.linspace(0, 1, _GRID)
            stands, fails = np.full(left.shape, start_right), np.zeros(left.shape, dtype=bool)
            way = (_DIRECTIONS[1] - start_right)[..., None]
            for _ in range(_NARROWINGS):
                test = self._test(left[..., None], stands[..., None] + way * sections)
                # A gap that changed its sign went through 0, and failed there.
                holds = (test.q >= needed) & (test.gap * self._direction >= self.split.min_gap)
                fails |= ~holds.all(axis=-1)
                way = way / _SECTIONS
                stands = stands + way[..., 0] * np.maximum(
                    holds.cumprod(axis=-1).sum(axis=-1) - 1, 0
                )
            cost = self.weights[0] * abs(left - start_left) + self.weights[1] * abs(
                stands - start_right
            )
            cost = np.where(fails, cost, np.inf)
            best, at = min(best, cost.min()), cost.argmin(axis=1)[:, None]
            low, high = (
                np.take_along_axis(left, np.clip(at + d, 0, _GRID - 1), 1) for d in (-1, 1)
            )
        return float(best)

    def worst_q(self, gammas: Array) -> Array:
        """Return the smallest Q of any assignment within each of the rising `gammas`."""
        part, signs = np.linspace(0, 1, 4 * _GRID), 2 * _DIRECTIONS - 1
        shares = [
            start + sign * gammas[:, None, None] * spent / max(weight, 1e-300)
            for start, sign, spent, weight in zip(
                self.reference, signs, (part, 1 - part), self.weights, strict=True
            )
        ]
        test = self._test(*shares)
        q = np.where(test.gap * self._direction > 0, test.q, 0.0).min(axis=(1, 2))
        return np.minimum.accumulate(q)
