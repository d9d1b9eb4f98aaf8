"""Effects for designs in which the treatment of unbought rows is inferred from other evidence.

Each such equation completes the observed sums to a full table of arms and outcomes, and computes an
ordinary effect from that. The variance comes from the delta method on the observed sums. The usual
variance of the completed table would be too small, since its unbought cells were never counted.
"""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class Completed(Equation):
    """The `base` effect, computed on a table whose unbought rows a subclass assigns to arms."""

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
        """Apply the chain rule: turn a gradient in the completed sums into one in the observed."""
        raise NotImplementedError("A subclass has either this or `derivatives` of its own.")

    def with_weights(self, weighted: bool) -> Equation:
        return replace(self, base=self.base.with_weights(weighted), weighted=weighted)

    def means(self, sums: Array) -> Array:
        return self.base.means(sums)

    def point(self, sums: Array) -> Array:
        return self.base.point(sums)

    def derivatives(self, sums: Array) -> Array:
        completed_gradient = self.base.derivatives(self.completed(sums))[..., 0, :, :, :, :]
        return self._chain(sums, completed_gradient)[..., None, :, :, :, :]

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
