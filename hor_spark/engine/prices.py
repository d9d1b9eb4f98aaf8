"""The pass that adds up the prices of each leaf's purchases."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.engine.block import Block, present
from hor_spark.engine.kernels import leaves
from hor_spark.engine.statistics import Statistics, power_above
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array


class PriceSums(NamedTuple):
    """Over one arm's purchases that have their prices. Each is weighted, but `rows`."""

    rows: float
    size: float
    regular: float
    squares: float  # of the regular price
    paid: float
    cost: float
    costed: float  # the regular price, where there is a cost


@dataclass(frozen=True)
class PriceJob:
    """The `Job` that gives `PriceSums` by [node, arm].

    A control purchase needs its regular price only.
    """

    router: Router
    statistics: Statistics
    largest_amount: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.router.child), self.statistics.arms, len(PriceSums._fields)

    @property
    def scales(self) -> Array:
        size = 2.0**62 / power_above(self.statistics.rows * self.statistics.largest_weight)
        return np.r_[1, size / power_above(self.largest_amount) ** np.array([0, 1, 2, 1, 1, 1])]

    def add(self, block: Block, out: Array) -> None:
        # Where the treatment is a probability, that share of every purchase counts as treated.
        arm = block.arm(self.statistics.arms) | (block.treated is not None)
        amounts = present(block.amounts)
        known = np.isfinite(amounts)
        rows = np.flatnonzero(block.bought & known[0] & (known[1] | (arm == 0)))
        regular, paid, *cost = np.where(known[:, rows], amounts[:, rows], 0).astype(float)
        costs = [cost[0], regular * known[2, rows]] if cost else [0 * paid] * 2
        values = np.column_stack([*np.ones((2, len(rows))), regular, regular**2, paid, *costs])
        for factor in (block.weight, block.treated):
            if factor is not None:
                values[:, 1:] *= factor[rows, None]
        integers = np.rint(values * self.scales).astype(np.int64)
        if block.count is not None:
            integers *= block.count[rows, None]
        leaf = leaves(self.router, np.ascontiguousarray(block.bins[:, rows]))
        np.add.at(out, (leaf, arm[rows]), integers)
