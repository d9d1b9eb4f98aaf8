"""What the log says about a node, and the count table that an assumption completes it to."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells


@dataclass(frozen=True)
class Observed:
    unbought_by_bin: Array  # [score bin]
    full_price: float  # purchases without a discount
    discounted: float

    @classmethod
    def from_table(cls, by_score_bin: Cells) -> Self:
        counts = tables.counts(by_score_bin)
        return cls(counts[:, 0, 0], counts[:, 0, 1].sum(), counts[:, 1, 1].sum())

    def __add__(self, other: Self) -> "Observed":
        return Observed(
            self.unbought_by_bin + other.unbought_by_bin,
            self.full_price + other.full_price,
            self.discounted + other.discounted,
        )

    @property
    def unbought(self) -> float:
        return float(self.unbought_by_bin.sum())

    @property
    def purchases(self) -> float:
        return self.full_price + self.discounted

    def shares(self, scenarios: Array) -> Array:
        """The discounted share of the node's unbought rows under each scenario."""
        return scenarios @ self.unbought_by_bin / max(self.unbought, 1.0)

    def completed(self, share: ArrayLike) -> Cells:
        """The node's table for each discounted share of its unbought rows."""
        share = np.clip(share, 0.0, 1.0)
        counts = np.empty((*share.shape, 2, 2))
        counts[..., 0, 0], counts[..., 1, 0] = self.unbought * (1 - share), self.unbought * share
        counts[..., 0, 1], counts[..., 1, 1] = self.full_price, self.discounted
        return tables.from_counts(counts)
