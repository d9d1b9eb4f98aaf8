"""Effects where evidence supplies the treatment of unbought rows.

Each completes the observed sums to a full table and takes an ordinary effect of that. The variance
is the delta method's on what was observed. The completed table's own would be too small, since
its unbought cells were never counted.
"""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class Completed(Equation):
    """The `base` effect of the table that a kind of evidence completes."""

    base: Equation

    @property
    def is_ratio(self) -> bool:
        return self.base.is_ratio

    @property
    def moments(self) -> tuple[Moment, ...]:
        return self.base.moments

    @property
    def linear(self) -> tuple[Moment, ...]:
        return self.base.linear

    def _chain(self, sums: Array, slopes: Array) -> Array:
        """Return the gradient in the observed sums, from the one in the completed sums."""
        raise NotImplementedError("A subclass has either this or `derivatives` of its own.")

    def with_weights(self, weighted: bool) -> Equation:
        return replace(self, base=self.base.with_weights(weighted), weighted=weighted)

    def means(self, sums: Array) -> Array:
        return self.base.means(sums)

    def point(self, sums: Array) -> Array:
        return self.base.point(sums)

    def derivatives(self, sums: Array) -> Array:
        full = self.base.derivatives(self.completed(sums))[..., 0, :, :, :, :]
        return self._chain(sums, full)[..., None, :, :, :, :]

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        value = self.point(self.completed(self.sums(self.adjusted(cells))))
        variance = self._variance(cells)
        if parent is not None and not self.is_ratio:
            scale = divide(tables.rows(parent), tables.rows(cells), 0.0)
            variance = np.maximum(variance, self._variance(parent) * scale[..., None])
        usable = ~np.isnan(value) & (self.arm_rows(cells) > 0).all(axis=-1, keepdims=True)
        return Estimate(np.where(usable, value, np.nan), np.where(usable, variance, np.nan))

    def _variance(self, cells: Cells) -> Array:
        return self.sandwich(cells).sum(axis=(-4, -3, -1))
