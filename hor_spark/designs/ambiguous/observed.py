"""What the log says about a node, and the count table that an assumption completes it to."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation


@dataclass(frozen=True)
class Observed:
    """Sizes are sums of weights, which without weights are numbers of rows."""

    unbought_by_bin: Array  # [score bin]: sizes
    referenced: float  # the size of the unbought rows that a reference column calls discounted
    bought_by_arm: Array  # sizes
    unbought_cell: Array  # [statistic]
    bought_cells: Array  # [arm, statistic]

    @classmethod
    def from_table(cls, by_score_bin: Cells, equation: Equation) -> Self:
        sizes, cells = equation.moment(by_score_bin[:, 0], 1, 0), by_score_bin[:, 0].sum(axis=0)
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
        """Return the discounted share of the node's unbought rows under each scenario."""
        return scenarios @ self.unbought_by_bin / (self.unbought or 1.0)

    def completed(self, share: ArrayLike) -> Cells:
        """Return the node's table for each discounted share of its unbought rows."""
        share = np.clip(share, 0.0, 1.0)
        cells = np.empty((*share.shape, 1, 2, 2, len(self.unbought_cell)))
        cells[..., 0, :, 0, :] = (
            np.stack([1 - share, share], axis=-1)[..., None] * self.unbought_cell
        )
        cells[..., 0, :, 1, :] = self.bought_cells
        return cells
