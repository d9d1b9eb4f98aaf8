"""A node's observed counts, and their completion to a full table under an assumed scenario."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation


@dataclass(frozen=True)
class Observed:
    """What the data show of one node: its purchases by arm, and its unbought rows by score bin.

    A "size" is a sum of weights, which is a number of rows in an unweighted fit.
    """

    unbought_by_bin: Array  # [score bin]: sizes
    reference_discounted: (
        float  # the size of the unbought rows that are discounted by a reference column
    )
    bought_by_arm: Array  # [arm]: sizes
    unbought_cell: Array  # [statistic]
    bought_cells: Array  # [arm, statistic]

    @classmethod
    def from_table(cls, by_score_bin: Cells, equation: Equation) -> Self:
        """Summarize a node's table [score bin, stratum, arm, outcome, statistic] of one stratum."""
        sizes = equation.moment(by_score_bin[:, 0], 1, 0)
        cells = by_score_bin[:, 0].sum(axis=0)
        return cls(
            sizes[..., 0].sum(axis=1),
            float(sizes[:, 1, 0].sum()),
            sizes[..., 1].sum(axis=0),
            cells[:, 0].sum(axis=0),
            cells[:, 1],
        )

    def __add__(self, other: Self) -> "Observed":
        return Observed(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def unbought(self) -> float:
        return float(self.unbought_by_bin.sum())

    @property
    def discount_rate(self) -> float:
        """The discounted share of the purchases; 1, which rules nothing out, if there are none."""
        total = self.bought_by_arm.sum()
        return float(self.bought_by_arm[1] / total) if total else 1.0

    def shares(self, scenarios: Array) -> Array:
        """Return the discounted share of the unbought rows under `scenarios` [..., score bin]."""
        return scenarios @ self.unbought_by_bin / (self.unbought or 1.0)

    def completed(self, share: ArrayLike) -> Cells:
        """Return the node's count table if a `share` [...] of its unbought rows was discounted.

        The result is [..., stratum, arm, outcome, statistic], with one stratum.
        """
        share = np.clip(share, 0.0, 1.0)
        cells = np.empty((*share.shape, 1, 2, 2, len(self.unbought_cell)))
        cells[..., 0, :, 0, :] = (
            np.stack([1 - share, share], axis=-1)[..., None] * self.unbought_cell
        )
        cells[..., 0, :, 1, :] = self.bought_cells
        return cells
