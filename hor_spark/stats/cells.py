"""The count table that every statistic is a function of.

A table's last four axes are stratum × arm × outcome × statistic. Arm 0 is the control, outcome
1 is a purchase (for a numeric outcome, any value but 0), and statistic 0 counts rows. The equation
declares the other statistics. Any axes before these are a batch of tables. Tables add up, and
counts may be fractional.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Cells = NDArray[np.float64]

Moment = tuple[int, ...]  # (a, b) stands for Σ weightᵃ · outcomeᵇ, and likewise for other terms

COUNT = 0  # the index of the row count on the statistic axis


def product(*terms: int) -> Moment:
    """Return the moment that multiplies these terms: `product(0, 2, 2)` is (1, 0, 2)."""
    return tuple(terms.count(term) for term in range(max(terms, default=-1) + 1))


def counts(cells: Cells) -> Array:
    """Return rows by arm and outcome, over all strata: [..., arm, outcome]."""
    return cells[..., COUNT].sum(axis=-3)


def arm_rows(cells: Cells) -> Array:
    """Return the number of rows in each arm: [..., arm]."""
    by_outcome = counts(cells)
    return by_outcome[..., 0] + by_outcome[..., 1]


def rows(cells: Cells) -> Array:
    """Return the total number of rows in each table."""
    return np.einsum("...say->...", cells[..., COUNT])


def divide(top: Array | float, bottom: Array, empty: float = np.nan) -> Array:
    """Return the quotient, and `empty` where `bottom` is not positive."""
    positive = bottom > 0
    return np.where(positive, top / np.where(positive, bottom, 1.0), empty)


def from_counts(by_arm: Array) -> Cells:
    """Return tables with one stratum, from counts shaped [..., arm, outcome]."""
    return np.asarray(by_arm, dtype=np.float64)[..., None, :, :, None]


def finite(value: float) -> float | None:
    """Return the number as a Python float, or None for NaN and infinity, as records store it."""
    return float(value) if np.isfinite(value) else None
