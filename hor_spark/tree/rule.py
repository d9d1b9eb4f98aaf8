"""The split rule: which pairs of children are allowed, and when their difference counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects import Estimate, OddsRatio, best_arm
from hor_spark.stats.pvalues import log_chi2_tail, log_max_tail


class Comparison(NamedTuple):
    """Two children's test. NaN where they cannot be compared."""

    q: Array
    gap: Array  # the left child's value less the right one's
    u: Array  # vR / (vL + vR), from which neighbouring cuts' correlation follows


@dataclass(frozen=True)
class Correction:
    """Turns a split's Q into a p-value that allows for the search that found it."""

    tests: float = 1.0  # features tested × treated arms
    steps: Array | None = None  # ordered feature: see `cut_steps`
    scans: int = 1  # 2 when missing values were tried on both sides
    df: int = 1  # categorical feature: groups − 1
    q_factor: float = 1.0  # categorical feature: all groups' Q over the chosen cut's

    def log_p(self, q: ArrayLike) -> Array:
        if self.steps is not None:
            searched = log_max_tail(q, self.steps, self.scans)
        else:
            searched = log_grouped_tail(q, np.asarray(q) * self.q_factor, self.df)
        return np.minimum(searched + np.log(self.tests), 0.0)


def log_grouped_tail(cut_q: ArrayLike, groups_q: ArrayLike, df: ArrayLike) -> Array:
    """A categorical feature's log p: that of all its groups, but never below the cut's own."""
    return np.maximum(log_chi2_tail(groups_q, df), log_chi2_tail(cut_q))


@dataclass(frozen=True)
class Candidate:
    """A node's best split, and the test that it must pass."""

    feature: int
    goes_right: Array  # bool [bin]
    seen: Array  # bool [bin]: the bin has rows in this node
    left: Cells
    right: Cells
    q: float
    correction: Correction
    level: float  # the largest corrected p that passes
    min_gap: float

    def passes(self, q: ArrayLike, gap: ArrayLike) -> Array:
        """Whether the split would stand with this Q and gap. A retest keeps the correction."""
        significant = self.correction.log_p(np.nan_to_num(q)) <= np.log(self.level)
        return significant & (np.abs(gap) >= self.min_gap)


@dataclass(frozen=True)
class SplitRule:
    effect: OddsRatio
    options: FitOptions

    @property
    def min_gap(self) -> float:
        return float(np.log(self.options.min_ratio))

    def level(self, share_of_rows: float) -> float:
        """Leaves' shares add up to 1, which is how a tree spends `p_max` once."""
        return self.options.p_max * (share_of_rows if self.options.corrected else 1.0)

    def value(self, cells: Cells) -> Estimate:
        return best_arm(self.effect.estimate(cells))

    def compare(self, left: Cells, right: Cells, usable: Array | bool = True) -> Comparison:
        """Q = (θL − θR)² / (vL + vR), over the treated arms that both children can estimate."""
        on_left, on_right = self.effect.estimate(left), self.effect.estimate(right)
        usable = usable & ~np.isnan(on_left.value + on_right.value)
        on_left, on_right = best_arm(on_left, usable), best_arm(on_right, usable)
        gap, variance = on_left.value - on_right.value, on_left.variance + on_right.variance
        return Comparison(gap**2 / variance, gap, on_right.variance / variance)

    def usable_arms(self, left: Cells, right: Cells) -> Array:
        """The treated arms that each cut may be judged by; none where it is not admissible.

        A treated arm that is too rare in a child is left out and does not block the cut, unless
        `min_arm` asks for more than one row.
        """
        options = self.options
        smallest = np.minimum(tables.counts(left), tables.counts(right))
        filled = np.minimum(smallest[..., 0], smallest[..., 1]) >= options.min_cell
        arm_rows = np.minimum(tables.arm_rows(left), tables.arm_rows(right))
        filled &= arm_rows >= options.min_arm
        left_rows, right_rows = tables.rows(left), tables.rows(right)
        # Fractional counts add up to whole rows only to within rounding.
        fewest = np.minimum(left_rows, right_rows) * (1 + 1e-12)
        valid = fewest >= np.maximum(options.min_leaf, options.min_share * (left_rows + right_rows))
        if options.min_arm > 1:
            valid &= (arm_rows >= options.min_arm).all(axis=-1)
        return filled[..., 1:] & (filled[..., 0] & valid)[..., None]
