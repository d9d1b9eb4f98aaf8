"""What the effects share that compare a level of each treated arm with the control's."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class OfArms(Equation):
    """An effect that is a difference of two arms' own levels, or pools those of strata."""

    @abstractmethod
    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return each arm's own level, without strata. An effect is a difference of two."""

    @abstractmethod
    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return the estimate over several strata."""

    @abstractmethod
    def _arm_derivatives(self, sums: Array) -> tuple[Array, Array]:
        """Return an effect's gradient in its own arm's sums and in the control's.

        Both are [..., stratum, treated arm, outcome, sum].
        """

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        if cells.shape[-4] > 1:
            return self._pooled(cells, parent)
        level, variance = self._by_arm(cells, parent)
        return Estimate(level[..., 1:] - level[..., :1], variance[..., 1:] + variance[..., :1])

    def covariance(self, cells: Cells, parent: Cells | None = None) -> Array:
        if cells.shape[-4] == 1 and not self.weighted:
            variance = np.nan_to_num(self._by_arm(cells, parent).variance)
            return variance[..., :1, None] + variance[..., 1:, None] * np.eye(cells.shape[-3] - 1)
        return super().covariance(cells, parent)

    def derivatives(self, sums: Array) -> Array:
        own, control = self._arm_derivatives(sums)
        arms = np.eye(own.shape[-3] + 1)
        gradient = np.einsum("...kmyl,ma->...mkayl", np.nan_to_num(own), arms[1:])
        gradient[..., 0, :, :] = np.moveaxis(np.nan_to_num(control), -3, -4)
        return gradient
