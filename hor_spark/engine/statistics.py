"""What each row adds to its cell, in fixed point, and how the sums become count tables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hor_spark.engine.base import Block
from hor_spark.stats.cells import Array, Cells

_COUNT_ROWS = np.empty((0, 1), dtype=np.int64)


def fixed_point_scale(largest_sum: float) -> float:
    """The power of two that leaves such a sum just inside 62 bits."""
    return 2.0 ** (62 - int(np.frexp(largest_sum)[1]))


def logged_probability(block: Block) -> Array:
    return block["treated"]


@dataclass(frozen=True)
class Statistics:
    arms: int
    rows: int
    # The share of each row that moves from the control to arm 1, if treatment is fractional.
    treated: Callable[[Block], Array] | None = None

    @property
    def raw_shape(self) -> tuple[int, int]:
        """Cells × statistics, as the kernel sees them."""
        return self.arms * 2, 1

    @property
    def scale(self) -> float:
        return 1.0 if self.treated is None else fixed_point_scale(self.rows)

    def contributions(self, block: Block) -> list[tuple[Array, Array]]:
        """Pairs of each row's cell and its integer statistics, for the kernel to add."""
        cell, count = block["cell"], block.get("count")
        if self.treated is None:
            return [(cell, _COUNT_ROWS if count is None else count[:, None])]
        # Round before multiplying, so that a count equals that many rows exactly.
        moved = np.rint(self.treated(block) * self.scale).astype(np.int64)
        parts = [(cell, int(self.scale) - moved), (cell | 2, moved)]
        return [(to, (part if count is None else part * count)[:, None]) for to, part in parts]

    def decode(self, sums: Array) -> Cells:
        return (sums / self.scale).reshape(*sums.shape[:-2], 1, self.arms, 2, 1)
