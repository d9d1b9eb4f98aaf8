"""The count table that every statistic is a function of.

A table's last four axes are stratum × arm × outcome × statistic. Arm 0 is the control, outcome
1 is a purchase, and statistic 0 counts rows. Any axes before them are a batch of tables. Tables
add up, and counts may be fractional.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Cells = NDArray[np.float64]

COUNT = 0


def counts(cells: Cells) -> Array:
    """Rows by arm and outcome, over all strata: [..., arm, outcome]."""
    return cells[..., COUNT].sum(axis=-3)


def arm_rows(cells: Cells) -> Array:
    by_outcome = counts(cells)
    return by_outcome[..., 0] + by_outcome[..., 1]


def rows(cells: Cells) -> Array:
    return np.einsum("...say->...", cells[..., COUNT])


def from_counts(by_arm: Array) -> Cells:
    """Tables with one stratum, from counts shaped [..., arm, outcome]."""
    return np.asarray(by_arm, dtype=np.float64)[..., None, :, :, None]
