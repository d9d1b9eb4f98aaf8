"""The pass that adds up the prices of each leaf's treated purchases."""

from dataclasses import dataclass

import numpy as np

from hor_spark.engine.base import Block
from hor_spark.engine.kernels import leaves
from hor_spark.engine.staging import bought
from hor_spark.engine.statistics import Statistics, power_above
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class PriceJob:
    """Sums [node, arm, (size, then each amount)] over the purchases that have all amounts."""

    router: Router
    statistics: Statistics
    amounts: int
    largest_amount: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.router.child), self.statistics.arms, 1 + self.amounts

    @property
    def scales(self) -> Array:
        size = 2.0**62 / power_above(self.statistics.rows * self.statistics.largest_weight)
        return size / np.array([1, *[power_above(self.largest_amount)] * self.amounts])

    def add(self, block: Block, out: Array) -> None:
        rows = np.flatnonzero(bought(block) & np.isfinite(block["amounts"]).all(axis=0))
        leaf = leaves(self.router, np.ascontiguousarray(block["bins"][:, rows]))
        arm = block["cell"][rows] // 2 % self.statistics.arms
        values = np.vstack([np.ones(len(rows)), block["amounts"][:, rows]]).T * self.scales
        for name in ("weight", "treated"):
            values *= block[name][rows, None] if name in block else 1
        integers = np.rint(values).astype(np.int64)
        integers *= block["count"][rows, None] if "count" in block else 1
        np.add.at(out, (leaf, arm | ("treated" in block)), integers)
