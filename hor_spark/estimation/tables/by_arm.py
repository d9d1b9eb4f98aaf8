"""The base class of effects that compare each treated arm with the control."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class OfArms(Equation):
    """An effect that is a treated arm's statistic minus the control's.

    The statistic is, for example, a mean or a log odds. With several strata, the subclass pools the
    comparisons made within them.
    """

    @abstractmethod
    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return each arm's statistic and its variance [..., arm], for a table of one stratum."""

    @abstractmethod
    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return each treated arm's effect, pooled over several strata."""

    @abstractmethod
    def _arm_derivatives(self, sums: Array) -> tuple[Array, Array]:
        """Return each effect's gradients with respect to its treated arm's and the control's sums.

        Both are [..., stratum, treated arm, outcome, sum].
        """

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        if cells.shape[-4] > 1:
            return self._pooled(cells, parent)
        by_arm, variance = self._by_arm(cells, parent)
        return Estimate(by_arm[..., 1:] - by_arm[..., :1], variance[..., 1:] + variance[..., :1])

    def covariance(self, cells: Cells, parent: Cells | None = None) -> Array:
        if cells.shape[-4] == 1 and not self.weighted:
            variance = np.nan_to_num(self._by_arm(cells, parent).variance)
            return variance[..., :1, None] + variance[..., 1:, None] * np.eye(cells.shape[-3] - 1)
        return super().covariance(cells, parent)

    def derivatives(self, sums: Array) -> Array:
        treated, control = self._arm_derivatives(sums)
        identity = np.eye(treated.shape[-3] + 1)
        gradient = np.einsum("...kmyl,ma->...mkayl", np.nan_to_num(treated), identity[1:])
        gradient[..., 0, :, :] = np.moveaxis(np.nan_to_num(control), -3, -4)
        return gradient
