"""How far the truth must lie from the reference before a split can be wrong.

A split's test depends on the unknown discounts only through each child's discounted share s of
its unbought rows. Any assignment that moves those shares lies at least wL|ΔsL| + wR|ΔsR| from the
reference, where w is a child's share of all unbought rows. `breakdown_gamma` is the least such
distance at which the split fails, so it holds whatever the score model got wrong.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from hor_spark.robust.observed import Observed
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.rule import Candidate, Comparison

_GRID, _ZOOMS, _HALVINGS = 65, 4, 36

Compare = Callable[[Cells, Cells], Comparison]


def critical_q(split: Candidate) -> float:
    """The Q at which the split's corrected p-value meets its level."""

    def excess(q: float) -> float:
        return float(split.log_p(q) - np.log(split.level))

    if excess(split.q) > 0:  # clusters have undone it
        return np.inf
    return 0.0 if excess(0.0) <= 0 else brentq(excess, 0.0, 2 * split.q + 1)


def breakdown_gamma(
    split: Candidate,
    compare: Compare,
    sides: tuple[Observed, Observed],
    reference: tuple[float, float],
    all_unbought: float,
) -> float:
    """The least distance from the `reference` shares at which the split fails."""
    weights = [side.unbought / all_unbought for side in sides]
    needed = critical_q(split)

    def test(left: Array, right: Array) -> Comparison:
        return compare(sides[0].completed(left), sides[1].completed(right))

    direction = np.sign(test(np.array(reference[0]), np.array(reference[1])).gap)

    def fails(left: Array, right: Array) -> Array:
        # A gap that changed its sign went through 0, and failed there.
        found = test(left, right)
        return ~((found.q >= needed) & (found.gap * direction >= split.min_gap))

    if fails(np.array(reference[0]), np.array(reference[1])):
        return 0.0

    def least(left_end: float, right_end: float) -> float:
        """Search the quadrant toward these ends: a grid for sL, and bisection for sR."""
        low, high, best = reference[0], left_end, np.inf
        for _ in range(_ZOOMS):
            left = np.linspace(low, high, _GRID)
            stands, falls = np.full(_GRID, reference[1]), np.full(_GRID, right_end)
            for _ in range(_HALVINGS):
                middle = (stands + falls) / 2
                failed = fails(left, middle)
                stands, falls = np.where(failed, stands, middle), np.where(failed, middle, falls)
            cost = weights[0] * abs(left - reference[0]) + weights[1] * abs(stands - reference[1])
            at = int(cost.argmin())
            best = min(best, cost[at])
            low, high = left[max(at - 1, 0)], left[min(at + 1, _GRID - 1)]
        return float(best)

    # A share of 0 or 1 leaves an arm without unbought rows, which counts as failing. Closing the
    # gap is nearly always cheapest, but a share near an end can also fail by its variance.
    return min(least(left_end, right_end) for left_end in (0.0, 1.0) for right_end in (0.0, 1.0))
