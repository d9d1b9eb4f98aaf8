"""The difference in money per row, from each row's own price, cost and quantity."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects.base import Estimate
from hor_spark.stats.effects.difference import OfMeans
from hor_spark.stats.pricing import Pricing

if TYPE_CHECKING:
    from hor_spark.options import FitOptions


@dataclass(frozen=True)
class Profit(OfMeans):
    """A row's value is what it brought. Flat contact costs are taken off the arms' means."""

    name = "profit"
    takes_prices = True
    is_money = True
    outcome_advice = "That is text, and a profit needs a yes/no column, or the units sold."
    contact: tuple[float, ...] = (0.0, 0.0)  # by arm

    @property
    def label(self) -> str:
        return "gain per row"

    def defaults(self) -> dict[str, object]:
        return {"arms": "any"}

    def conflicts(self, options: "FitOptions") -> list[str]:
        found = super().conflicts(options)
        if options.price is None:
            found.append(
                f"effect={self.name!r} needs price: what a purchase brings. If the outcome is "
                "money already, set price=1."
            )
        return found

    def under(self, pricing: Pricing) -> Self:
        return replace(self, contact=tuple(pricing.flat_contact.tolist()))

    @property
    def _extra(self) -> Array:
        return np.array(self.contact[1:]) - self.contact[0]

    def point(self, sums: Array) -> Array:
        return super().point(sums) - self._extra

    def means(self, sums: Array) -> Array:
        return super().means(sums) - self.contact

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        level, variance = super()._by_arm(cells, parent)
        return Estimate(level - self.contact, variance)
