"""Effects where evidence supplies the treatment of unbought rows.

Each completes the observed sums to a full table and takes an ordinary effect of that. The variance
is the delta method's on what was observed. The completed table's own would be too small, since
its unbought cells were never counted.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.effects.base import Effect, Estimate

_UNAUDITED = 2  # their place on the arm axis


@dataclass(frozen=True)
class Completed(Effect):
    base: Effect

    @property
    def is_ratio(self) -> bool:
        return self.base.is_ratio

    @property
    def moments(self) -> tuple[Moment, ...]:
        return self.base.moments

    @property
    def linear(self) -> tuple[Moment, ...]:
        return self.base.linear

    @abstractmethod
    def _chain(self, sums: Array, slopes: Array) -> Array:
        """The gradient in the observed sums, from the one in the completed sums."""

    def unweighted(self) -> Effect:
        return replace(self, base=self.base.unweighted(), weighted=False)

    def means(self, sums: Array) -> Array:
        return self.base.means(sums)

    def point(self, sums: Array) -> Array:
        return self.base.point(sums)

    def slopes(self, sums: Array) -> Array:
        full = self.base.slopes(self.completed(sums))[..., 0, :, :, :, :]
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


@dataclass(frozen=True)
class Untargeted(Completed):
    """A `share` of every node's rows was treated. All unbought rows are counted in arm 0."""

    share: float

    def completed(self, sums: Array) -> Array:
        size = sums[..., 0].sum(axis=(-2, -1))[..., None]
        unbought = size * [1 - self.share, self.share] - sums[..., 1, 0]
        full = sums.copy()
        # More purchases than an arm has rows: the assumption fails here, so there is no estimate.
        full[..., 0, 0] = np.where((unbought > 0).all(axis=-1, keepdims=True), unbought, np.nan)
        return full

    def adjusted(self, cells: Cells) -> Cells:
        spread = cells.copy()  # only the unbought rows' total matters, and both arms are present
        spread[..., 0, :] = cells[..., 0, :].mean(axis=-2, keepdims=True)
        return self.base.adjusted(spread)

    def filled(self, cells: Cells) -> Array:
        counts = np.nan_to_num(self.completed(cells[..., :1]))
        return self.base.filled(counts)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells)[..., None] * [1 - self.share, self.share]

    def _chain(self, sums: Array, slopes: Array) -> Array:
        unbought = slopes[..., 0, 0]
        found = slopes.copy()
        found[..., 0, 0] = 0
        found[..., 1, 0] -= unbought
        found[..., 0] += (unbought @ [1 - self.share, self.share])[..., None, None]
        return found


@dataclass(frozen=True)
class Audited(Completed):
    """The audited unbought rows are scaled up to all of them. An odds ratio stays as it is."""

    @property
    def ignores_rate(self) -> bool:
        return self.base.ignores_rate

    def _sizes(self, sums: Array) -> tuple[Array, Array]:
        """Of the audited and the unaudited unbought rows, with axes for stratum and arm."""
        unbought = sums[..., 0, 0].sum(axis=-2, keepdims=True)
        audited = unbought[..., :_UNAUDITED].sum(axis=-1, keepdims=True)
        return audited, unbought[..., _UNAUDITED:]

    def completed(self, sums: Array) -> Array:
        audited, others = self._sizes(sums)
        full = sums[..., :_UNAUDITED, :, :].copy()
        full[..., 0, 0] *= 1 + divide(others, audited)
        return full

    def adjusted(self, cells: Cells) -> Cells:
        known, others = np.split(cells, [_UNAUDITED], axis=-3)
        return np.concatenate([self.base.adjusted(known), others], axis=-3)

    def filled(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., :_UNAUDITED, :].min(axis=-1)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.arm_rows(cells)[..., :_UNAUDITED]

    def _chain(self, sums: Array, slopes: Array) -> Array:
        audited, others = self._sizes(sums)
        scale = 1 + divide(others, audited, 0.0)
        unbought = slopes[..., 0, 0]
        in_scale = (unbought * sums[..., :_UNAUDITED, 0, 0]).sum(axis=(-2, -1), keepdims=True)
        per_row = divide(in_scale, audited, 0.0)
        found = np.zeros_like(sums)
        found[..., :_UNAUDITED, :, :] = slopes
        found[..., :_UNAUDITED, 0, 0] = unbought * scale - per_row * (scale - 1)
        found[..., _UNAUDITED:, 0, 0] = per_row
        return found
