"""The seam for effects: what one that users can name under `effect` must provide."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects.base import Effect, Estimate
from hor_spark.stats.pricing import Pricing

if TYPE_CHECKING:
    from hor_spark.options import FitOptions


@dataclass(frozen=True)
class NamedEffect(Effect):
    """An effect on tables in which every row's arm is known, with all that is particular to it.

    It must rise as the treatment raises the outcome: rankings and best arms take the largest.
    """

    name: ClassVar[str]  # as the option spells it
    numeric_outcome: ClassVar[bool] = False  # it reads any number, and not only yes or no
    outcome_advice: ClassVar[str]  # for an outcome column that it cannot read
    has_error_bound: ClassVar[bool] = False  # the paper's bound on a leaf's error holds for it
    takes_prices: ClassVar[bool] = False  # those that a visit table supplies
    is_money: ClassVar[bool] = False  # a row's value is what it brought, and not its outcome
    fits_rates: ClassVar[bool] = False  # it comes from a fitted model of each row's rate
    is_dosed: ClassVar[bool] = False  # the treatment is a number, and has no arms

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("-", " ")

    @abstractmethod
    def configured(self, continuity: float, weighted: bool, origin: float) -> Self:
        """Return the effect with those of one fit's settings that it has a use for."""

    def for_arms(self, arms: int) -> Self:
        """Return the effect for that many arms, the control included."""
        return self

    def under(self, pricing: Pricing) -> Self:
        """Return the effect at these prices."""
        return self

    def defaults(self) -> dict[str, object]:
        """Return the options whose defaults it changes."""
        return {}

    def conflicts(self, options: "FitOptions") -> list[str]:
        """Return a reason for each of the options that has no meaning for this effect."""
        if self.is_ratio and options.min_difference:
            return [
                "min_difference is for a difference or an elasticity. For a ratio, set min_ratio."
            ]
        if not self.is_ratio and "min_ratio" in options.model_fields_set and options.min_ratio != 1:
            article = "an" if self.label[0] in "aeiou" else "a"
            return [f"min_ratio compares ratios. For {article} {self.label}, set min_difference."]
        return []

    def at_break_even(self, needed: float, control_rate: float) -> float:
        """Return its value where decisions break even: at that risk ratio, or that difference."""
        return needed


@dataclass(frozen=True)
class OfArms(NamedEffect):
    """An effect that is a difference of two arms' own levels, or pools those of strata."""

    @abstractmethod
    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return each arm's own level, without strata. An effect is a difference of two."""

    @abstractmethod
    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return the estimate over several strata."""

    @abstractmethod
    def _own_slopes(self, sums: Array) -> tuple[Array, Array]:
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

    def slopes(self, sums: Array) -> Array:
        own, control = self._own_slopes(sums)
        arms = np.eye(own.shape[-3] + 1)
        gradient = np.einsum("...kmyl,ma->...mkayl", np.nan_to_num(own), arms[1:])
        gradient[..., 0, :, :] = np.moveaxis(np.nan_to_num(control), -3, -4)
        return gradient
